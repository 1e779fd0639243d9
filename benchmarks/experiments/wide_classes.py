"""In-hospital death from 48 hours of intensive care, on the published splits."""

import warnings
from collections.abc import Iterator, Sequence
from time import process_time
from typing import Any
from unittest import mock

import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.harness.cohorts import read_file
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.methods.panel_flow import configure
from pfm_lightning import PanelFlow
from pfm_lightning.estimator import fitted_of
from pfm_lightning.fit import recipe
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.tasks.classification import stack_of

NAME = "intensive-care-death"
SPLITS, SIZES = [f"split{k}" for k in range(1, 6)], ("all", "500")
_LABEL, _COVARIATES = "In-hospital_death", ["Age", "Gender", "ICUType"]


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    (split, size), folder = cell.data.split(), settings.cohorts
    table = read_file(folder / "physionet2012.csv.gz").drop(columns="MechVent")
    features = [*table.columns.drop(["subject", "hour"])]
    outcomes = read_file(folder / "physionet2012_outcomes.csv").set_index("subject")
    table = table.dropna(subset=features, how="all")
    # Twelve patients lack their sex, and a small training set may have none of them.
    table = table.merge(read_file(folder / "physionet2012_static.csv").fillna({"Gender": 1}))
    table = table.assign(died=table["subject"].map(outcomes[_LABEL]))
    training, test = (outcomes[outcomes[split] == part] for part in ("train", "test"))
    if size != "all":
        training = training.sample(200 if settings.tiny else int(size), random_state=cell.seed)
    training, test = (table[table["subject"].isin(part.index)] for part in (training, test))
    # As for the published models, every value is taken as real, even a temperature of -17.8.
    domains = {name: {"positive": bool(table[name].min() > 0)} for name in features}
    data = {"categorical": ["ICUType"], "domains": domains}
    # The flow of forecasts has no part in the classes.
    options = {"forecast": {"max_steps": 0}, "data": data}
    model, found = configure(cell.method, cell.seed, settings, **options), {}

    def timed(name: str, compute: Any, *arguments: Any) -> Any:
        started = process_time()
        result = compute(*arguments)
        found[name] = process_time() - started
        return result

    calibrate = recipe.calibrate_classes
    with warnings.catch_warnings(action="ignore"):
        with mock.patch.object(
            recipe, "calibrate_classes", lambda *a: timed("classifier", calibrate, *a)
        ):
            timed("fit", model.fit, training, "subject", "hour", features, "died", _COVARIATES)
        chances = {"stacked": timed("classify", model.predict_proba, test)[1]}
        chances["bayes"] = model.predict_proba(test, "bayes")[1]
        known, new = (_summaries(model, part) for part in (training, test))
    peer = HistGradientBoostingClassifier(
        learning_rate=0.05,
        max_iter=300,
        max_depth=6,
        max_features=0.2,
        l2_regularization=20,
        early_stopping=False,
        random_state=cell.seed,
    )
    timed("boosting", peer.fit, known, outcomes[_LABEL][known.index])
    chances["boosting"] = pd.Series(peer.predict_proba(new)[:, 1], new.index)
    for name, each in chances.items():
        died = outcomes[_LABEL][each.index]
        found[f"{name}_auc"] = roc_auc_score(died, each)
        found[f"{name}_precision"] = average_precision_score(died, each)
        found[f"{name}_brier"] = float(((each - died) ** 2).mean())
        found[f"{name}_expected"] = float(each.sum() / died.sum())
    yield found | {"subjects": len(known)}


def _summaries(model: PanelFlow, table: pd.DataFrame) -> pd.DataFrame:
    """Those that the model's own classifier reads."""
    fitted = fitted_of(model)
    panel = read_visits(table, fitted.schema)
    return pd.DataFrame(stack_of(fitted).summaries.of(fitted.schema, panel), panel.ids)
