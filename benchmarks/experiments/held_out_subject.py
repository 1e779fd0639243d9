"""Leave-one-out classification of a real cohort, with equal priors as in the paper."""

import json
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import load_cohort, split, subject_labels
from benchmarks.harness.measures import classification_measures
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.classifiers import rival_probabilities
from benchmarks.methods.panel_flow import VARIANTS
from pfm_lightning.cli.main import main

NAME = "held-out-subject"
PRIOR = 0.5
LAST_DAYS = {"preterm-day196": 196, "preterm-all": 259}


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    if cell.method in VARIANTS:
        yield _from_read_counts(cell, settings)
        return
    table = load_cohort(cell.data, settings.cohorts)
    splits = split(table, table["id"])
    found = rival_probabilities(cell.method, splits, cell.seed, settings, prior=PRIOR)
    yield classification_measures(subject_labels(table).to_numpy(), np.concatenate(found))


def _from_read_counts(cell: Cell, settings: Settings) -> Measures:
    """The documented `pfm crossval` command, which fits the components inside each fold."""
    study = settings.cohorts / "vaginal"
    options = {
        "microbiome.counts": study / "counts.tsv.gz",
        "microbiome.taxonomy": study / "taxonomy.tsv",
        "microbiome.samples": study / "samples.tsv",
        "microbiome.subject": "subject",
        "microbiome.time": "gest_day",
        "microbiome.label": "outcome",
        "microbiome.window": f"[84,{LAST_DAYS[cell.data]}]",
        "folds": 2 if settings.tiny else "loo",
        "methods": "[bayes,synthetic]",
        "priors": "uniform",
        "preset": cell.method,
        "seed_everything": cell.seed,
        # Outside the results, since it has a row for each subject; a stopped cell resumes from it.
        "out": Path("logs", f"{cell.data}-{cell.method}-{cell.seed}{'-tiny' * settings.tiny}"),
    }
    if main(["crossval", *(f"--{name}={value}" for name, value in options.items())]):
        raise RuntimeError("pfm crossval failed")
    predictions = pd.read_csv(options["out"] / "predictions.csv")
    schedule = json.loads((options["out"] / "metrics.json").read_text())["schedule"]
    shutil.rmtree(options["out"])
    labels = (predictions["outcome"] == "preterm").to_numpy(int)
    measures: Measures = {"subjects": len(labels), "schedule_auc": schedule["auc"]}
    for method, prefix in ("bayes", ""), ("synthetic", "synthetic_"):
        found = classification_measures(labels, predictions[f"{method}:preterm"].to_numpy())
        measures |= {prefix + name: value for name, value in found.items()}
    return measures
