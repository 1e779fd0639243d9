"""The paper's leave-one-out comparison of classifiers, on a vaginal microbiome cohort."""

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import schedule_only
from benchmarks.experiments.held_out_subject import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.methods.classifiers import PAPER_CLASSIFIERS

WINDOWS = ("preterm-day196", "preterm-all")
PRESETS = ("paper", "default")
RATES = ("tpr", "fpr")
TWINS = 5


def cells(request: Request) -> list[Cell]:
    real = cross(NAME, WINDOWS, (*PAPER_CLASSIFIERS, *PRESETS), request.seeds)
    return real + cross(schedule_only.NAME, ["preterm-all"], PRESETS, _twins(request))


def _twins(request: Request) -> range:
    return range(1 if request.tiny else TWINS)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)
    classifiers = [(method.upper(), method, "") for method in PAPER_CLASSIFIERS]
    for preset in PRESETS:
        classifiers.append((f"PFM-Bayes, {preset}", preset, ""))
        classifiers.append((f"PFM-Synthe, {preset}", preset, "synthetic_"))
    null = View(results, schedule_only.NAME, _twins(request))
    leaks = ([f"`{own}`", null.estimate("preterm-all", own, "auc").text()] for own in PRESETS)
    return {"schedule-only": table(["preset", "AUC"], leaks)} | {
        window: table(
            ["classifier", "TPR", "FPR", "AUC (95% interval)"],
            (
                [
                    title,
                    *(
                        Estimate(view.estimate(window, method, prefix + rate).mean).text(2)
                        for rate in RATES
                    ),
                    view.estimate(window, method, f"{prefix}auc").interval(),
                ]
                for title, method, prefix in classifiers
            ),
        )
        + _footnote(view, window)
        for window in WINDOWS
    }


def _footnote(view: View, window: str) -> str:
    subjects, leak = (
        view.estimate(window, "default", name) for name in ("subjects", "schedule_auc")
    )
    return f"\n\nPFM rows: {subjects.text(0)} pregnancies. Visit times alone: AUC {leak.text(2)}."


TABLE = Table(__doc__, "study.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
