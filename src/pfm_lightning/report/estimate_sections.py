"""The report's mean curves, contrasts and principal components."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import PanelWarning
from pfm_lightning.inference.caveats import why_no_means
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import NOT_CAUSAL, answers
from pfm_lightning.inference.intervals import summarise
from pfm_lightning.inference.knots import schedule
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.io.names import fold
from pfm_lightning.report.estimates import groupings, plot_components, plot_means
from pfm_lightning.report.evidence import Evidence
from pfm_lightning.report.exhibits import MODEL, Cell, Exhibit, Table
from pfm_lightning.report.observed_means import observed_means
from pfm_lightning.report.selection import first_features, typical_times
from pfm_lightning.report.style import time_text

_FEATURES, _GROUPINGS, _MOST_VISITS = 4, 3, 12
_CONTROL = re.compile(
    r"\b(placebo|pbo|control|ctrl|sham|vehicle|untreated|usual|standard|tau|reference|none)\b"
)
_OBSERVED = (
    "Observed is the plain mean of the values seen, with a limit counted at its face value. The "
    "estimate also stands for those who were not seen, and is adjusted for other covariates. "
    "Without a schedule, each row is a window of time."
)


def means(evidence: Evidence) -> Iterator[Exhibit]:
    fitted, schema = evidence.fitted, evidence.fitted.schema
    features = first_features(schema, _FEATURES)
    if why_no_means(fitted) is None:
        with warnings.catch_warnings():
            # That time-varying covariates are held is said in the captions.
            warnings.simplefilter("ignore", PanelWarning)
            exhibits = list(_estimates(evidence, features))
        yield from exhibits
    caption = (
        "The main ways in which subjects' curves differ, with each one's share of the variance "
        "on the model's scale. pfm scores gives every subject's scores."
    )
    yield Exhibit("Principal components", MODEL, caption, plot_components(fitted, features[:2]))


def _estimates(evidence: Evidence, features: list[int]) -> Iterator[Exhibit]:
    fitted, schema = evidence.fitted, evidence.fitted.schema
    compared = list(groupings(fitted).items())[:_GROUPINGS]
    shown: list[tuple[str | None, list[Any]]] = [*compared] or [(None, [])]
    caption = "The population's mean, as if nobody had left the study."
    caption += " The interval widens at times that few visits are near."
    caption += " Other covariates are distributed as in the training data." * bool(
        schema.covariates
    )
    caption += " Time-varying ones are held at their usual first value." * bool(schema.varying)
    for place, (name, _) in enumerate(shown):
        title, text = (f"Mean curves by {name}", "As above.") if place else ("Mean curves", caption)
        yield Exhibit(title, MODEL, text, plot_means(fitted, name, features))
    for place, (name, values) in enumerate(shown if evidence.training else ()):
        table = observed_means(fitted, cast(Panel, evidence.training), name, values, features)
        title = "Observed and estimated means" + f" by {name}" * bool(name)
        yield Exhibit(title, "training subjects", "As above." if place else _OBSERVED, table)
    yield from _contrasts(evidence, compared, features)


def _contrasts(
    evidence: Evidence, compared: list[tuple[str, list[Any]]], features: list[int]
) -> Iterator[Exhibit]:
    fitted, schema, panel = evidence.fitted, evidence.fitted.schema, evidence.cohort
    times = None if panel is None else schedule(panel, _MOST_VISITS)
    times, rows = typical_times(schema, panel) if times is None else times, []
    varying = any(own.name in dict(compared) for own in schema.varying)
    for name, values in compared:
        reference = reference_level(values)
        for value in (own for own in values if own != reference):
            estimand = Estimand(groups_of(schema, name, (value, reference)), times)
            (answer,) = answers(fitted, estimand)
            found = [answer.found]
            if varying:
                average = replace(estimand, summary="average").of(schema, answer.each)
                found.append(summarise(average, 0.95, False))
            cells = np.hstack([[own.estimate, own.lower, own.upper] for own in found]).T
            for a in features:
                texts = ("{:z.3g} ({:z.3g} to {:z.3g})".format(*cell) for cell in cells[a])
                row = f"{name}: {value} − {reference}", schema.features[a], *texts
                rows.append([*map(Cell, row)])
    if rows:
        header = ["Contrast", "Feature", *(f"{schema.time} {time_text(schema, t)}" for t in times)]
        caption = (
            f"Differences in the mean, with 95% intervals that hold one at a time. {NOT_CAUSAL}"
        )
        yield Exhibit("Contrasts", MODEL, caption, Table(header + ["Average"] * varying, rows))


def reference_level(values: list[Any]) -> Any:
    """The one whose name says that it is a control, or else the first."""
    return next((own for own in values if _CONTROL.search(fold(own))), values[0])
