"""The folder of one run: its files, who may write to it, and whether it can be resumed."""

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
from pfm_lightning.storage import MODEL_FILES, load_checkpoint, migration

Location = str | os.PathLike[str]

CONFIG, METRICS, FINGERPRINT = "config.yaml", "metrics.json", ".data-sha256"
REPORT, PREDICTIONS = "report.html", "predictions.csv"
TABLE_KEYS = {"data": ("path", "subject_table"), "microbiome": ("counts", "taxonomy", "samples")}
_TABLES = [f"{section}.{key}" for section, keys in TABLE_KEYS.items() for key in keys]
# In the order of their removal: the mark of a finished run goes first, and the config last.
_OF_A_FIT = (
    METRICS,
    REPORT,
    *(f"{home}/{name}" for home in ("model", "validation_model") for name in MODEL_FILES),
    *(f"checkpoints/{part}.checkpoint" for part in ("process", "flow", "kernel", "forecast")),
    "tensorboard/events.out.tfevents.*",
    "tensorboard/hparams.yaml",
    CONFIG,
)
_OF_A_CROSSVAL = METRICS, PREDICTIONS, "folds/[0-9]*.checkpoint", CONFIG
# Users give these names to files of their own, so a run's must also start as it should.
_MARKS = {REPORT: b"<title>Panel Flow Matching report</title>", PREDICTIONS: b",fold"}
_START = 4096
_LOCK = ".lock"
# These change what is shown, or where the data lie, never the model. The digest guards the data.
_OF_DISPLAY = "logger", "callbacks", "enable_progress_bar", "max_time"
_FREE_TO_CHANGE = (*(f"trainer.{name}" for name in _OF_DISPLAY), *_TABLES)
# In place of a lock, newer releases of filelock leave a marker, which outlives a killed run.
_NO_MARKER: dict[str, Any] = dict.fromkeys(
    inspect.signature(BaseFileLock.__init__).parameters.keys() & {"fallback_to_soft"}, False
)


def _patterns_of(config: Mapping[str, Any]) -> tuple[str, ...]:
    """Of all that a run with this `config` writes."""
    return _OF_A_CROSSVAL if "folds" in config else _OF_A_FIT


def _matching(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]


def has_mark(path: Path) -> bool:
    """Whether it starts as a run's file of that name does."""
    with suppress(OSError), path.open("rb") as file:
        return _MARKS.get(path.name, b"") in file.read(_START)
    return False


def _stored_config(folder: Path) -> dict[str, Any]:
    """That of the run in `folder`. It is empty if there is none, or it cannot be read."""
    with suppress(OSError, yaml.YAMLError, TypeError, ValueError):
        if (folder / FINGERPRINT).exists():
            return dict(yaml.safe_load((folder / CONFIG).read_bytes()))
    return {}


def _written(folder: Path) -> list[Path]:
    """The files that a run wrote into `folder`."""
    if not (folder / FINGERPRINT).exists():
        return []
    return [*filter(has_mark, _matching(folder, _patterns_of(_stored_config(folder))))]


def kept_files(folders: list[Path], home: Path, renewed: str) -> dict[str, list[Any]]:
    """By reason, the tables and files of any runs in `folders`, and those of a model in `home`.

    A run's file with the name `renewed` is left out.
    """
    kept: dict[str, list[Any]] = {}
    for run in (folder for folder in folders if (folder / FINGERPRINT).is_file()):
        config = flat(_stored_config(run))
        names = filter(None, map(config.get, _TABLES))
        kept[f"is the training table of the run in {run}"] = [located(name, run) for name in names]
        files = (path for path in _written(run) if path.name != renewed)
        kept[f"is a file of the run in {run}"] = [*files, run / FINGERPRINT]
    return kept | {"is part of a saved model": _matching(home, MODEL_FILES)}


def located(name: str, folder: Path) -> str:
    """Where a run's table is now, if both have moved, or its config has only a relative path."""
    if Path(name).expanduser().exists():
        return name
    parts, homes = Path(name).parts, (Path.cwd(), *(folder / CONFIG).absolute().parents)
    ends = (Path(*parts[start:]) for start in range(len(parts)))
    candidates = (home / end for end in ends for home in homes)
    return str(next((path for path in candidates if path.is_file()), name))


def config_of(settings: Settings, **more: Any) -> dict[str, Any]:
    """The settings as a config file has them. An object in `trainer` is named by its class."""
    whole: dict[str, Any] = {"seed_everything": settings.seed, "preset": settings.preset}
    whole |= {"data": asdict(settings.data)} | settings.stage_options()
    brought = {**settings.networks, **settings.optimisation, **settings.modules}
    whole |= {role: choice.to_config() for role, choice in brought.items()}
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
        self, path: Location, config: dict[str, Any], digest: str, overwrite: bool
    ) -> None:
        """Refuses a folder that holds something else; with `overwrite`, unless that is a run."""
        self.path, self.config, self.digest, self.overwrite = Path(path), config, digest, overwrite
        self._check()

    @property
    def resumes(self) -> bool:
        """Whether it holds a run to go on with."""
        # With `overwrite`, another process may not have removed the old one yet.
        return (self.path / CONFIG).exists() and not self.overwrite

    def checkpoints(self) -> dict[str, dict[str, Any]]:
        """Those to go on from, by name."""
        paths = _matching(self.path, _patterns_of(self.config)) if self.resumes else []
        return {path.stem: load_checkpoint(path) for path in paths if path.suffix == ".checkpoint"}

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
        """Remove what a kill left half written, and with `overwrite` the earlier run's files."""
        partial = tuple(map(partial_pattern, (*_patterns_of(self.config), FINGERPRINT)))
        try:
            for path in [*_matching(self.path, partial), *_written(self.path) * self.overwrite]:
                path.unlink()
                with suppress(OSError):
                    path.parent.rmdir()
        except OSError as error:
            raise InputError(f"Cannot remove the run in {self.path}: {error}.") from error

    def _refuse_other_files(self) -> None:
        """Those that no run wrote, and that stand where this one will write."""
        patterns, lock = _patterns_of(self.config), self.path / _LOCK
        found = _matching(self.path, patterns)
        homes = (self.path / Path(name).parent for name in patterns if "/" in name)
        found += [home for home in homes if home.is_file()]
        # Taking a lock empties its file.
        if lock.is_file() and lock.stat().st_size and not (self.path / FINGERPRINT).exists():
            found.append(lock)
        ours = set(_written(self.path))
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
            if not self.resumes:
                return
            if (self.path / METRICS).exists():
                raise InputError(f"{self.path} holds a finished run. {remedy}")
            before = flat(yaml.safe_load((self.path / CONFIG).read_bytes()))
            digest = (self.path / FINGERPRINT).read_bytes()
        except (OSError, yaml.YAMLError, AttributeError) as error:
            raise InputError(f"Cannot read the run in {self.path}: {error}. {remedy}") from error
        now = flat(self.config)
        changes = _changes(before, now)
        if digest != self.digest.encode() and not changes:
            changes = [f"the data in {now.get('data.path') or 'the table'} have changed"]
        if changes:
            raise InputError(
                f"Cannot resume the run in {self.path}: {'; '.join(changes)}. {remedy}"
            )


def _changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """An option at its default has not changed if it did not exist, or had an earlier default."""
    study = asdict(MicrobiomeOptions())
    defaults = flat(config_of(resolve(now["preset"], 0, {}), microbiome=study))
    return [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in sorted(before.keys() | now.keys())
        if before.get(key) != now.get(key)
        and not key.startswith(_FREE_TO_CHANGE)
        and not (
            now.get(key) == defaults.get(key)
            and (key not in before or migration.had_by_default(before, key))
        )
    ]
