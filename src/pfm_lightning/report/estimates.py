"""Figures of mean curves, contrasts and principal components."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pfm_lightning.data.groups import Group
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.estimates import estimate
from pfm_lightning.inference.intervals import Estimates
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.report import style
from pfm_lightning.report.selection import largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks import components
from pfm_lightning.tasks.fitted import Fitted

TIMES = np.linspace(0, 1, 21)
MOST_GROUPS, _SHOWN_COMPONENTS = 4, 3


def groupings(fitted: Fitted) -> dict[str, list[Any]]:
    """The label, and the covariates that have two to four values, with those values."""
    schema, found = fitted.schema, {}
    if schema.label is not None:
        found[schema.label] = [schema.classes[label] for label in largest_classes(fitted)]
    for covariate in (*schema.covariates, *schema.varying):
        values = covariate.decode(covariate.common_values).tolist()
        if 2 <= len(values) <= MOST_GROUPS:
            found[covariate.name] = values
    return found


def plot_estimates(
    schema: Schema, curves: Mapping[str, Estimates], features: Sequence[int], differences: bool
) -> Figure:
    """Curves at `TIMES`, by caption, with their 95% intervals. `differences` get a line at zero."""
    (figure, grid), places = style.panels(len(features)), style.positions(schema, TIMES)
    for axes, a in zip(grid, features, strict=True):
        legend: list[tuple[Artist, str]] = []
        for (caption, curve), colour, dashes in zip(
            curves.items(), COLOURS, LINE_STYLES, strict=False
        ):
            legend.append(
                (axes.plot(places, curve.estimate[:, a], dashes, color=colour)[0], caption)
            )
            ends = curve.lower[:, a], curve.upper[:, a]
            axes.fill_between(places, *ends, color=colour, alpha=0.2, lw=0)
        if differences:
            axes.axhline(0, color=INK, lw=0.8)
        style.time_axis(axes.xaxis, schema)
        style.value_axis(axes, "y", schema.features[a], "linear")
    shade = Patch(color=GREY if len(curves) > 1 else COLOURS[0], alpha=0.2, lw=0)
    return style.finish(figure, [*legend, (shade, "95% confidence interval")])


def plot_components(fitted: Fitted, features: Sequence[int]) -> Figure:
    """The typical curve, and those of subjects two standard deviations along each component."""
    schema, found = fitted.schema, components.components(fitted)
    count = min(len(found.shares), _SHOWN_COMPONENTS)
    places = style.positions(schema, components.TIMES)
    figure, grid = style.panels(count * len(features), count, sharey="row")
    styles = {0: (INK, "-"), 2: (COLOURS[0], "--"), -2: (COLOURS[1], ":")}
    for axes, (a, k) in zip(grid, product(features, range(count)), strict=True):
        legend: list[tuple[Artist, str]] = []
        for score, (colour, dashes) in styles.items():
            curve = fitted.observation.decode(found.mean + score * found.loadings[..., k], False)
            line = axes.plot(places, curve[:, a], dashes, color=colour)[0]
            legend.append((line, f"score {score:+d}" if score else "score 0"))
        if a == features[0]:
            style.title(axes, f"Component {k + 1}: {found.shares[k]:.1%}")
        style.time_axis(axes.xaxis, schema)
        style.value_axis(axes, "y", "" if k else schema.features[a], "linear")
    return style.finish(figure, legend)


def plot_means(fitted: Fitted, by: str | None, features: Sequence[int]) -> Figure:
    """The mean curve overall, or for each value of one of the `groupings`."""
    groups = {"mean": Group({})}
    if by is not None:
        values = groupings(fitted)[by]
        captions = (f"{style.shortened(by, 16)}: {style.shortened(value, 16)}" for value in values)
        groups = dict(zip(captions, groups_of(fitted.schema, by, values), strict=True))
    curves = {caption: estimate(fitted, [group], TIMES) for caption, group in groups.items()}
    return plot_estimates(fitted.schema, curves, features, differences=False)
