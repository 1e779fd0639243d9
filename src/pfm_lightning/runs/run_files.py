"""Which files belong to a run: those that it writes, and the tables that it was fitted on."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from pfm_lightning.storage import MODEL_FILES

CONFIG, METRICS, REPORT, PREDICTIONS = (
    "config.yaml",
    "metrics.json",
    "report.html",
    "predictions.csv",
)
FINGERPRINT = ".data-sha256"
TABLE_KEYS = {"data": ("path", "subject_table"), "microbiome": ("counts", "taxonomy", "samples")}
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


def patterns_of(config: Mapping[str, Any]) -> tuple[str, ...]:
    """Of all that a run with this `config` writes."""
    return _OF_A_CROSSVAL if "folds" in config else _OF_A_FIT


def matching(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]


def has_mark(path: Path) -> bool:
    """Whether it starts as a run's file of that name does."""
    with suppress(OSError), path.open("rb") as file:
        return _MARKS.get(path.name, b"") in file.read(_START)
    return False


def stored_config(folder: Path) -> dict[str, Any]:
    """That of the run in `folder`. It is empty if there is none, or it cannot be read."""
    with suppress(OSError, yaml.YAMLError, TypeError, ValueError):
        if (folder / FINGERPRINT).exists():
            return dict(yaml.safe_load((folder / CONFIG).read_bytes()))
    return {}


def written(folder: Path) -> list[Path]:
    """The files that a run wrote into `folder`."""
    if not (folder / FINGERPRINT).exists():
        return []
    return [*filter(has_mark, matching(folder, patterns_of(stored_config(folder))))]


def tables_of(folder: Path) -> Iterator[str]:
    """Those that the run in `folder` read."""
    config = stored_config(folder)
    for section, keys in TABLE_KEYS.items():
        names = ((config.get(section) or {}).get(key) for key in keys)
        yield from (located(name, folder) for name in names if name)


def located(name: str, folder: Path) -> str:
    """Where a run's table is now, if both have moved, or its config has only a relative path."""
    if Path(name).expanduser().exists():
        return name
    parts, homes = Path(name).parts, (Path.cwd(), *(folder / CONFIG).absolute().parents)
    ends = (Path(*parts[start:]) for start in range(len(parts)))
    candidates = (home / end for end in ends for home in homes)
    return str(next((path for path in candidates if path.is_file()), name))
