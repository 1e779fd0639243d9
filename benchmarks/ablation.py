"""What each part of the default is worth, in simulation and on the real cohorts."""

from functools import partial

from benchmarks.command import Request, Table, cross
from benchmarks.completion import mean_crps
from benchmarks.experiments import hidden_visit, one_class
from benchmarks.harness.markdown import View, geometric_mean_ratio, table
from benchmarks.harness.store import Cell, Results
from benchmarks.simulation import DENSITY_ROWS, ROWS, above_floor, by_row, seeds

METHODS = ("default", "no-warp", "no-flow", "moment-loss")
# Another seed gives a real cohort no new subjects.
COHORT_SEEDS = range(1)


def cells(request: Request) -> list[Cell]:
    designs = [row.name for row in ROWS]
    simulated = cross(one_class.NAME, designs, ("floor", *METHODS), seeds(request))
    return simulated + cross(hidden_visit.NAME, hidden_visit.COHORTS, METHODS, COHORT_SEEDS)


def render(results: Results, request: Request) -> dict[str, str]:
    simulated = View(results, one_class.NAME, seeds(request))
    real = View(results, hidden_visit.NAME, COHORT_SEEDS)
    errors = {
        "ISE": partial(by_row, simulated, DENSITY_ROWS, measure="ise"),
        "W₂ above its floor": partial(above_floor, simulated),
        "CRPS": partial(mean_crps, real, task="completion"),
    }
    ratios = [
        [title, *(geometric_mean_ratio(error(m), error("default")).text(2) for m in METHODS[1:])]
        for title, error in errors.items()
    ]
    return {"ablation": table(["over the default", *METHODS[1:]], ratios)}


TABLE = Table(__doc__, "benchmarks.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
