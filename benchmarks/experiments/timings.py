"""Times of training and of densities. All the times in a ratio come from one cell."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from flow_matching.solver import ODESolver

from benchmarks.harness.apart import timed
from benchmarks.harness.measures import monte_carlo_ise
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import Fitted, configure
from benchmarks.methods.plain_loop import STEPS, plain_fit
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.reading import read_points
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.model.shape.field import envelope, field_inputs
from pfm_lightning.paper.model.visit_map import VisitMap
from pfm_lightning.simulation import Simulation
from pfm_lightning.tasks.batches import Batch

NAME = "timings"
SUBJECTS, STACK, POINTS, ACCURACY = 200, 20, 100_000, 1e-3
_COMPARED = 2


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    truth = Simulation(int(cell.data.removeprefix("p")), "gamma")
    # First calls pay for imports, which neither side should be charged with.
    plain_fit(truth.table(10, 0), 2)
    configure("default", 0, settings._replace(tiny=True)).fit(truth.table(10, 0), "id", "time")
    yield {"fit": _fits, "density": _densities, "help": _help}[cell.method](truth, settings)


def _fits(truth: Simulation, settings: Settings) -> Measures:
    tables = [truth.table(SUBJECTS, seed) for seed in range(STACK)]
    defaults = [
        timed(configure("default", 0, settings).fit, table, "id", "time")[0] for table in tables[:3]
    ]
    plain = timed(plain_fit, tables[0], settings.size(STEPS))[0]
    measures = {"plain": plain, "default": float(np.mean(defaults))}
    if len(truth.feature_names) > 2:
        return measures
    with tempfile.TemporaryDirectory() as folder:
        logged = configure("paper", 0, settings, data={})
        measures["logged"], first = timed(logged.fit, tables[0], "id", "time", out=folder)
    paper = configure("paper", 0, settings)
    measures["stacked"], together = timed(paper.fit_many, tables, "id", "time")
    measures["alone"], second = timed(paper.fit, tables[1], "id", "time")
    for name, models in ("stacked", together[:_COMPARED]), ("alone", (first, second)):
        for index, model in enumerate(models):
            density = Fitted(model, truth.feature_names).log_density
            measures[f"ise_{name}_{index}"] = monte_carlo_ise(density, truth, 0)
    return measures


def _densities(truth: Simulation, settings: Settings) -> Measures:
    """Our whole `log_density` against the peer's ODE solve alone, on the same field."""
    # Only a flow of single visits solves an equation for each point.
    brief = {
        "flow": {"max_steps": 200, "patience": 0},
        "kernel": {"loss": "moment", "max_steps": 0},
    }
    model = configure("default", 0, settings, **brief)
    fitted = fitted_of(model.fit(truth.table(SUBJECTS, 0), "id", "time"))
    count = settings.size(POINTS)
    points: pd.DataFrame = truth.table(count // 4, 1).head(count)
    seconds = timed(model.log_density, points)[0]

    panel = read_points(points, fitted.schema)[0]
    records = Batch.of(panel, np.arange(len(panel))).records(fitted, 0)[0]
    visit_map = VisitMap(fitted.model, records.visits.context, 0)
    white = visit_map.flow_targets(records.values[:, 0])[:, 0]
    conditions, transport, checked = visit_map.conditions(), visit_map.transport, slice(2000)

    def ours(steps: int) -> torch.Tensor:
        latent, log_det = replace(transport, steps=steps).pull_back(
            white[checked], conditions[checked]
        )
        return standard_log_density(latent) + log_det[:, 0]

    def velocity(x: torch.Tensor, t: torch.Tensor, given: torch.Tensor) -> torch.Tensor:
        inputs = field_inputs(x.T, t.expand(1, len(x)), given.T)
        return (transport.network.single(0, inputs) * envelope(transport.path, t)).T

    def peer(rows: slice, steps: int) -> torch.Tensor:
        # In float32 and in cache-sized chunks, which is its quickest use.
        chunks = zip(*(part[rows].float().split(2000) for part in (white, conditions)), strict=True)
        solve = ODESolver(velocity).compute_likelihood
        options = {"step_size": 1 / steps, "method": "rk4", "exact_divergence": True}
        return torch.cat([solve(x, standard_log_density, given=c, **options)[1] for x, c in chunks])

    exact = ours(64)

    def error(found: torch.Tensor) -> float:
        return float((found - exact).abs().mean())

    steps = next(k for k in range(1, 65) if error(peer(checked, k)) <= ACCURACY)
    return {
        "ours": seconds,
        "ours_error": error(ours(transport.steps)),
        "peer": timed(peer, slice(None), steps)[0],
        "peer_error": error(peer(checked, steps)),
        "peer_steps": steps,
    }


def _help(truth: Simulation, settings: Settings) -> Measures:
    command = [sys.executable, "-m", "pfm_lightning", "--help"]
    return {"seconds": timed(subprocess.run, command, capture_output=True, check=True)[0]}
