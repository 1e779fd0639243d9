"""Coverage for a numeric effect, weights, a stepped wedge, a subgroup and few treated clusters."""

import pandas as pd

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.study_design import NAME
from benchmarks.harness.markdown import table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, study_seeds
from benchmarks.known_truth.studies import STUDIES

HEADER = ["estimate", "studies", "covers, %", "bias, in its SD", "standard error over its SD"]


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED)
    return cross(NAME, [*STUDIES], ["default"], seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    found, rows = pd.DataFrame([results[cell] for cell in cells(request) if cell in results]), []
    for name in (key.removesuffix(": covers") for key in found if key.endswith(": covers")):
        covers, errors, stated = (
            found[f"{name}: {key}"].dropna() for key in ("covers", "error", "standard error")
        )
        ratios = errors.mean() / errors.std(), (stated**2).mean() ** 0.5 / errors.std()
        rows.append(
            [name, len(covers), f"{100 * covers.mean():.1f}", *(f"{x:z.2f}" for x in ratios)]
        )
    return {"study-designs": table(HEADER, rows)}


TABLE = Table(__doc__, "known-truth.md", 200, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
