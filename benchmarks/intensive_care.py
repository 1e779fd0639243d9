"""Forecasts of 36 mostly empty features in intensive care, beside gradient boosting."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import two_processes
from benchmarks.experiments.wide_records import NAME, SIZES
from benchmarks.harness.markdown import MISSING, Estimate, View, table
from benchmarks.harness.store import Cell, Results

_FITS = [(size, "forecast") for size in SIZES]
_MEASURES = ("subjects", "mse", "crps", "fit", "gigabytes", "peer_mse", "peer_fit")
_PROCESSES = Cell(two_processes.NAME, "all", "processes", 0)


def cells(request: Request) -> list[Cell]:
    if request.tiny:
        return cross(NAME, ["500"], ["default", "forecast"], request.seeds)
    fits = [Cell(NAME, size, method, seed) for size, method in _FITS for seed in request.seeds]
    return [*fits, _PROCESSES]


def render(results: Results, request: Request) -> dict[str, str]:
    view, rows = View(results, NAME, request.seeds), []
    for size, method in _FITS:
        found = {name: view.estimate(size, method, name) for name in _MEASURES}
        ratio = Estimate(found["fit"].mean / found["peer_fit"].mean).text(1)
        subjects = found["subjects"].text(0)
        ours = found["mse"].text(), found["crps"].text(), found["fit"].text(0), ratio
        rows.append([subjects, f"`{method}`", *ours, found["gigabytes"].text(1)])
        peer = found["peer_mse"].text(), MISSING, found["peer_fit"].text(0), "", ""
        rows.append([subjects, "gradient boosting", *peer])
    header = ["training subjects", "method", "MSE", "CRPS", "fit, s", "over the peer's", "GB"]
    timings = View(results, _PROCESSES.experiment, range(1))
    processes = (
        [
            count,
            *(
                timings.estimate(*_PROCESSES[1:3], f"{name}_{count}").text(digits)
                for name, digits in (("seconds", 0), ("steps", 0), ("gain", 3))
            ),
        ]
        for count in (1, 2)
    )
    return {
        "intensive-care": table(header, rows),
        "two-processes": table(["processes", "seconds", "steps", "held-out CRPS saved"], processes),
    }


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
