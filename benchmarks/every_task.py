"""Whether any task crashes, or gives an absurd number, on designs that mix every option."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.every_task import NAME
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, study_seeds


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED)
    return cross(NAME, ["mixed"], ["default"], seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    wanted = cells(request)
    found = [results[cell] for cell in wanted if cell in results]
    tasks = sorted({task for each in found for task in each["absurd"]})
    text = (
        f"Of {len(wanted)} designs, {len(wanted) - len(found)} crashed, "
        f"{sum(bool(each['refused']) for each in found)} were refused with a message, and "
        f"{sum(bool(each['absurd']) for each in found)} failed a check"
    )
    return {"every-task": text + f" ({', '.join(tasks)})" * bool(tasks) + "."}


TABLE = Table(__doc__, "known-truth.md", 60, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
