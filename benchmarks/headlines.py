"""The README's figures, from the results that the other tables have stored."""

import numpy as np
from scipy import stats

from benchmarks import (
    classification,
    completion,
    contrasts,
    events,
    intensive_care,
    kinds,
    random_cohorts,
    simulation,
    speed,
    study,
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
    timings,
    trial_contrast,
    wide_classes,
    wide_records,
)
from benchmarks.harness.markdown import MISSING, View, geometric_mean_ratio, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.designs import FAMILIES
from benchmarks.known_truth.fitting import FIRST_FRESH_TRIAL, study_seeds

_RANDOM = [random_cohorts.family_table(family) for family in FAMILIES]
_OTHERS = (kinds, completion, intensive_care, contrasts, events, classification, study, speed)
_OTHERS += (trials,)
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
    view = View(results, mixed_kinds.NAME, _ONE)
    covered = [
        100 * np.mean([view.estimate(cohort, "default", f"{task}_90").mean for task in _TASKS])
        for cohort in kinds.SOURCES
    ]
    wide = View(results, wide_records.NAME, _ONE)
    ours, theirs = (wide.estimate("all", "forecast", name).mean for name in ("mse", "peer_mse"))
    return [
        [
            f"Error of predicted visits (CRPS) over the best peer's, on {len(ratios)} "
            "[real cohorts](docs/evidence/benchmarks.md)",
            f"{_number(stats.gmean(ratios))} ({_span(ratios)})",
            "1: a random forest, a mixed model or sparse FPCA",
        ],
        [f"Coverage of 90% bands, on {len(covered)} of them", f"{_span(covered, 0)}%", ""],
        [
            "MSE of 36 features in [intensive care](docs/evidence/benchmarks.md#intensive-care), "
            "with the preset `forecast`",
            _number(ours, 3),
            f"{_number(theirs, 3)}, gradient boosting",
        ],
    ]


def _studies(results: Results) -> list[list[str]]:
    odd = View(
        results, random_trial.NAME, study_seeds(trials.TABLE.replications, False, FIRST_FRESH_TRIAL)
    )
    held, plain = (odd.estimate("all", m, "covered").mean for m in ("default", "plain"))
    two_arms = View(results, trial_contrast.NAME, range(contrasts.TABLE.replications))
    covered = [
        100 * two_arms.estimate(d, "default", "contrast_covered").mean for d in contrasts.DESIGNS
    ]
    risks, classes = (View(results, module.NAME, _ONE) for module in (event_risk, small_classes))
    joint, cox = (
        np.mean([risks.estimate(c, method, f"auc_{k}").mean for c in events.RISKS for k in (0, 1)])
        for method in ("default", "cox")
    )
    ours, logistic = (
        classification.mean_over_tasks(classes, f"{m}_auc") for m in ("stacked", "logistic")
    )
    deaths = View(results, wide_classes.NAME, _ONE)
    died, boosted = (
        classification.mean_over_splits(deaths, "all", f"{m}_auc") for m in ("stacked", "boosting")
    )
    return [
        [
            "Coverage of a contrast's 95% interval, in "
            "[trials that the model does not describe](docs/evidence/known-truth.md#random-trials)",
            f"{_number(100 * held, 1)}%",
            f"{_number(100 * plain, 1)}%, the plain difference",
        ],
        [
            "The same in "
            "[trials with heavy dropout](docs/evidence/known-truth.md#intervals-in-trials)",
            f"{_span(covered, 1)}%",
            "",
        ],
        [
            "Mean AUC of [risks](docs/evidence/benchmarks.md#events), on two cohorts",
            _number(joint),
            f"{_number(cox)}, a landmark Cox model",
        ],
        [
            "Mean AUC of [classes](docs/evidence/benchmarks.md#classification), on "
            f"{len(small_classes.TASKS)} small cohorts",
            _number(ours),
            f"{_number(logistic)}, a logistic regression",
        ],
        [
            "AUC for [death in intensive care](docs/evidence/benchmarks.md#death-in-hospital)",
            _number(died.mean, 3),
            f"{_number(boosted.mean, 3)}, gradient boosting",
        ],
    ]


def _simulated(results: Results) -> list[list[str]]:
    view = View(results, one_class.NAME, range(study.TABLE.replications))
    errors = (
        simulation.by_row(view, study.DENSITY_DESIGNS, m, "ise") for m in ("default", "paper")
    )
    fits = [
        View(results, timings.NAME, _ONE).estimate(p, "fit", "default").mean for p in speed.FITS
    ]
    large = [
        View(results, registry.NAME, _ONE).estimate("all", "lme4", k).mean for k in ("ours", "peer")
    ]
    return [
        [
            "Relative error of densities, in [simulation](docs/evidence/study.md#density)",
            _number(geometric_mean_ratio(*errors).mean),
            "1: the paper's recipe",
        ],
        [
            "[Seconds](docs/evidence/speed.md) to fit 200 subjects with 2 to 10 features",
            _span(fits, 0),
            "",
        ],
        [
            "The same for 12,682 subjects with one",
            _number(large[0], 0),
            f"{_number(large[1], 0)}, lme4",
        ],
    ]


def render(results: Results, request: Request) -> dict[str, str]:
    rows = [
        _failures(results, request),
        *_predictions(results),
        *_studies(results),
        *_simulated(results),
    ]
    return {"headlines": table(["", "pfm_lightning", "peer"], rows)}


TABLE = Table(__doc__, "../../README.md", 1, cells, render, stamped=False)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
