"""Coverage and width of a contrast's interval, in trials that the model does not describe."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.random_trial import NAME
from benchmarks.harness.markdown import MISSING, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import FIRST_FRESH_TRIAL, study_seeds
from benchmarks.known_truth.random_trial import AXES

METHODS = ("default", "plain", "mixed-model", "mmrm")
HEADER = ["axis", "level", "trials", "`contrast` covers, %", "plain covers, %", "width over plain"]
_SHOWN = ("outcome", "missing", "times", "randomised")


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny, FIRST_FRESH_TRIAL)
    return cross(NAME, ["all"], METHODS, seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    wanted = cells(request)
    if not results.keys() >= set(wanted):
        return {"random-trials": table(HEADER, [["all", "", *[MISSING] * (len(HEADER) - 2)]])}
    ours, plain, mixed, mmrm = (
        pd.DataFrame([results[cell] for cell in wanted if cell.method == method])
        for method in METHODS
    )

    def row(axis: str, level: str, chosen: pd.Series) -> list[object]:
        covered = (f"{100 * own['covered'][chosen].mean():.1f}" for own in (ours, plain))
        return [axis, level, chosen.sum(), *covered, _ratio(ours[chosen], plain[chosen])]

    rows = [row("all", "", plain["covered"] >= 0)] + [
        row(axis, level, plain[axis] == level)
        for axis in _SHOWN
        for level in AXES[axis]
        if (plain[axis] == level).any()
    ]
    text = table(HEADER, rows)
    if "width" in mixed:
        fixed, compared = plain["times"] == "fixed", mixed["width"].notna()
        text += (
            f"\n\nOn the {compared.sum()} trials that a mixed model describes, the interval is "
            f"{_ratio(ours, mixed)} times as wide as that model's: "
            f"{_ratio(ours[fixed], mixed[fixed])}"
            f" at fixed times, and {_ratio(ours[~fixed], mixed[~fixed])} at irregular ones."
        )
    if "width" in mmrm:
        compared = mmrm["width"].notna()
        text += (
            f" On the {compared.sum()} at fixed times without clusters, `contrast` covers "
            f"{ours['covered'][compared].mean():.1%} and mmrm {mmrm['covered'].mean():.1%}, and "
            f"its interval is {_ratio(ours, mmrm)} times as wide as mmrm's."
        )
    return {"random-trials": text}


def _ratio(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    """The geometric mean, over the trials in which the other interval has a width."""
    ratios = (ours["width"] / theirs["width"]).to_numpy()
    return (
        f"{stats.gmean(ratios[np.isfinite(ratios)]):.2f}" if np.isfinite(ratios).any() else MISSING
    )


TABLE = Table(__doc__, "known-truth.md", 1200, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
