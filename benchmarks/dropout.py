"""Bias and coverage in simulated studies with heavy dropout on values already seen."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.dropout_trial import NAME
from benchmarks.harness.markdown import View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import METHODS, study_seeds
from benchmarks.known_truth.trial import KINDS, kind_of

DATA, COMPARED = "trial", ("completers", *METHODS)


def cells(request: Request) -> list[Cell]:
    return cross(NAME, [DATA], COMPARED, study_seeds(request.replications, request.tiny))


def render(results: Results, request: Request) -> dict[str, str]:
    seeds = study_seeds(request.replications, request.tiny)
    groups = {kind_of(seed): range(seed, seeds.stop, len(KINDS)) for seed in seeds[: len(KINDS)]}
    rows = []
    for title, chosen in (groups | {"all": seeds}).items():
        view = View(results, NAME, chosen)
        biases = [view.estimate(DATA, method, "bias").text() for method in COMPARED]
        coverages = [view.estimate(DATA, method, "coverage").percent() for method in METHODS]
        rows.append([title, len(chosen), *biases, *coverages])
    titles = [f"bias, {m}" for m in COMPARED] + [f"coverage %, {m}" for m in METHODS]
    return {"dropout": table(["kind", "studies", *titles], rows)}


TABLE = Table(__doc__, "known-truth.md", 100, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
