"""Forecasts of 36 mostly empty features in intensive care, beside gradient boosting."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.wide_records import NAME, SIZES
from benchmarks.harness.markdown import MISSING, Estimate, View, table
from benchmarks.harness.store import Cell, Results


def cells(request: Request) -> list[Cell]:
    return cross(NAME, ["500"] if request.tiny else SIZES, ["default"], request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view, rows = View(results, NAME, request.seeds), []
    for size in SIZES:
        found = {name: view.estimate(size, "default", name) for name in _MEASURES}
        ratio = Estimate(found["fit"].mean / found["peer_fit"].mean).text(1)
        subjects = found["subjects"].text(0)
        peer = found["peer_mse"].text(), MISSING, found["peer_fit"].text(0), "", ""
        ours = found["mse"].text(), found["crps"].text(), found["fit"].text(0), ratio
        rows.append([subjects, "gradient boosting", *peer])
        rows.append([subjects, "default", *ours, found["gigabytes"].text(1)])
    header = ["training subjects", "method", "MSE", "CRPS", "fit, s", "over the peer's", "GB"]
    return {"intensive-care": table(header, rows)}


_MEASURES = ("subjects", "mse", "crps", "fit", "gigabytes", "peer_mse", "peer_fit")
TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
