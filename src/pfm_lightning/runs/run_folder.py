"""The folder of one run: who may write to it, and whether it can be resumed."""

import errno
import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from filelock import BaseFileLock, FileLock, Timeout

from pfm_lightning.atomic import partial_pattern, write_atomically
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.config.settings import Settings, resolve
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.runs.run_files import (
    CONFIG,
    FINGERPRINT,
    METRICS,
    TABLE_KEYS,
    matching,
    patterns_of,
    written,
)
from pfm_lightning.storage import FORMAT_VERSION

_LOCK = ".lock"
# These change what is shown, or where the data lie, never the model. The digest guards the data.
_FREE_TO_CHANGE = (
    "trainer.logger",
    "trainer.callbacks",
    "trainer.enable_progress_bar",
    "trainer.max_time",
    *(f"{section}.{key}" for section, keys in TABLE_KEYS.items() for key in keys),
)
# In place of a lock, newer releases of filelock leave a marker, which outlives a killed run.
_NO_MARKER: dict[str, Any] = dict.fromkeys(
    inspect.signature(BaseFileLock.__init__).parameters.keys() & {"fallback_to_soft"}, False
)
# What earlier releases had by default. The command that began a run must still resume it.
_EARLIER_DEFAULTS = {"gaussian.max_steps": 48, "data.detect_errors": True}
# The first line of a config, by which it is told from that of an earlier release.
_HEADING = f"# A run of format {FORMAT_VERSION}\n"


def config_of(settings: Settings, **more: Any) -> dict[str, Any]:
    """The settings as a config file has them. An object in `trainer` is named by its class."""
    whole: dict[str, Any] = {"seed_everything": settings.seed, "preset": settings.preset}
    whole |= {"data": asdict(settings.data)} | settings.stage_options()
    whole |= {
        role: own.to_config()
        for role, own in {**settings.networks, **settings.optimisation, **settings.modules}.items()
    }
    plain = json.dumps(
        whole | {"trainer": settings.trainer} | more, default=lambda o: type(o).__name__
    )
    config = dict(json.loads(plain))
    for section in TABLE_KEYS.keys() & config.keys():
        for key in filter(config[section].get, TABLE_KEYS[section]):
            config[section][key] = str(Path(config[section][key]).expanduser().absolute())
    return config


def flat(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys."""
    found: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping) and (value or not prefix)
        found |= flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return found


def _acquire(lock: BaseFileLock, folder: Path) -> None:
    try:
        lock.acquire(blocking=False)
    except (NotImplementedError, OSError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
            raise
        message = (
            f"The file system of {folder} has no locks, so start no second run in that folder."
        )
        warn_each([message], stacklevel=2)


class RunFolder:
    """A run is finished once its `metrics.json` exists, which is written last."""

    def __init__(
        self, path: str | os.PathLike[str], config: dict[str, Any], digest: str, overwrite: bool
    ) -> None:
        """Refuses a folder that holds something else; with `overwrite`, unless that is a run."""
        self.path, self.config, self.digest, self.overwrite = Path(path), config, digest, overwrite
        self._check()

    @property
    def resumes(self) -> bool:
        """Whether it holds a run to go on with."""
        return self.has(self.path / CONFIG)

    def has(self, checkpoint: Path) -> bool:
        """Whether to go on from this. Another process may not have removed an old one yet."""
        return checkpoint.exists() and not self.overwrite

    @contextmanager
    def opened(self, writer: bool) -> Iterator[None]:
        """The `writer` locks and marks the folder."""
        if not writer:
            yield
            return
        lock = FileLock(self.path / _LOCK, **_NO_MARKER)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            _acquire(lock, self.path)
        except Timeout:
            raise InputError(
                f"Another run is writing to {self.path}. Wait for it, or choose another folder. If "
                f"no other run is alive, delete {self.path / _LOCK}."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder."
            ) from error
        try:
            # The run that held the lock may have finished in the meantime.
            self._check()
            self._clear()
            write_atomically(self.path / FINGERPRINT, self.digest)
            text = yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True)
            write_atomically(self.path / CONFIG, _HEADING + text)
            yield
        finally:
            lock.release()

    def finish(self, metrics: dict[str, Any]) -> None:
        """Write the metrics, and so mark the run as finished."""
        write_atomically(
            self.path / METRICS, json.dumps(metrics, indent=1, ensure_ascii=False) + "\n"
        )

    def _clear(self) -> None:
        """Remove what a kill left half written, and with `overwrite` the earlier run's files."""
        partial = tuple(map(partial_pattern, (*patterns_of(self.config), FINGERPRINT)))
        try:
            for path in [*matching(self.path, partial), *written(self.path) * self.overwrite]:
                path.unlink()
                with suppress(OSError):
                    path.parent.rmdir()
        except OSError as error:
            raise InputError(f"Cannot remove the run in {self.path}: {error}.") from error

    def _refuse_other_files(self) -> None:
        """Those that no run wrote, and that stand where this one will write."""
        patterns, lock = patterns_of(self.config), self.path / _LOCK
        found = matching(self.path, patterns)
        homes = (self.path / Path(own).parent for own in patterns if "/" in own)
        found += [home for home in homes if home.is_file()]
        # Taking a lock empties its file.
        if lock.is_file() and lock.stat().st_size and not (self.path / FINGERPRINT).exists():
            found.append(lock)
        ours = set(written(self.path))
        # Another process of this run may just have removed some.
        if others := [path for path in found if path not in ours and path.exists()]:
            raise InputError(
                f"{self.path} already has a {others[0].relative_to(self.path)} of its own. Move "
                "it, or choose another folder."
            )

    def _check(self) -> None:
        remedy = "Choose another folder, or start afresh with --overwrite."
        try:
            self._refuse_other_files()
            if self.overwrite or not (self.path / CONFIG).exists():
                return
            if (self.path / METRICS).exists():
                raise InputError(f"{self.path} holds a finished run. {remedy}")
            stored = (self.path / CONFIG).read_bytes()
            before = flat(yaml.safe_load(stored))
            digest = (self.path / FINGERPRINT).read_bytes()
        except (OSError, yaml.YAMLError, AttributeError) as error:
            raise InputError(f"Cannot read the run in {self.path}: {error}. {remedy}") from error
        now = flat(self.config)
        changes = _changes(before, now, {} if _HEADING.encode() in stored else _EARLIER_DEFAULTS)
        if digest != self.digest.encode() and not changes:
            changes = [f"the data in {now.get('data.path') or 'the table'} have changed"]
        if changes:
            raise InputError(
                f"Cannot resume the run in {self.path}: {'; '.join(changes)}. {remedy}"
            )


def _changes(before: dict[str, Any], now: dict[str, Any], earlier: dict[str, Any]) -> list[str]:
    """An option at its default has not changed if it did not exist, or had its `earlier` one."""
    study = asdict(MicrobiomeOptions())
    defaults = flat(config_of(resolve(now["preset"], 0, {}), microbiome=study))
    return [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key)
        and not key.startswith(_FREE_TO_CHANGE)
        and not (
            now.get(key) == defaults.get(key)
            and (key not in before or (key, before[key]) in earlier.items())
        )
    ]
