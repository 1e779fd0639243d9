"""What it is worth to model empty cells, bounded scores and covariates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.experiments.hidden_visit import DRAWS, FOLDS, rotating_visit
from benchmarks.harness.cohorts import feature_names, load_cohort, split
from benchmarks.harness.measures import covered, crps, mean_with_error
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import column_roles, configure, fit_panel_flows

NAME = "untidy-tables"
SCORE_CEILINGS = {"MMSE": 30, "BVRT": 15, "IST": 40, "CESD": 60}
PILES = {"MMSE": 30, "CESD": 0}
SYNTHETIC_COHORTS = 10


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    check = {"pbcseq-seven": _empty_cells, "paquid": _domains, "bone-sex": _covariate}[cell.data]
    yield check(load_cohort(cell.data, settings.cohorts), cell, settings)


def _empty_cells(table: pd.DataFrame, cell: Cell, settings: Settings) -> Measures:
    """Blank one measured cholesterol of each held-out subject, and fill it in."""
    column = feature_names(table).index("chol")
    hidden = rotating_visit(table.dropna(subset="chol")).reindex(table.index, fill_value=False)
    scores, hits = {"all_rows": [], "whole_rows": []}, {"all_rows": [], "whole_rows": []}
    for training, test in split(table, table["id"] % FOLDS):
        at = test[hidden[test.index]]
        visits = test.assign(chol=test["chol"].mask(hidden[test.index]))
        models = fit_panel_flows(cell.method, [training, training.dropna()], cell.seed, settings)
        for rows, model in zip(scores, models, strict=True):
            draws = model.complete(visits, at, settings.size(DRAWS), cell.seed)[..., [column]]
            observed = at[["chol"]].to_numpy()
            scores[rows].extend(crps(draws, observed)[:, 0] / table["chol"].std())
            hits[rows].extend(covered(draws, observed)[:, 0])

    measures = mean_with_error("crps_gain", np.subtract(scores["whole_rows"], scores["all_rows"]))
    for rows in scores:
        measures |= mean_with_error(f"{rows}_crps", scores[rows])
        measures |= mean_with_error(f"{rows}_coverage", hits[rows])
    return measures | {"all_rows": len(table), "whole_rows": len(table.dropna())}


def _domains(table: pd.DataFrame, cell: Cell, settings: Settings) -> Measures:
    """Draw synthetic cohorts at the visits where a score was taken, and count its pile."""
    domains = {
        name: {"lower": 0, "upper": ceiling, "integer": True}
        for name, ceiling in SCORE_CEILINGS.items()
    }
    model = configure(cell.method, cell.seed, settings, data={"domains": domains})
    model.fit(table, **column_roles(table))

    measures, valid = {}, []
    for name, pile in PILES.items():
        real = table.dropna(subset=name)
        copies = [
            real[["id", "time"]].assign(id=real["id"] * SYNTHETIC_COHORTS + copy)
            for copy in range(SYNTHETIC_COHORTS)
        ]
        drawn = model.sample(times=pd.concat(copies, ignore_index=True), seed=cell.seed)
        measures |= _share_of_visits(f"{name}_real", real[name] == pile, real["id"])
        measures |= _share_of_visits(f"{name}_synthetic", drawn[name] == pile, drawn["id"])
        valid += [drawn[score].isin(range(top + 1)).mean() for score, top in SCORE_CEILINGS.items()]
    return measures | {"valid": float(np.mean(valid))}


def _covariate(table: pd.DataFrame, cell: Cell, settings: Settings) -> Measures:
    """Held-out log-likelihood a subject, with and without knowing its sex."""
    roles = column_roles(table) | {"label": None}
    table = table.assign(sex=np.where(table["label"] == 1, "male", "female")).drop(columns="label")
    found = {}
    for name, covariates in (("without", None), ("with", ["sex"])):
        found[name] = pd.concat(
            configure(cell.method, cell.seed, settings)
            .fit(training, **roles, covariates=covariates)
            .log_likelihood(test)
            for training, test in split(table, table["id"] % FOLDS)
        )
    return (
        mean_with_error("without", found["without"])
        | mean_with_error("with", found["with"])
        | mean_with_error("gain", found["with"] - found["without"])
    )


def _share_of_visits(name: str, marked: pd.Series, ids: pd.Series) -> Measures:
    """A share, with a standard error that treats the subject as the independent unit."""
    share = float(marked.mean())
    error = np.linalg.norm((marked - share).groupby(ids).sum()) / len(marked)
    return {name: share, f"{name}_se": float(error)}
