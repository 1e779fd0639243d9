"""SIGTERM, or a time limit, ends every process of a run with exit code 143, within seconds."""

import math
import os
import re
import signal
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from subprocess import Popen
from typing import Any

import torch

from pfm_lightning.console import say
from pfm_lightning.errors import InputError

EXIT_CODE = 128 + signal.SIGTERM
# A batch that takes longer is given up, and the checkpoint before it is resumed.
_GRACE_SECONDS, _HANDLER_SECONDS = 5.0, 0.5


class Termination:
    """Python runs no handler while it waits for another process, so a thread watches for it.

    Attributes:
        requested: This process, or one that it trains with, has had the signal.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self._deadline = time.monotonic() + seconds
        self._handler: Any = None
        self._users_handler: Any = None
        self.requested = self._saving = False
        self._launchers: list[Any] = []
        self._children: list[Popen[bytes]] = []
        self._unwound = threading.Event()

    @property
    def is_due(self) -> bool:
        """Whether to stop, for the signal or because `max_time` has passed."""
        return self.requested or time.monotonic() > self._deadline

    def request(self) -> None:
        """Pass the signal on to the processes that this one has launched."""
        self.requested = True
        for launcher in self._launchers:
            launched = getattr(launcher, "procs", [])
            self._children += launched
            # Lightning would take their exit for a crash, and kill this process before it saves.
            launched.clear()
        for child in self._children:
            child.terminate()

    def _note(self, *arguments: Any) -> None:
        self.requested = True
        if callable(self._users_handler):
            self._users_handler(*arguments)

    def _watch(self, signals: socket.socket) -> None:
        with signals:
            while (number := signals.recv(1)) and number[0] != signal.SIGTERM:
                pass
        if number:
            self.request()
            if not self._unwound.wait(_GRACE_SECONDS if self._saving else _HANDLER_SECONDS):
                self.request()
                os._exit(EXIT_CODE)

    @contextmanager
    def watching(self, strategies: Iterable[Any]) -> Iterator[None]:
        """Inside this the signal ends the process, after any handler of the user's own."""
        self._launchers = [strategy.launcher for strategy in strategies]
        before = signal.getsignal(signal.SIGTERM)
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        if isinstance(getattr(before, "__self__", None), Termination):
            # A fit within a cross-validation, which is watching already.
            self._handler = before
            yield
            return

        reader, writer = socket.socketpair()
        writer.setblocking(False)
        threading.Thread(target=self._watch, args=[reader], daemon=True).start()
        wakeup = signal.set_wakeup_fd(writer.fileno())
        self._users_handler, self._handler = before, self._note
        self.take_the_signal()
        try:
            yield
        finally:
            if not (self.requested and torch.distributed.is_initialized()):
                self._unwound.set()
                signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
            self._handler = None
            signal.set_wakeup_fd(wakeup)
            writer.close()
            if self.requested:
                # Whatever was raised, as when another process has left in mid-exchange.
                self.request()
                if time.monotonic() > self._deadline:
                    say("Stopped, since trainer.max_time has passed. The same command resumes.")
                raise SystemExit(EXIT_CODE)

    def take_the_signal(self) -> None:
        """Lightning's handler broadcasts, out of turn with the gradients, and then hangs."""
        if self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    @contextmanager
    def saving_first(self) -> Iterator[None]:
        """Inside this, the current batch gets a few seconds to finish and be saved."""
        self._saving = True
        try:
            yield
        finally:
            self._saving = self.requested


def time_limit(trainer: dict[str, Any], resumable: bool) -> float:
    """The `max_time` of a run in seconds, if stopping it would lose nothing."""
    if (limit := trainer.get("max_time")) is None:
        return math.inf
    if not resumable and not trainer.get("fast_dev_run"):
        raise InputError(
            "Option 'trainer.max_time' stops a run so that it can be resumed, which takes a run "
            "folder. Give out=, or leave the option out."
        )
    if isinstance(limit, str) and re.fullmatch(r"\d+(:\d\d){3}", limit.strip()):
        units = "days", "hours", "minutes", "seconds"
        limit = dict(zip(units, map(int, limit.split(":")), strict=True))
    try:
        return (limit if isinstance(limit, timedelta) else timedelta(**limit)).total_seconds()
    except TypeError as error:
        raise InputError("Option 'trainer.max_time' must be written as DD:HH:MM:SS.") from error
