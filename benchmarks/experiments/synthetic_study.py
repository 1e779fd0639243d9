"""A joint model of a whole cohort: its time, its hazard ratio, and its synthetic studies."""

import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.event_cohorts import EVENT_COHORTS
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning
from pfm_lightning.checks.incidence import incidence, incidence_band

NAME = "synthetic-study"
SUBJECTS, STRETCHES, TIMES = 5000, 4, 9


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    cohort, model = EVENT_COHORTS[cell.data], configure(cell.method, cell.seed, settings)
    real = cohort.load(settings.cohorts)
    if len(cohort.features) == 1 and not cohort.covariates:
        real["event"] = 1 * (real["event"] > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        started = time.process_time()
        model.fit(real, **cohort.roles)
        seconds = time.process_time() - started
    lower, ratio, upper = np.log(
        model.associations().loc[0, ["lower", "hazard_ratio", "upper"]].astype(float)
    )
    drawn = model.sample(settings.size(SUBJECTS), follow_up=True, seed=cell.seed)
    visits, drawn_visits = (table.groupby("id").size() for table in (real, drawn))
    yield {
        "fit_seconds": seconds,
        "log_ratio": ratio,
        "log_ratio_se": (upper - lower) / 3.92,
        "inside": _inside(real, drawn),
        "real_visits": float(visits.mean()),
        "real_visits_se": float(visits.sem()),
        "visits": float(drawn_visits.mean()),
        "distances": [
            round(z, 2) for name in cohort.features for z in _distances(real, drawn, name)
        ],
    }


def _inside(real: pd.DataFrame, drawn: pd.DataFrame) -> float:
    """The share of synthetic incidences, at the deciles of the real events, in the real band."""
    ours, theirs = (
        t.groupby("id")[["time", "end", "event"]].min().to_numpy(float, copy=True)
        for t in (drawn, real)
    )
    # Both cohorts count from the start of the trial, whenever the first visit was.
    ours[:, 0] = theirs[:, 0] = 0
    kinds = int(theirs[:, 2].max())
    times = np.quantile(theirs[theirs[:, 2] > 0, 1], np.arange(1, TIMES + 1) / (TIMES + 1))
    (low, high), found = incidence_band(theirs, kinds, times), incidence(ours, kinds, times)
    return float(((low <= found) & (found <= high)).mean())


def _distances(real: pd.DataFrame, drawn: pd.DataFrame, feature: str) -> Iterator[float]:
    """Of the synthetic mean from the real one in each quarter of the visits, in standard errors."""
    edges = real["time"].quantile(np.arange(1, STRETCHES) / STRETCHES)
    real = real.dropna(subset=feature)
    ours = drawn.groupby(np.searchsorted(edges, drawn["time"]))[feature].mean()
    for stretch, own in real.groupby(np.searchsorted(edges, real["time"])):
        by_subject = (own[feature] - own[feature].mean()).groupby(own["id"]).sum()
        yield float((ours[stretch] - own[feature].mean()) * len(own) / np.linalg.norm(by_subject))
