"""Classification of simulated and real subjects, beside classifiers of summaries."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import small_classes, two_class, wide_classes
from benchmarks.harness.class_tasks import TASKS
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Results
from benchmarks.methods.classifiers import SUMMARY_CLASSIFIERS

DESIGNS = [Design(10, scores, size) for size in (100, 200) for scores in ("gaussian", "gamma")]
METHODS = (*SUMMARY_CLASSIFIERS, "paper", "default")
COMPARED = ("logistic", "forest", "bayes", "stacked")
# Another seed gives a real cohort no new subjects.
COHORT_SEEDS = range(1)


def cells(request: Request) -> list[Cell]:
    simulated = cross(two_class.NAME, [design.name for design in DESIGNS], METHODS, request.seeds)
    tasks, splits = (
        [*TASKS],
        [f"{k} {size}" for size in wide_classes.SIZES for k in wide_classes.SPLITS],
    )
    if request.tiny:
        tasks, splits = ["chick diet"], ["split1 500"]
    return (
        simulated
        + cross(small_classes.NAME, tasks, ["default"], COHORT_SEEDS)
        + cross(wide_classes.NAME, splits, ["forecast"], COHORT_SEEDS)
    )


def render(results: Results, request: Request) -> dict[str, str]:
    return {
        "classification-simulated": _simulated(View(results, two_class.NAME, request.seeds)),
        "classification-real": _real(View(results, small_classes.NAME, COHORT_SEEDS)),
        "intensive-care-death": _deaths(View(results, wide_classes.NAME, COHORT_SEEDS)),
    }


def _simulated(view: View) -> str:
    columns = [*((method, "accuracy") for method in METHODS), ("default", "stacked_accuracy")]
    rows = (
        [*row[:0:-1], *(Estimate(view.estimate(row.name, *c).mean).text(2) for c in columns)]
        for row in DESIGNS
    )
    header = ["subjects", "scores", "logistic", "forest", "`bayes`, paper", "`bayes`", "`stacked`"]
    return table(header, rows)


def mean_over_tasks(view: View, measure: str) -> float:
    return float(np.mean([view.estimate(task, "default", measure).mean for task in TASKS]))


def _real(view: View) -> str:
    rows = [
        [
            task,
            *(Estimate(view.estimate(task, "default", f"{m}_auc").mean).text() for m in COMPARED),
        ]
        for task in TASKS
    ]
    for title, measure in ("mean AUC", "auc"), ("mean log loss", "loss"):
        means = (mean_over_tasks(view, f"{method}_{measure}") for method in COMPARED)
        rows.append([f"**{title}**", *(Estimate(mean).text() for mean in means)])
    slower = np.array([view.estimate(task, "default", "slower").mean for task in TASKS])
    usual, least, most = (
        Estimate(x).text(2) for x in (np.exp(np.log(slower).mean()), slower.min(), slower.max())
    )
    return (
        table(["task", "logistic", "forest", "`bayes`", "`stacked`"], rows)
        + f"\n\nWith its label a fit takes {usual} times as long as without ({least} to {most})."
    )


def mean_over_splits(view: View, size: str, measure: str) -> Estimate:
    found = [view.estimate(f"{k} {size}", "forecast", measure).mean for k in wide_classes.SPLITS]
    return Estimate(float(np.mean(found)), float(np.std(found, ddof=1) / np.sqrt(len(found))))


def _deaths(view: View) -> str:
    rows = []
    for size in wide_classes.SIZES:
        subjects = Estimate(mean_over_splits(view, size, "subjects").mean).text(0)
        for name, title in ("bayes", "`bayes`"), ("boosting", "boosting"), ("stacked", "`stacked`"):
            measures = (f"{name}_{key}" for key in ("auc", "precision", "brier", "expected"))
            rows.append(
                [
                    subjects,
                    title,
                    *(f"{mean_over_splits(view, size, m).mean:.3f}" for m in measures),
                ]
            )
    header = ["method", "AUC", "average precision", "Brier score", "deaths predicted over seen"]
    return table(["training subjects", *header], rows)


TABLE = Table(__doc__, "benchmarks.md", 3, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
