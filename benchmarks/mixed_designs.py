"""Whether fits converge to sensible means on random designs that mix all that a table can hold."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.mixed_design import NAME
from benchmarks.harness.markdown import MISSING, table
from benchmarks.harness.store import Cell, Measures, Results
from benchmarks.known_truth.fitting import study_seeds

HEADER = ["designs", "", "not converged", "absurd", "95% intervals cover, %"]
HEADER += ["error, SD", "of the plain mean", "most memory, GB"]


def cells(request: Request) -> list[Cell]:
    return cross(NAME, ["mixed"], ["default"], study_seeds(request.replications, request.tiny))


def render(results: Results, request: Request) -> dict[str, str]:
    wanted = cells(request)
    found = [results[cell] for cell in wanted] if results.keys() >= set(wanted) else []
    groups = {"with events": [True], "without": [False], "all": [True, False]}
    rows = (
        [title, *_row([m for m in found if m["events"] in own])] for title, own in groups.items()
    )
    return {"mixed-designs": table(HEADER, rows)}


def _row(found: list[Measures]) -> list[object]:
    if not found:
        return [MISSING] * (len(HEADER) - 1)
    covered, misses, plain = (
        np.concatenate([each[name] for each in found])
        for name in ("covered", "misses", "plain_misses")
    )
    return [
        len(found),
        sum(not each["converged"] for each in found),
        sum(each["absurd"] for each in found),
        f"{100 * covered.mean():.1f}",
        *(f"{np.sqrt(np.square(own).mean()):.3f}" for own in (misses, plain)),
        f"{max(each['gigabytes'] for each in found):.2f}",
    ]


TABLE = Table(__doc__, "known-truth.md", 150, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
