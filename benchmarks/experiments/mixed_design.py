"""Whether a fit of a mixed design converges to a sensible mean, and in how much memory."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.harness.apart import peak_gigabytes
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.mixed_design import MixedDesign, draw_mixed_design
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelFlow, PanelWarning

NAME = "mixed-design"
# An estimate this many standard deviations off is absurd, and so is a standard error that is off
# that of a sample's mean by this factor.
FURTHEST, ERROR_FACTOR = 1.0, 5.0


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    found = judge(draw_mixed_design(cell.seed), configure(cell.method, cell.seed, settings))
    # That of the whole process so far, and so a bound on this fit's.
    yield found | {"gigabytes": peak_gigabytes()}


def judge(design: MixedDesign, model: PanelFlow) -> Measures:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        model.fit(design.table, "id", "time", **design.roles)
        untreated = {"dose": 0} if "varying_covariates" in design.roles else None
        found = model.mean([design.time], untreated)
    subjects = design.table["id"].nunique()
    misses = (found["estimate"].to_numpy() - design.means) / design.spreads
    errors = found["standard_error"].to_numpy() / design.spreads * np.sqrt(subjects)
    sensible = (np.abs(misses) < FURTHEST) & (errors < ERROR_FACTOR) & (errors > 1 / ERROR_FACTOR)
    return {
        "subjects": subjects,
        "events": "event" in design.roles,
        "converged": model.metrics["fit"]["converged"],
        "absurd": not sensible.all(),
        "covered": ((found["lower"] <= design.means) & (design.means <= found["upper"])).tolist(),
        "misses": misses.round(4).tolist(),
        "plain_misses": ((design.plain - design.means) / design.spreads).round(4).tolist(),
        "errors": errors.round(3).tolist(),
    }
