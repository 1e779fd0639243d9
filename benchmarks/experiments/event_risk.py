"""Cross-validated risks of any event, from landmarks."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from benchmarks.harness.cohorts import split
from benchmarks.harness.event_cohorts import EVENT_COHORTS
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.landmark_cox import StackedCox
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelWarning
from pfm_lightning.checks.incidence import risk_scores

NAME = "event-risk"
FOLDS = 5


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    cohort = EVENT_COHORTS[cell.data]
    table = cohort.load(settings.cohorts)
    table["event"] = 1 * (table["event"] > 0)
    folds = list(split(table, table["id"] % FOLDS))
    measures: Measures = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        models = [_fit(cell, training, settings) for training, _ in folds]
        for place, (landmark, horizon) in enumerate(cohort.windows):
            pairs = zip(models, folds, strict=True)
            risks = pd.concat(
                m(test[test["end"] > landmark], landmark, horizon) for m, (_, test) in pairs
            )
            ends = (
                table.groupby("id")[["time", "end", "event"]].min().loc[risks.index].to_numpy(float)
            )
            auc, _, brier = risk_scores(risks.to_numpy(), ends, 1, horizon).values()
            events = int(((ends[:, 1] <= horizon) & (ends[:, 2] > 0)).sum())
            found = {"auc": auc, "brier": brier, "at_risk": len(ends), "events": events}
            measures |= {f"{name}_{place}": value for name, value in found.items()}
    yield measures


def _fit(
    cell: Cell, table: pd.DataFrame, settings: Settings
) -> Callable[[pd.DataFrame, float, float], pd.Series]:
    cohort = EVENT_COHORTS[cell.data]
    if cell.method == "cox":
        return StackedCox(cohort, table).risks
    model = configure(cell.method, cell.seed, settings).fit(table, **cohort.roles)
    return lambda test, landmark, horizon: model.risk(test, landmark, [horizon]).set_index("id")[
        "risk"
    ]
