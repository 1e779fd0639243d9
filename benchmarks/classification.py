"""Classification of simulated and real subjects, beside classifiers of summaries."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import five_fold, two_class
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Results
from benchmarks.methods.classifiers import SUMMARY_CLASSIFIERS

DESIGNS = (Design(10, "gaussian", 200), Design(10, "gamma", 200))
METHODS = (*SUMMARY_CLASSIFIERS, "paper", "default")
# Another seed gives a real cohort no new subjects.
COHORT_SEEDS = range(1)


def cells(request: Request) -> list[Cell]:
    simulated = cross(two_class.NAME, [design.name for design in DESIGNS], METHODS, request.seeds)
    return simulated + cross(five_fold.NAME, five_fold.TASKS, METHODS, COHORT_SEEDS)


def render(results: Results, request: Request) -> dict[str, str]:
    return {
        "classification-simulated": _simulated(View(results, two_class.NAME, request.seeds)),
        "classification-real": _real(View(results, five_fold.NAME, COHORT_SEEDS)),
    }


def _simulated(view: View) -> str:
    rows = (
        [design.scores, *(view.estimate(design.name, m, "accuracy").text() for m in METHODS)]
        for design in DESIGNS
    )
    return f"{table(['scores', *METHODS], rows)}\n\nMeans of {len(view.seeds)} seeds."


def _real(view: View) -> str:
    rows = []
    for task in five_fold.TASKS:
        rows.append([task, "AUC", *(view.estimate(task, m, "auc").interval() for m in METHODS)])
        rows.append(["", "Brier", *(view.estimate(task, m, "brier").text() for m in METHODS)])
    auc = {
        method: [view.estimate(task, method, "auc").mean for task in five_fold.TASKS]
        for method in METHODS
    }
    better = np.max([auc[method] for method in SUMMARY_CLASSIFIERS], axis=0)
    return (
        f"{table(['task', 'measure', *METHODS], rows)}\n\n"
        f"Mean AUC: {Estimate(np.mean(auc['default'])).text()} for the default, "
        f"{Estimate(better.mean()).text()} for the better summary classifier of each task."
    )


TABLE = Table(__doc__, "benchmarks.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
