"""Hidden visits of five real cohorts, predicted by the two presets and two peers."""

import numpy as np
from scipy import stats

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.hidden_visit import COHORTS, NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.methods.peers import PEERS

METHODS = (*PEERS, "paper", "default")
_TASKS = ("completion", "forecast")


def cells(request: Request) -> list[Cell]:
    return cross(NAME, COHORTS, METHODS, request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)
    columns = ("paper", "completion"), ("default", "completion"), ("default", "forecast")
    better = {t: np.min([mean_crps(view, peer, t) for peer in PEERS], axis=0) for t in _TASKS}
    figures = [mean_crps(view, *column)[:, 0] / better[column[1]][:, 0] for column in columns]
    covered = [[view.estimate(c, "default", f"{t}_coverage").mean for c in COHORTS] for t in _TASKS]
    texts = [[Estimate(x).text(2) for x in (*own, stats.gmean(own))] for own in figures]
    texts += [[Estimate(100 * x).text(0) for x in (*own, np.mean(own))] for own in covered]
    header = ["cohort", "completion, `paper`", "completion", "forecast"]
    header += ["90% bands, completion", "90% bands, forecast"]
    names = [*(f"`{cohort}`" for cohort in COHORTS), "**mean**"]
    return {"completion": table(header, zip(names, *texts, strict=True))}


def mean_crps(view: View, method: str, task: str) -> np.ndarray:
    """[cohorts, 1]."""
    return np.array([[view.estimate(cohort, method, f"{task}_crps").mean] for cohort in COHORTS])


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
