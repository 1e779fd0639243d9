"""Reference charts."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pfm_lightning.arrays import Floats
from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.report import style
from pfm_lightning.report.style import COLOURS, GREY, INK
from pfm_lightning.tasks.centiles import quantiles
from pfm_lightning.tasks.fitted import Fitted

_TIMES, MOST_LEVELS = 60, 8
# Of a panel's height, between two labels.
_LEAST_GAP = 0.04


def plot_centiles(
    fitted: Fitted,
    groups: Sequence[tuple[dict[str, Any], Group]],
    percents: Floats,
    features: Sequence[int],
    cohort: Panel | None = None,
    subject: Panel | None = None,
) -> Figure:
    """A panel for each feature and group, with its members of a `cohort`, or one `subject`."""
    schema, shown = fitted.schema, [0, 1, *(subject.times if subject else ())]
    times = np.linspace(min(shown), max(shown), _TIMES)
    charts = [quantiles(fitted, times, percents / 100, group) for _, group in groups]
    places, columns = style.positions(schema, times), len(groups) if len(groups) > 1 else None
    figure, grid = style.panels(
        len(features) * len(groups),
        columns and min(columns, 4),
        sharey="row" if columns in (2, 3, 4) else False,
    )
    if len(grid) <= 2:
        figure.set_figheight(4.6)
    for axes, (a, k) in zip(grid, product(features, range(len(groups))), strict=True):
        (keys, group), curves = groups[k], charts[k][..., a]
        for percent, curve in zip(percents, curves.T, strict=True):
            axes.plot(places, curve, color=COLOURS[0], lw=1.8 if percent == 50 else 0.8, zorder=3)
        axes.fill_between(places, curves[:, 0], curves[:, -1], color=COLOURS[0], alpha=0.08, lw=0)
        if cohort is not None:
            seen = group.visits(schema, cohort)
            points = style.positions(schema, cohort.times[seen]), cohort.values[seen, a]
            axes.plot(*points, "o", color=GREY, ms=2.2, mew=0, alpha=0.6)
        if subject is not None and (len(groups) == 1 or group.visits(schema, subject).any()):
            seen = ~np.isnan(subject.values[:, a])
            points = style.positions(schema, subject.times[seen]), subject.values[seen, a]
            axes.plot(*points, "o-", color=COLOURS[1], ms=3.5, lw=1, zorder=4)
        drawn = [panel.values[:, a] for panel in (cohort, subject) if panel is not None]
        style.over_time(axes, schema, schema.features[a], *(c[..., a] for c in charts), *drawn)
        style.title(axes, ", ".join(style.named(*key) for key in keys.items()))
    for axes, (a, k) in zip(grid, product(features, range(len(groups))), strict=True):
        _label_ends(axes, places[-1], charts[k][-1, :, a], percents)
    legend: style.Legend = [(Line2D([], [], color=COLOURS[0]), "centiles")]
    if cohort is not None:
        legend.append((Line2D([], [], color=GREY, marker="o", ms=3, lw=0), "visits"))
    if subject is not None:
        line = Line2D([], [], color=COLOURS[1], marker="o", ms=3.5, lw=1)
        legend.append((line, style.named(schema.subject, subject.ids[0])))
    return style.finish(figure, legend)


def _label_ends(axes: Axes, place: float, ends: Floats, percents: Floats) -> None:
    """The outer centiles and the median first, and then those that there is room for."""
    scale, taken = axes.yaxis.get_transform(), np.zeros(0)
    heights = scale.transform(ends) / np.ptp(scale.transform(axes.get_ylim()))
    for k in np.argsort(np.where(percents == 50, -50, -np.abs(percents - 50)), kind="stable"):
        if (np.abs(taken - heights[k]) > _LEAST_GAP).all():
            taken, text = np.append(taken, heights[k]), f" {percents[k]:g}"
            axes.text(place, ends[k], text, fontsize=7.5, va="center", color=INK)
