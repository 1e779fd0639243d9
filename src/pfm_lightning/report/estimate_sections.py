"""The report's mean curves, contrasts and principal components."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import PanelWarning
from pfm_lightning.inference.estimates import NOT_CAUSAL, estimate, groups_of
from pfm_lightning.report.estimates import groupings, plot_components, plot_means
from pfm_lightning.report.evidence import Evidence
from pfm_lightning.report.exhibits import MODEL, Cell, Exhibit, Table
from pfm_lightning.report.observed_means import observed_means
from pfm_lightning.report.selection import first_features, typical_times
from pfm_lightning.report.style import time_text

_FEATURES, _GROUPINGS = 4, 3
_OBSERVED = (
    "Observed is the plain mean of the values seen, with a limit counted at its face value. The "
    "estimate also stands for those who were not seen, and is adjusted for other covariates. "
    "Without a schedule, each row is a window of time."
)


def means(evidence: Evidence) -> Iterator[Exhibit]:
    fitted, schema = evidence.fitted, evidence.fitted.schema
    features = first_features(schema, _FEATURES)
    if fitted.parameter_error is not None:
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
    times, rows = typical_times(schema, evidence.cohort), []
    for name, values in compared:
        for value in values[1:]:
            found = estimate(fitted, groups_of(schema, name, (value, values[0])), times)
            parts = found.estimate.T, found.lower.T, found.upper.T
            for a in features:
                cells = zip(*(part[a] for part in parts), strict=True)
                texts = ("{:z.3g} ({:z.3g} to {:z.3g})".format(*cell) for cell in cells)
                row = f"{name}: {value} − {values[0]}", schema.features[a], *texts
                rows.append([*map(Cell, row)])
    if rows:
        header = ["Contrast", "Feature", *(f"{schema.time} {time_text(schema, t)}" for t in times)]
        caption = (
            f"Differences in the mean, with 95% intervals that hold one at a time. {NOT_CAUSAL}"
        )
        yield Exhibit("Contrasts", MODEL, caption, Table(header, rows))
