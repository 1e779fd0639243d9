"""Plots of a fitted `PanelFlow`, in the user's names and units, and its HTML report.

Each plot is a matplotlib `Figure` that pyplot does not know of: call its `savefig`, or show it in
a notebook after `%matplotlib inline`. `features` is one name or several, by default the first ones.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.calibration import hide_and_predict
from pfm_lightning.checks.subsets import subsample
from pfm_lightning.checks.verdict import THOROUGH
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.estimator import Folder, PanelFlow, Table, fitted_of
from pfm_lightning.forecast.model.wide import refuse_independent
from pfm_lightning.inference.estimates import estimate
from pfm_lightning.inference.tables import Request
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.categories import find_level
from pfm_lightning.io.names import listing, matches
from pfm_lightning.report import (
    covariates,
    distributions,
    estimates,
    events,
    scores,
    selection,
    time_pairs,
)
from pfm_lightning.report.centiles import MOST_LEVELS, plot_centiles
from pfm_lightning.report.style import named, shortened
from pfm_lightning.report.trajectories import (
    CLASS_TIMES,
    plot_classes,
    plot_completion,
    plot_synthetic,
    plot_trajectories,
)
from pfm_lightning.report.trial import plot_forest, plot_tipping_point
from pfm_lightning.runs.run_report import report_on_tables, rewrite_report
from pfm_lightning.tasks.centiles import CENTILES, charted_groups, group_of, read_centiles
from pfm_lightning.tasks.classification import stacked_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.risk_tables import hazard_of
from pfm_lightning.tasks.tables import known_schema, whole_number
from pfm_lightning.trajectories import classes

__all__ = [
    "calibration",
    "centiles",
    "completion",
    "components",
    "contrast",
    "correlation",
    "densities",
    "effects",
    "fans",
    "forest",
    "importance",
    "mean",
    "report",
    "risk",
    "roc",
    "survival",
    "synthetic",
    "tipping_point",
    "trajectories",
    "trajectory_classes",
    "transport",
    "visit_design",
]

_Features = str | Sequence[str] | None
_MOST_TIMES = 6


def _fitted(model: PanelFlow) -> Fitted:
    if not isinstance(model, PanelFlow):
        raise InputError("A plot takes a fitted PanelFlow. Read a folder with PanelFlow.load.")
    return fitted_of(model)


def _read(model: PanelFlow, visits: Table, outcomes: bool = False) -> Panel:
    return read_visits(visits, _fitted(model).schema, outcomes=outcomes)


def _features(
    model: PanelFlow, names: _Features, count: int = selection.MOST_FEATURES
) -> list[int]:
    return selection.named_features(_fitted(model).schema, names, count)


def _one_or_two(model: PanelFlow, names: _Features) -> list[int]:
    features = _features(model, names, 2)
    if len(features) > 2:
        raise InputError(f"This plot shows one feature or two, not {len(features)}. Name fewer.")
    return features


def _times(model: PanelFlow, times: Any, most: int) -> Floats:
    schema = _fitted(model).schema
    stamps = read_time_list(times, schema)
    if len(stamps) > most:
        raise InputError(f"{len(stamps):,} times are too many for this plot. Give at most {most}.")
    return schema.axis.to_model(stamps)


def _one_subject(model: PanelFlow, visits: Table, subject: Any, use_label: bool = False) -> Panel:
    panel = read_visits(visits, known_schema(_fitted(model).schema, use_label))
    if (place := find_level(subject, panel.ids.tolist())) < 0:
        raise InputError(
            f"The table has no subject '{subject}'. Give an id such as {panel.ids[0]}."
        )
    return panel.select(np.array([place]))


def trajectories(model: PanelFlow, visits: Table, features: _Features = None) -> Figure:
    """Observed subjects, one line each. Of a large table, a random part."""
    return plot_trajectories(_fitted(model), _read(model, visits), _features(model, features))


def visit_design(model: PanelFlow, visits: Table) -> Figure:
    """How many subjects were seen at each time, and at each pair of times."""
    return time_pairs.plot_visit_design(_fitted(model).schema, _read(model, visits))


def fans(model: PanelFlow, visits: Table | None = None, features: _Features = None) -> Figure:
    """The model's quantiles over time, class by class, with `visits` as dots."""
    panel = None if visits is None else _read(model, visits)
    return distributions.plot_fans(_fitted(model), panel, _features(model, features))


def centiles(
    model: PanelFlow,
    visits: Table | None = None,
    subject: Any = None,
    features: _Features = None,
    *,
    centiles: Sequence[float] = CENTILES,
    covariates: Mapping[str, Any] | None = None,
    label: Any = None,
    by: str | None = None,
) -> Figure:
    """`PanelFlow.centiles` as a chart, with `visits` as dots, or those of one `subject` as a line.

    Unless `covariates`, `label` or `by` is given, a subject's chart is that of its own.
    """
    fitted, cohort, one = _fitted(model), None, None
    groups = charted_groups(fitted, covariates, label, by)
    if len(groups) > MOST_LEVELS:
        raise InputError(f"'{by}' has over {MOST_LEVELS} levels. Choose one with covariates.")
    if subject is None:
        cohort = None if visits is None else subsample(_read(model, visits), 3000, 0)
    elif visits is None:
        raise InputError("To draw a subject on the chart, give the table of its visits too.")
    else:
        one = _one_subject(model, visits, subject, use_label=True)
        if covariates is label is by is None:
            groups = [group_of(fitted.schema, one)]
    chosen = _features(model, features, 4)
    return plot_centiles(fitted, groups, read_centiles(centiles), chosen, cohort, one)


def mean(model: PanelFlow, by: str | None = None, features: _Features = None) -> Figure:
    """Mean curves with 95% intervals: overall, or `by` the label or a covariate with few values."""
    options = list(estimates.groupings(_fitted(model)))
    if by is not None and not matches(by, options):
        raise InputError(
            f"'{by}' is not the label or a covariate with 2 to {estimates.MOST_GROUPS} values. "
            f"Choose from: {listing(options)}."
        )
    by = by and options[matches(by, options)[0]]
    return estimates.plot_means(_fitted(model), by, _features(model, features))


def contrast(
    model: PanelFlow,
    name: str,
    first: Any,
    second: Any,
    features: _Features = None,
    since: Any = None,
) -> Figure:
    """`PanelFlow.contrast` over the whole time range, with 95% intervals."""
    fitted, start = _fitted(model), None if since is None else _times(model, since, 1)[0]
    curve = estimate(
        fitted, groups_of(fitted.schema, name, (first, second)), estimates.TIMES, start
    )
    caption = f"{named(name, first)} − {shortened(second, 16)}"
    return estimates.plot_estimates(
        fitted.schema, {caption: curve}, _features(model, features), True
    )


def effects(model: PanelFlow, features: _Features = None, level: float = 0.95) -> Figure:
    """A forest plot of `PanelFlow.effects`."""
    fitted, places = _fitted(model), _features(model, features, covariates.MOST_PANELS)
    names = [fitted.schema.features[a] for a in places]
    return covariates.plot_effects(fitted, model.effects(level=level), names, level)


def forest(
    model: PanelFlow,
    name: str,
    first: Any,
    second: Any,
    times: Any,
    by: str | Sequence[str] | None = None,
    features: _Features = None,
    *,
    since: Any = None,
    summary: str | None = None,
    scale: str = "difference",
) -> Figure:
    """`PanelFlow.contrast` at one time or as a `summary`, overall and in subgroups.

    `by` is one categorical covariate or several; by default all, and the label.
    """
    request = Request(times, since, by=by, summary=summary, scale=scale)
    chosen = None if features is None else _features(model, features)
    return plot_forest(_fitted(model), name, (first, second), request, chosen)


def tipping_point(result: pd.DataFrame) -> Figure:
    """A `result` of `PanelFlow.sensitivity` over its deltas, and where its interval reaches 0."""
    return plot_tipping_point(result)


def components(model: PanelFlow, features: _Features = None) -> Figure:
    """The leading principal components of the curves, with their shares of the variance."""
    return estimates.plot_components(_fitted(model), _features(model, features, 4))


def trajectory_classes(
    found: classes.TrajectoryClasses, visits: Table, features: _Features = None
) -> Figure:
    """Each class's mean curve, over the subjects of `visits` and their observed means."""
    if not isinstance(found, classes.TrajectoryClasses):
        raise InputError("This plot takes the result of PanelFlow.trajectory_classes.")
    schema, panel = classes.model_of(found).schema, classes.read(classes.model_of(found), visits)
    chosen = selection.named_features(schema, features, 4)
    arrays = classes.probabilities_of(found, panel), classes.means_of(found, CLASS_TIMES)
    return plot_classes(schema, panel, *arrays, found.shares.to_numpy(), chosen)


def densities(model: PanelFlow, times: Any = None, features: _Features = None) -> Figure:
    """The panel density of one feature or two at `times`, class beside class."""
    fitted = _fitted(model)
    if times is None:
        chosen = selection.typical_times(fitted.schema, None)
    else:
        chosen = _times(model, times, _MOST_TIMES)
    if len(shown := _one_or_two(model, features)) > 1:
        refuse_independent(fitted.record, "joint density of several features")
    return distributions.plot_densities(fitted, chosen, shown)


def transport(
    model: PanelFlow, time: Any = None, features: _Features = None, label: Any = None
) -> Figure:
    """How Gaussian noise becomes one feature or two; by default mid-range, in the largest class."""
    fitted = _fitted(model)
    when = 0.5 if time is None else _times(model, time, 1)[0]
    largest = selection.largest_classes(fitted, 1)[0]
    index = largest if label is None else fitted.schema.class_index(label)
    return distributions.plot_transport(fitted, when, _one_or_two(model, features), index)


def synthetic(model: PanelFlow, visits: Table, features: _Features = None, seed: int = 0) -> Figure:
    """Real subjects beside synthetic ones with the same visit times, classes and covariates."""
    panel, seed = _read(model, visits, outcomes=True), whole_number("seed", seed, 0)
    refuse_independent(_fitted(model).record, "synthetic subjects")
    return plot_synthetic(_fitted(model), panel, _features(model, features, 4), seed)


def completion(
    model: PanelFlow, visits: Table, subject: Any, features: _Features = None, seed: int = 0
) -> Figure:
    """One `subject` of `visits`, with its 50% and 90% bands over the whole time range."""
    chosen, seed = _one_subject(model, visits, subject), whole_number("seed", seed, 0)
    return plot_completion(_fitted(model), chosen, _features(model, features), seed)


def correlation(model: PanelFlow, features: _Features = None) -> Figure:
    """The latent correlation between two visits of a subject, for every pair of times."""
    return time_pairs.plot_correlation(_fitted(model), _features(model, features))


def calibration(model: PanelFlow, visits: Table, seed: int = 0) -> Figure:
    """How often bands hold hidden visits. Give subjects that the model has not seen."""
    panel, seed = _read(model, visits), whole_number("seed", seed, 0)
    found = hide_and_predict(_fitted(model), panel, THOROUGH.budget, seed)
    if found is None:
        raise InputError("No visit can be hidden and predicted. Give subjects with two or more.")
    return scores.plot_calibration(found.ranks)


def roc(model: PanelFlow, visits: Table) -> Figure:
    """Each class against the rest. Give subjects that the model has not seen."""
    fitted, panel = _fitted(model), _read(model, visits)
    if not fitted.schema.classes:
        raise InputError("This model has no classes. For a ROC curve, fit it with a label column.")
    panel = panel.select(np.flatnonzero(panel.labels >= 0))
    if not scores.scored_classes(fitted, panel.labels):
        raise InputError(f"A ROC curve needs two classes in '{fitted.schema.label}'. Add them.")
    return scores.plot_roc(fitted, stacked_probabilities(fitted, panel, None), panel.labels)


def importance(model: PanelFlow, visits: Table, level: float = 0.95) -> Figure:
    """`PanelFlow.importance`, for up to 30 terms. Give subjects that the model has not seen."""
    return scores.plot_importance(
        str(_fitted(model).schema.label), model.importance(visits, level), level
    )


def survival(model: PanelFlow, visits: Table, seed: int = 0) -> Figure:
    """Kaplan-Meier curves, and each kind's cumulative incidence, of real and synthetic subjects."""
    hazard_of(fitted := _fitted(model))
    if (panel := _read(model, visits, outcomes=True)).outcomes is None:
        raise InputError(
            f"This plot needs '{fitted.schema.event_time}' and '{fitted.schema.event}'."
        )
    return events.plot_incidence(fitted, panel, whole_number("seed", seed, 0))


def risk(model: PanelFlow, visits: Table, subject: Any, feature: str | None = None) -> Figure:
    """One `subject`'s risks from up to four of its visits, beside its values of one `feature`."""
    hazard_of(fitted := _fitted(model))
    return events.plot_risk(
        fitted, _one_subject(model, visits, subject), _features(model, feature)[0]
    )


def report(
    model: PanelFlow | Folder,
    path: str | os.PathLike[str],
    training: Table | None = None,
    test: Table | None = None,
) -> None:
    """Write the HTML report to `path`.

    Args:
        model: A fitted model, or a run folder, which also knows its validation subjects.
        path: The HTML file.
        training: The table that the model was fitted on. A run folder finds it by itself.
        test: Subjects that the model has not seen, for the held-out figures.
    """
    if isinstance(model, PanelFlow):
        report_on_tables(_fitted(model), path, training, test, 0)
    else:
        rewrite_report(model, path, training, test, 0, {})
