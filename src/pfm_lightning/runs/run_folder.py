"""The folder of one run: who may write to it, and whether it can be resumed."""

import errno
import inspect
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import yaml
from filelock import BaseFileLock, FileLock, Timeout

from pfm_lightning.atomic import write_atomically
from pfm_lightning.config.settings import Settings
from pfm_lightning.config.stages import ForecastOptions, GaussianOptions
from pfm_lightning.errors import InputError, warn_each

CONFIG, METRICS = "config.yaml", "metrics.json"
FINGERPRINT, _LOCK = ".data-sha256", ".lock"
_FILES = {"data": ("path", "subject_table"), "microbiome": ("counts", "taxonomy", "samples")}
# These change what is shown, or where the data lie, never the model. The digest guards the data.
_FREE_TO_CHANGE = (
    "trainer.logger",
    "trainer.callbacks",
    "trainer.enable_progress_bar",
    "trainer.max_time",
    *(f"{section}.{key}" for section, keys in _FILES.items() for key in keys),
)
# All that a run writes. The mark of a finished run goes first, and the config last.
_WRITTEN = (
    METRICS,
    "model",
    "validation_model",
    "checkpoints",
    "folds",
    "tensorboard",
    "report.html",
    "predictions.csv",
    CONFIG,
)
# In place of a lock, newer releases of filelock leave a marker, which outlives a killed run.
_NO_MARKER: dict[str, Any] = dict.fromkeys(
    inspect.signature(BaseFileLock.__init__).parameters.keys() & {"fallback_to_soft"}, False
)
# An earlier run has none of these, and goes on without them.
_LATER_KEYS = {"data.detect_errors", "data.varying_covariates", "data.where"}
_LATER_KEYS |= {f"forecast.{option.name}" for option in fields(ForecastOptions)}
# Defaults that have changed. The command that began a run must still resume it.
_EARLIER_DEFAULTS = {"gaussian.max_steps": (48, GaussianOptions.max_steps)}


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
    for section in _FILES.keys() & config.keys():
        for key in filter(config[section].get, _FILES[section]):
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
            if self.overwrite and (self.path / FINGERPRINT).exists():
                self._clear()
            for leftover in self.path.rglob(".partial-*"):
                leftover.unlink()
            write_atomically(self.path / FINGERPRINT, self.digest)
            text = yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True)
            write_atomically(self.path / CONFIG, text)
            yield
        finally:
            lock.release()

    def finish(self, metrics: dict[str, Any]) -> None:
        """Write the metrics, and so mark the run as finished."""
        write_atomically(
            self.path / METRICS, json.dumps(metrics, indent=1, ensure_ascii=False) + "\n"
        )

    def _clear(self) -> None:
        """Remove the earlier run, and leave any other file."""
        try:
            for path in (self.path / name for name in _WRITTEN):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"Cannot remove the run in {self.path}: {error}.") from error

    def _check(self) -> None:
        remedy = "Choose another folder, or start afresh with --overwrite."
        try:
            names = {entry.name for entry in self.path.iterdir()} if self.path.is_dir() else set()
            if self.overwrite and FINGERPRINT in names:
                return
            if METRICS in names and FINGERPRINT in names:
                raise InputError(f"{self.path} holds a finished run. {remedy}")
            if FINGERPRINT not in names and (taken := sorted(names & {CONFIG, METRICS, "model"})):
                raise InputError(
                    f"{self.path} already has a {taken[0]} of its own. Choose another folder."
                )
            if CONFIG not in names:
                return
            before = flat(yaml.safe_load((self.path / CONFIG).read_bytes()))
            digest = (self.path / FINGERPRINT).read_bytes()
        except (OSError, yaml.YAMLError, AttributeError) as error:
            raise InputError(f"Cannot read the run in {self.path}: {error}. {remedy}") from error
        now = flat(self.config)
        changes = [
            f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
            for key in sorted(before.keys() | now.keys() - _LATER_KEYS)
            if before.get(key) != now.get(key)
            and not key.startswith(_FREE_TO_CHANGE)
            and (before.get(key), now.get(key)) != _EARLIER_DEFAULTS.get(key)
        ]
        if digest != self.digest.encode() and not changes:
            changes = [f"the data in {now.get('data.path') or 'the table'} have changed"]
        if changes:
            raise InputError(
                f"Cannot resume the run in {self.path}: {'; '.join(changes)}. {remedy}"
            )
