"""Density and generation in simulation, both measured on one fit."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness.measures import (
    LogDensity,
    grid_ise,
    grid_points,
    monte_carlo_ise,
    wasserstein,
)
from benchmarks.harness.settings import Settings
from benchmarks.harness.simulated import (
    CURVE_TIMES,
    GENERATOR_STREAM,
    REFERENCE_STREAM,
    TEST_STREAM,
    Design,
)
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods import score_generators, vae
from benchmarks.methods.fpca import MultivariateFPCA
from benchmarks.methods.kde import ReconstructionKDE
from benchmarks.methods.panel_flow import VARIANTS, fit_panel_flows

NAME = "one-class"
CURVES = 1000
MOST_DENSITY_FEATURES = 4

PICTURED = Design(2, "gamma", 200)
PICTURE_TIMES, PICTURE_AXIS = (0.2, 0.5, 0.8), np.linspace(-2.5, 2.5, 41)


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    method, first_seed = cells[0].method, cells[0].seed
    tables = [Design.named(cell.data).training_table(cell.seed) for cell in cells]
    if method in VARIANTS:
        models = fit_panel_flows(method, tables, first_seed, settings)
    elif method == "vae":
        models = vae.fit_vaes(tables, first_seed, settings.size(vae.STEPS))
    elif method == "kde":
        models = [ReconstructionKDE(table) for table in tables]
    elif method == "floor":
        models = [Design.named(cell.data).truth() for cell in cells]
    else:
        models = [ScoreCurves(method, table, settings) for table in tables]

    for cell, model in zip(cells, models, strict=True):
        design, measures = Design.named(cell.data), {}
        if method in (*VARIANTS, "kde") and design.features <= MOST_DENSITY_FEATURES:
            measures |= _density_measures(model.log_density, design, cell.seed)
        if method != "kde":
            count = settings.size(CURVES)
            true = design.truth().curves(count, CURVE_TIMES, REFERENCE_STREAM + cell.seed)
            generated = model.curves(count, CURVE_TIMES, GENERATOR_STREAM + cell.seed)
            measures["w2"] = wasserstein(true, generated)
        yield measures


class ScoreCurves:
    """Curves rebuilt from generated FPCA scores."""

    def __init__(self, method: str, table: pd.DataFrame, settings: Settings) -> None:
        self._fpca = MultivariateFPCA(table)
        self._generate = partial(
            score_generators.SCORE_GENERATORS[method],
            self._fpca.scores(table),
            steps=settings.size(score_generators.STEPS),
        )

    def curves(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        return self._fpca.curves(self._generate(count, seed), times)


def picture(log_density: LogDensity) -> np.ndarray:
    """The density on the figure's grid, as [times, x1, x2]."""
    density = np.exp(log_density(*grid_points(PICTURE_TIMES, PICTURE_AXIS, PICTURED.features)))
    return density.reshape(len(PICTURE_TIMES), len(PICTURE_AXIS), -1)


def pack_picture(density: np.ndarray) -> str:
    """Thousandths, compressed: a few kilobytes of text."""
    thousandths = np.round(1000 * density).astype("<u2")
    return base64.b64encode(zlib.compress(thousandths.tobytes(), 9)).decode()


def unpack_picture(text: str) -> np.ndarray:
    thousandths = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<u2")
    return thousandths.reshape(len(PICTURE_TIMES), len(PICTURE_AXIS), -1) / 1000


def _density_measures(log_density: LogDensity, design: Design, seed: int) -> Measures:
    measures: Measures = {
        "ise": monte_carlo_ise(log_density, design.truth(), TEST_STREAM + seed),
        "grid_ise": grid_ise(log_density, design.truth()),
    }
    if design == PICTURED:
        measures["picture"] = pack_picture(picture(log_density))
    return measures
