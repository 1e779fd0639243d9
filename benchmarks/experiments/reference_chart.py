"""Centiles and z-scores of held-out subjects, in three folds, beside gamlss."""

import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import split
from benchmarks.harness.growth_cohorts import COURSES
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from benchmarks.methods.r import run_r
from pfm_lightning import PanelFlow
from pfm_lightning.tasks.centiles import CENTILES

NAME, FOLDS = "reference-chart", 3


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table, charts, scores, seconds = COURSES[cell.data].load(settings.cohorts), [], [], []
    for training, held_out in split(table, table["id"] % FOLDS):
        held_out = held_out[held_out["time"].between(*training["time"].agg(["min", "max"]))]
        if cell.method == "gamlss":
            charts.append(_gamlss(training, held_out))
            continue
        groups = [*table.columns.intersection(["group"])]
        with warnings.catch_warnings(action="ignore"):
            model = configure(cell.method, cell.seed, settings)
            model.fit(training, "id", "time", ["y"], covariates=groups)
            charts.append(_centiles(model, held_out, groups))
            scores.append(model.z_scores(held_out, conditional=True)["y"])
            started = time.perf_counter()
            model.centiles(
                np.linspace(*training["time"].agg(["min", "max"]), 100), by=(groups or [None])[0]
            )
            seconds.append(time.perf_counter() - started)
    chart = pd.concat(charts)
    misses, levels = (
        table["y"][chart.index].to_numpy()[:, None] - chart.to_numpy(),
        np.array(CENTILES) / 100,
    )
    found = {
        "pinball": float(
            np.maximum(levels * misses, (levels - 1) * misses).mean() / table["y"].std()
        ),
        "outside": float(((misses[:, 0] < 0) | (misses[:, -1] > 0)).mean()),
    }
    if scores:
        z = pd.concat(scores).sort_index()
        serial = z.corr(z.groupby(table["id"]).shift())
        found |= {"z_spread": float(z.std()), "z_serial": float(serial), "seconds": max(seconds)}
    yield found


def _centiles(model: PanelFlow, visits: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    keys = [*groups, "time"]
    chart = model.centiles(visits["time"].unique(), by=(groups or [None])[0])
    wide = chart.pivot(index=keys, columns="centile", values="value")
    return visits[keys].join(wide, on=keys).drop(columns=keys)


def _gamlss(training: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    tables = (each.assign(group=each.get("group", 0)) for each in (training, visits))
    return run_r("gamlss", *tables).set_axis(visits.index)
