"""Messages and progress on standard error, which leaves standard output to tables."""

import os
import re
import shlex
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import yaml
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)

# Seconds: before a passing step gets a bar, and between the lines that a log file gets instead.
_NOTICEABLE, _BETWEEN_LINES = 2.0, 30.0

Item = TypeVar("Item")


def say(message: str) -> None:
    """Print a message as it is: users' text is never read as markup."""
    print(message, file=sys.stderr, flush=True)


def as_argument(value: Any) -> str:
    """Text, a list or a mapping as one argument that this system's shell passes on unchanged."""
    if isinstance(value, list | dict):
        how: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": sys.maxsize}
        value = yaml.safe_dump(value, default_flow_style=True, **how).strip()
    text, windows = str(value), os.name == "nt"
    if re.fullmatch(r"[\w./:=+-]+", text.replace("\\", "/") if windows else text):
        return text
    # cmd.exe keeps single quotes, so they serve only where a Unix shell would expand something.
    if windows or not re.search(r'["$`\\!]', text):
        return '"' + text.replace('"', '""') + '"'
    return shlex.quote(text)


class _Display:
    """The bars of all open steps. A terminal can show only one such group at a time."""

    def __init__(self) -> None:
        self.open, self.last_line = 0, time.monotonic()

    def add(self, title: str) -> TaskID:
        if not self.open:
            self.bars = Progress(
                TextColumn("{task.description}", markup=False),
                BarColumn(bar_width=20),
                MofNCompleteColumn(),
                TimeElapsedColumn(),
                TextColumn("{task.fields[note]}", markup=False),
                console=Console(stderr=True),
                redirect_stdout=False,
                refresh_per_second=4,
            )
            self.bars.start()
        self.open += 1
        return self.bars.add_task(title, note="")

    def close(self) -> None:
        self.open -= 1
        if not self.open:
            self.bars.stop()


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """Steps are shown only inside this."""
    token = _display.set((_display.get() or _Display()) if shown else None)
    try:
        yield
    finally:
        _display.reset(token)


class Step:
    """A bar that appears if the step takes a while. A `lasting` one appears at once, and stays."""

    def __init__(self, title: str, lasting: bool = False) -> None:
        self._title, self._lasting, self._display = title, lasting, _display.get()
        self._started = time.monotonic()
        self._task: TaskID | None = None

    def update(self, done: int, total: int, note: str = "") -> None:
        display, now = self._display, time.monotonic()
        if display is None or not (self._lasting or now > self._started + _NOTICEABLE):
            return
        self._task = display.add(self._title) if self._task is None else self._task
        display.bars.update(self._task, completed=done, total=total, note=note)
        if not display.bars.console.is_terminal and now > display.last_line + _BETWEEN_LINES:
            say(f"{self._title.strip()}: {done:,} of {total:,}")
            display.last_line = now

    def close(self) -> None:
        if self._display is not None and self._task is not None:
            if not self._lasting:
                self._display.bars.remove_task(self._task)
            self._display.close()
        self._display = None


def tracked(items: Iterable[Item], title: str, total: int | None = None) -> Iterator[Item]:
    """`items`, counted in a passing step. Without their `total`, they are listed first."""
    if total is None:
        total = len(items := list(items))
    with closing(Step(title)) as step:
        for done, item in enumerate(items, start=1):
            yield item
            step.update(done, total)
