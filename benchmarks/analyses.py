"""Ratios, subgroups, summaries, tests and a jump to reference, in random trials."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.trial_analysis import DESIGNS, NAME
from benchmarks.harness.markdown import MISSING, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import study_seeds

_SHARES = [
    ("rate ratio", "counts", "ratio", "covers"),
    ("odds ratio", "yes/no", "ratio", "covers"),
    ("odds ratio of a rare yes", "rare yes", "ratio", "covers"),
    ("effect in women", "any", "subgroup", "covers"),
    ("average over the visits", "any", "average", "covers"),
    ("slope", "any", "slope", "covers"),
    ("joint test", "no effect", "joint", "rejects"),
    ("test of interaction", "no effect", "interaction", "rejects"),
]


def _seeds(request: Request, data: str) -> range:
    """One kind of trial serves three rows, and has three times as many."""
    return study_seeds(request.replications * (3 if data == "any" else 1), request.tiny)


def cells(request: Request) -> list[Cell]:
    return [
        cell for data in DESIGNS for cell in cross(NAME, [data], ["default"], _seeds(request, data))
    ]


def render(results: Results, request: Request) -> dict[str, str]:
    view, shares = View(results, NAME, _seeds(request, "leaving")), []
    for title, data, measure, verb in _SHARES:
        own = (results.get(Cell(NAME, data, "default", seed), {}) for seed in _seeds(request, data))
        values = [found[measure] for found in own if measure in found]
        shares.append([title, len(values), f"{verb} {np.mean(values):.1%}" if values else MISSING])
    jumps = [
        [
            data.removeprefix("leaving, "),
            *(view.estimate(data, "default", name).text() for name in ("loss", "error")),
            view.estimate(data, "default", "jump").percent(),
        ]
        for data in DESIGNS
        if data.startswith("leaving")
    ]
    return {
        "analyses": table(["estimate or test", "trials", "at the 5% level"], shares),
        "jump-to-reference": table(["outcome", "effect lost", "bias", "covers, %"], jumps),
    }


TABLE = Table(__doc__, "known-truth.md", 250, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
