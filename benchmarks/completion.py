"""Hidden visits of five real cohorts, predicted by the two presets and two peers."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.hidden_visit import COHORTS, NAME
from benchmarks.harness.markdown import MISSING, View, geometric_mean_ratio, table
from benchmarks.harness.store import Cell, Results
from benchmarks.methods.peers import PEERS

METHODS = (*PEERS, "paper", "default")


def cells(request: Request) -> list[Cell]:
    return cross(NAME, COHORTS, METHODS, request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)
    return {task: _comparison(view, task) for task in ("completion", "forecast")}


def crps_and_coverage(view: View, cohort: str, method: str, task: str) -> str:
    crps = view.estimate(cohort, method, f"{task}_crps").text()
    coverage = view.estimate(cohort, method, f"{task}_coverage").percent()
    return MISSING if crps == MISSING else f"{crps} ({coverage}%)"


def mean_crps(view: View, method: str, task: str) -> np.ndarray:
    """[cohorts, 1]."""
    return np.array([[view.estimate(cohort, method, f"{task}_crps").mean] for cohort in COHORTS])


def _comparison(view: View, task: str) -> str:
    scores = table(
        ["cohort", *METHODS],
        ([f"`{c}`", *(crps_and_coverage(view, c, m, task) for m in METHODS)] for c in COHORTS),
    )
    better_peer = np.min([mean_crps(view, peer, task) for peer in PEERS], axis=0)
    ratio = geometric_mean_ratio(mean_crps(view, "default", task), better_peer)
    return (
        f"{scores}\n\nCRPS of the default over the better peer's, geometric mean: {ratio.text()}."
    )


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
