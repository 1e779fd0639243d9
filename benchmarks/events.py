"""The joint model: risks beside a Cox model, synthetic studies, and informative dropout."""

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import event_risk, informative_dropout, synthetic_study
from benchmarks.harness.event_cohorts import EVENT_COHORTS
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, study_seeds

RISKS, STUDIES = ("pbcseq", "aids"), ("pbcseq", "epileptic")
BILIRUBIN, METHODS, FITS = "pbcseq, log bilirubin", ("cox", "default"), ("without", "joint")
ONE_SEED = range(1)


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED)
    simulated = cross(informative_dropout.NAME, ["lines"], FITS, seeds)
    if request.tiny:
        return simulated
    real = cross(event_risk.NAME, RISKS, METHODS, ONE_SEED)
    return (
        real + cross(synthetic_study.NAME, (BILIRUBIN, *STUDIES), ["default"], ONE_SEED) + simulated
    )


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(
        results,
        informative_dropout.NAME,
        study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED),
    )
    row = [view.estimate("lines", fit, "bias").text() for fit in FITS]
    row += [
        view.estimate("lines", "joint", "association").text(2),
        view.estimate("lines", "joint", "covered").percent(),
    ]
    header = [
        "bias without the event",
        "bias with it",
        "log hazard ratio over the truth",
        "its interval covers, %",
    ]
    return {
        "risks": _risks(results),
        "studies": _studies(results),
        "informative": table(header, [row]),
    }


def _risks(results: Results) -> str:
    view, rows = View(results, event_risk.NAME, ONE_SEED), []
    for name in RISKS:
        for place, window in enumerate(EVENT_COHORTS[name].windows):
            counts = (
                view.estimate(name, "default", f"{k}_{place}").text(0)
                for k in ("at_risk", "events")
            )
            scores = (
                view.estimate(name, m, f"{k}_{place}").text()
                for k in ("auc", "brier")
                for m in METHODS
            )
            rows.append([f"`{name}`", "{:.0f}, {:.0f}".format(*window), ", ".join(counts), *scores])
    titles = [f"{score}, {method}" for score in ("AUC", "Brier") for method in ("Cox", "default")]
    return table(["cohort", "landmark, horizon", "at risk, events", *titles], rows)


def _studies(results: Results) -> str:
    view, rows = View(results, synthetic_study.NAME, ONE_SEED), []
    for name in STUDIES:
        found = results.get(Cell(synthetic_study.NAME, name, "default", 0), {})
        distances = np.abs(found.get("distances", [np.nan]))
        own = {
            key: view.estimate(name, "default", key)
            for key in ("inside", "real_visits", "visits", "fit_seconds")
        }
        spread = (
            Estimate(part).text(1)
            for part in (np.sqrt(np.square(distances).mean()), distances.max())
        )
        rows.append(
            [
                f"`{name}`",
                own["inside"].percent(),
                own["real_visits"].text(2),
                own["visits"].text(2),
                ", ".join(spread),
                own["fit_seconds"].text(0),
            ]
        )
    header = [
        "cohort",
        "incidences inside the band, %",
        "visits a subject, real",
        "synthetic",
        "distance of the means: typical, largest",
        "fit, s",
    ]
    ratio = view.estimate(BILIRUBIN, "default", "log_ratio").text(2)
    alone = f"Log hazard ratio for a unit of log bilirubin, when it is the only feature: {ratio}."
    return f"{table(header, rows)}\n\n{alone}"


TABLE = Table(__doc__, "benchmarks.md", 40, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
