"""The table of effects on real cohorts, beside the regressions that it stands for."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.adjusted_effects import COHORTS, NAME
from benchmarks.harness.markdown import table
from benchmarks.harness.store import Cell, Results

HEADER = ["cohort", "peer", "term", "`effects` (SE)", "peer (SE)", "apart, in SE", "SE over peer's"]


def cells(request: Request) -> list[Cell]:
    return cross(NAME, ["epil"] if request.tiny else [*COHORTS], ["default"], range(1))


def render(results: Results, request: Request) -> dict[str, str]:
    rows = []
    for cell in cells(request):
        found = results.get(cell, {})
        for term in (key.removesuffix(": peer") for key in found if key.endswith(": peer")):
            ours, error, theirs, their_error = (
                found[f"{term}: {key}"] for key in ("estimate", "error", "peer", "peer error")
            )
            pairs = f"{ours:.3g} ({error:.2g})", f"{theirs:.3g} ({their_error:.2g})"
            ratios = f"{abs(ours - theirs) / their_error:.2f}", f"{error / their_error:.2f}"
            rows.append([cell.data, COHORTS[cell.data].peer, term, *pairs, *ratios])
    return {"adjusted-effects": table(HEADER, rows)}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
