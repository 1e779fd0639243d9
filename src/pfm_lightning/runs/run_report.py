"""The report of a finished run, written again from its folder."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from pfm_lightning.checks.results import Checks
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.config.settings import build
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.report.page import write_report
from pfm_lightning.runs.run_folder import CONFIG, FINGERPRINT, TABLE_KEYS, Location, located
from pfm_lightning.tasks.fitted import Fitted


def report_on_tables(fitted: Fitted, out: Location, training: Any, test: Any, seed: int) -> None:
    """The report of a model that has no run folder, and so no validation subjects."""
    seen, unseen = (
        None if t is None else read_visits(t, fitted.schema, outcomes=True)
        for t in (training, test)
    )
    write_report(out, Checks.of_tables(fitted, seen, unseen, seed))


def rewrite_report(
    folder: Location,
    out: Location,
    training: Any,
    test: Any,
    seed: int,
    networks: OwnNetworks,
    encoding: str | None = None,
) -> None:
    """The report of a run folder or a saved model, on the `test` table if there is one.

    `training` stands in for the table that the run's config names.
    """
    run, fitted = Path(folder), Fitted.load(folder, networks).with_encoding(encoding)
    if not (run / FINGERPRINT).is_file():
        report_on_tables(fitted, out, training, test, seed)
        return
    try:
        cohort = _training_cohort(run, training, fitted.record.get("seed", 0))
    except InputError as error:
        if training is not None:
            raise
        problem = f"Cannot use the training table of {run}. {error}"
        if test is None:
            raise InputError(f"{problem} Give the original with --training.") from error
        warnings.warn(f"{problem} The report goes without it.", PanelWarning, stacklevel=2)
        report_on_tables(fitted, out, None, test, seed)
        return
    if test is not None:
        unseen = read_visits(test, fitted.schema, outcomes=True)
        write_report(out, Checks.of_tables(fitted, cohort.panel, unseen, seed))
        return
    saved = run / "validation_model"
    held_out = Fitted.load(saved, networks) if saved.is_dir() else None
    write_report(out, Checks.of_run(fitted, cohort.panel, cohort.validation, held_out, seed))


def _training_cohort(run: Path, table: Any, seed: int) -> Cohort:
    """The run's subjects and their split, if the table is still the one that was fitted."""
    try:
        section = yaml.safe_load((run / CONFIG).read_bytes())["data"]
        digest = (run / FINGERPRINT).read_bytes()
    except (OSError, yaml.YAMLError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read the data section of {run / CONFIG}.") from error
    options = build(DataOptions, section, "data")
    if table is None and not (options.path or options.rdataset or options.simulate):
        raise InputError("The model was fitted on a DataFrame, which is not stored.")
    paths: dict[str, Any] = {
        key: located(name, run) for key in TABLE_KEYS["data"] if (name := getattr(options, key))
    }
    cohort = Cohort.read(table, replace(options, **paths), seed)
    if cohort.fingerprint().encode() != digest:
        raise InputError(
            "The table is not the one that the model was fitted on, so its validation subjects "
            "cannot be found again."
        )
    return cohort
