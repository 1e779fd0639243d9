"""Speed against a plain PyTorch loop, lme4 and the flow_matching package, and growth with size."""

from collections import defaultdict

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import registry, scale, timings
from benchmarks.harness.markdown import table
from benchmarks.harness.store import Cell, Measures, Results

FITS, DENSITIES = ("p2", "p4", "p10"), ("p2", "p10")
SIZES = {"subjects": ("10000", "100000"), "visits": ("300", "3000")}
TASKS = ("fit", "log_density", "log_likelihood", "complete", "scores", "predict_proba", "sample")


def cells(request: Request) -> list[Cell]:
    return [
        *cross(timings.NAME, FITS, ["fit"], [0]),
        *cross(timings.NAME, DENSITIES, ["density"], [0]),
        Cell(timings.NAME, "p2", "help", 0),
        *cross(registry.NAME, registry.SIZES, ["lme4"], [0]),
        *(
            cell
            for grown, sizes in SIZES.items()
            for cell in cross(scale.NAME, sizes, [grown], [0])
        ),
    ]


def _text(value: float, form: str = ".1f") -> str:
    return "–" if np.isnan(value) else format(value, form)


def _compared(title: str, first: float, second: float) -> list[str]:
    return [title, _text(first), _text(second), _text(second / first, ".2f")]


def render(results: Results, request: Request) -> dict[str, str]:
    def found(experiment: str, data: str, method: str) -> Measures:
        return defaultdict(lambda: np.nan, results.get(Cell(experiment, data, method, 0), {}))

    fits = {name[1:]: found(timings.NAME, name, "fit") for name in FITS}
    two = fits["2"]
    training = [_compared(f"`default`, p = {p}", m["plain"], m["default"]) for p, m in fits.items()]
    training += [
        _compared("`paper`, p = 2, without validation or logs", two["plain"], two["alone"]),
        _compared("`paper`, p = 2, with validation, logs and report", two["plain"], two["logged"]),
        _compared(
            f"{timings.STACK} `paper` fits, p = 2", timings.STACK * two["plain"], two["stacked"]
        ),
    ]
    quality = [
        " and ".join(_text(two[f"ise_{name}_{index}"], ".3f") for index in range(2))
        for name in ("stacked", "alone")
    ]
    densities = [
        _compared(name[1:], m["peer"], m["ours"])
        + [_text(m[f"{side}_error"], ".0e") for side in ("peer", "ours")]
        for name in DENSITIES
        for m in [found(timings.NAME, name, "density")]
    ]
    blocks = {
        "speed-training": table(["fit", "plain loop, s", "ours, s", "ratio"], training)
        + f"\n\nISE of the first two stacked fits: {quality[0]}; fitted separately: {quality[1]}."
        + f" `pfm --help` takes {_text(found(timings.NAME, 'p2', 'help')['seconds'], '.2f')} s.",
        "speed-density": table(
            ["p", "`flow_matching`, s", "ours, s", "ratio", "its error", "ours"], densities
        ),
    }
    rows = [
        _compared(_text(m["subjects"], ",.0f"), m["peer"], m["ours"])
        for size in registry.SIZES
        for m in [found(registry.NAME, size, "lme4")]
    ]
    blocks["speed-registry"] = table(["subjects", "`lmer`, s", "ours, s", "ratio"], rows)
    for grown, sizes in SIZES.items():
        small, large = (found(scale.NAME, size, grown) for size in sizes)
        header = ["", *(f"{int(size):,} {grown}, s" for size in sizes), "ratio"]
        tasks = [task for task in TASKS if grown == "subjects" or task != "predict_proba"]
        rows = [_compared(f"`{task}`", small[task], large[task]) for task in tasks]
        rows += [
            _compared(f"peak memory {title}, GB", small[key], large[key])
            for title, key in (("of the fit", "fit_gigabytes"), ("with the tasks", "gigabytes"))
        ]
        blocks[f"speed-{grown}"] = table(header, rows)
    return blocks


TABLE = Table(__doc__, "speed.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
