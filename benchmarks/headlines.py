"""The README's figures, from the results that the other tables have stored."""

import numpy as np
from scipy import stats

from benchmarks import (
    charts,
    classification,
    completion,
    events,
    kinds,
    random_cohorts,
    simulation,
    speed,
    study,
    synthetic_tables,
    trials,
)
from benchmarks.command import Request, Table
from benchmarks.experiments import (
    event_risk,
    hidden_visit,
    mixed_kinds,
    one_class,
    random_trial,
    registry,
    small_classes,
)
from benchmarks.harness.markdown import MISSING, View, geometric_mean_ratio, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.designs import FAMILIES
from benchmarks.known_truth.fitting import FIRST_FRESH_TRIAL, study_seeds

_RANDOM = [random_cohorts.family_table(family) for family in FAMILIES]
_OTHERS = (kinds, completion, events, classification, study, speed)
_OTHERS += (trials, charts, synthetic_tables)
_ONE, _TASKS = range(1), ("completion", "forecast")


def _cells_of(own: Table, request: Request) -> list[Cell]:
    return own.cells(Request(own.replications, False, request.docs))


def cells(request: Request) -> list[Cell]:
    tables = (*_RANDOM, *(module.TABLE for module in _OTHERS))
    return [cell for own in tables for cell in _cells_of(own, request)]


def _number(value: float, digits: int = 2) -> str:
    return MISSING if np.isnan(value) else f"{value:.{digits}f}"


def _span(values: list[float], digits: int = 2) -> str:
    return f"{_number(np.min(values), digits)} to {_number(np.max(values), digits)}"


def _failures(results: Results, request: Request) -> list[str]:
    shares = {}
    for method in ("default", "mixed-model"):
        wanted = [c for own in _RANDOM for c in _cells_of(own, request) if c.method == method]
        failed = [bool(results[c]["failures"]) if c in results else np.nan for c in wanted]
        shares[method] = f"{_number(100 * np.mean(failed), 1)}%"
    title = f"Fits that fail, of {len(wanted)} [random study designs](docs/evidence/known-truth.md)"
    return [title, shares["default"], f"{shares['mixed-model']}, a mixed model"]


def _predictions(results: Results) -> list[list[str]]:
    ratios = []
    for name, cohorts, peers in (
        (mixed_kinds.NAME, kinds.SOURCES, ["forest"]),
        (hidden_visit.NAME, hidden_visit.COHORTS, completion.PEERS),
    ):
        view = View(results, name, _ONE)
        errors = [
            [[view.estimate(c, method, f"{task}_crps").mean for task in _TASKS] for c in cohorts]
            for method in ("default", *peers)
        ]
        ratios += list(stats.gmean(errors[0] / np.min(errors[1:], axis=0), axis=1))
    return [
        [
            f"Prediction error on {len(ratios)} [real cohorts](docs/evidence/benchmarks.md)",
            f"{_number(stats.gmean(ratios))} ({_span(ratios)})",
            "1, the best of forest, mixed model and FPCA",
        ],
    ]


def _studies(results: Results) -> list[list[str]]:
    odd = View(
        results, random_trial.NAME, study_seeds(trials.TABLE.replications, False, FIRST_FRESH_TRIAL)
    )
    held, plain = (odd.estimate("all", m, "covered").mean for m in ("default", "plain"))
    risks, classes = (View(results, module.NAME, _ONE) for module in (event_risk, small_classes))
    joint, cox = (
        np.mean([risks.estimate(c, method, f"auc_{k}").mean for c in events.RISKS for k in (0, 1)])
        for method in ("default", "cox")
    )
    ours, logistic = (
        classification.mean_over_tasks(classes, f"{m}_auc") for m in ("stacked", "logistic")
    )
    return [
        [
            "Coverage of 95% intervals in [trials](docs/evidence/known-truth.md#random-trials)",
            f"{_number(100 * held, 1)}%",
            f"{_number(100 * plain, 1)}%, the plain difference",
        ],
        [
            "AUC of [risks](docs/evidence/benchmarks.md#events)",
            _number(joint),
            f"{_number(cox)}, a landmark Cox model",
        ],
        [
            "AUC of [classes](docs/evidence/benchmarks.md#classification)",
            _number(ours),
            f"{_number(logistic)}, a logistic regression",
        ],
    ]


def _charts_and_studies(results: Results) -> list[list[str]]:
    ours, theirs = (
        synthetic_tables.column(results, m, "told_apart")[-1] for m in ("default", "mostly")
    )
    ratios = charts.over_gamlss(results)
    return [
        [
            "Loss of [centiles](docs/evidence/benchmarks.md#charts)",
            _number(stats.gmean(ratios[np.isfinite(ratios)])),
            "1, gamlss",
        ],
        [
            "[Synthetic studies](docs/evidence/benchmarks.md#synthetic-studies) told apart (AUC)",
            _number(ours),
            f"{_number(theirs)}, MOSTLY AI",
        ],
    ]


def _simulated(results: Results) -> list[list[str]]:
    view = View(results, one_class.NAME, range(study.TABLE.replications))
    errors = (
        simulation.by_row(view, study.DENSITY_DESIGNS, m, "ise") for m in ("default", "paper")
    )
    large = [
        View(results, registry.NAME, _ONE).estimate("all", "lme4", k).mean for k in ("ours", "peer")
    ]
    return [
        [
            "Error of [densities](docs/evidence/study.md#density)",
            _number(geometric_mean_ratio(*errors).mean),
            "1, the paper's recipe",
        ],
        [
            "[Seconds](docs/evidence/speed.md) to fit 12,682 subjects",
            _number(large[0], 0),
            f"{_number(large[1], 0)}, lme4",
        ],
    ]


def render(results: Results, request: Request) -> dict[str, str]:
    rows = [
        _failures(results, request),
        *_predictions(results),
        *_studies(results),
        *_charts_and_studies(results),
        *_simulated(results),
    ]
    return {"headlines": table(["", "pfm_lightning", "peer"], rows)}


TABLE = Table(__doc__, "../../README.md", 1, cells, render, stamped=False)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
