"""Figures of subjects' records: observed, synthetic and completed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.subsets import relative_cost, subsample
from pfm_lightning.evaluation.synthetic import counterparts
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes, members
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.completion import band_edges, complete
from pfm_lightning.tasks.fitted import Fitted

_OBSERVED_VISITS = 700
_PAIRED_VISITS = 300
_COMPLETION_TIMES = 36
_COMPLETION_DRAWS = 1000
_JITTER = 0.08


def draw_records(
    axes: Axes,
    schema: Schema,
    panel: Panel,
    feature: int,
    colour: str,
    dashes: str = "-",
    opacity: float = 0.5,
) -> None:
    panel = panel.keep_visits(~np.isnan(panel.values[:, feature]))
    points = np.column_stack([style.positions(schema, panel.times), panel.values[:, feature]])
    if schema.domains[feature].graded and len(points):
        # Or subjects with the same levels would hide each other.
        step = np.diff(np.unique(points[:, 1])).min(initial=1)
        points[:, 1] += (
            step * np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(panel))[panel.owners]
        )
    lines = [line for line in np.split(points, panel.offsets[1:-1]) if len(line) > 1]
    axes.add_collection(
        LineCollection(lines, colors=colour, linestyles=dashes, linewidths=0.7, alpha=opacity)
    )
    axes.plot(*points.T, ".", color=colour, markersize=2.5, alpha=1.2 * opacity)


def plot_trajectories(fitted: Fitted, panel: Panel, features: Sequence[int]) -> Figure:
    """Observed subjects, one line each."""
    schema, shown = fitted.schema, subsample(panel, _OBSERVED_VISITS, 0)
    classes = largest_classes(fitted)
    groups = [
        (members(fitted, shown, label), class_text(schema, label), COLOURS[k], LINE_STYLES[k])
        for k, label in enumerate(classes)
    ]
    if schema.classes:
        others = shown.select(np.flatnonzero(~np.isin(shown.labels, classes)))
        groups.insert(0, (others, "other or unknown class", GREY, "-"))
    groups = [group for group in groups if len(group[0])]
    figure, grid = style.panels(len(features))
    for axes, feature in zip(grid, features, strict=True):
        for group, _, colour, dashes in groups:
            draw_records(axes, schema, group, feature, colour, dashes)
        style.time_axis(axes.xaxis, schema)
        scale = style.scale_for(shown.values[:, feature])
        style.value_axis(axes, "y", schema.features[feature], scale)
    legend = [(Line2D([], [], color=c, linestyle=d), text) for _, text, c, d in groups if text]
    return style.finish(figure, legend, style.share_shown(shown, panel))


def plot_synthetic(fitted: Fitted, panel: Panel, features: Sequence[int], seed: int) -> Figure:
    """Real subjects beside synthetic ones with the same visit times, on the same axes."""
    schema, real = fitted.schema, subsample(panel, _PAIRED_VISITS, seed)
    sides = {"Real": real, "Synthetic": counterparts(fitted, real, 1, seed)}
    figure, grid = style.panels(2 * len(features), 2 if len(features) % 2 else 4)
    for feature, *pair in zip(features, grid[::2], grid[1::2], strict=True):
        scale = style.scale_for(*(side.values[:, feature] for side in sides.values()))
        pair[1].sharey(pair[0])
        for axes, (name, side), colour in zip(pair, sides.items(), (INK, COLOURS[0]), strict=True):
            draw_records(axes, schema, side, feature, colour)
            style.title(axes, name)
            style.time_axis(axes.xaxis, schema)
        for axes in pair:
            style.value_axis(axes, "y", schema.features[feature], scale)
    return style.finish(figure, heading=style.share_shown(real, panel))


def plot_completion(fitted: Fitted, subject: Panel, features: Sequence[int], seed: int) -> Figure:
    """The bands of a further measurement of the one `subject`, given its visits."""
    schema = fitted.schema
    times = np.linspace(
        subject.times.min(initial=0), subject.times.max(initial=1), _COMPLETION_TIMES
    )
    if len(subject.times) <= _COMPLETION_TIMES:
        # Bands narrow sharply at a visit, which an even grid would miss.
        times = np.union1d(times, subject.times)
    subject = replace(subject, labels=np.full(1, -1))
    targets = subject.all_at(times)
    count = max(200, int(_COMPLETION_DRAWS / relative_cost(fitted)))
    draws = complete(fitted, subject, targets, count, True, seed, reuse_visits=False)
    wide, narrow = band_edges(draws, 0.9), band_edges(draws, 0.5)
    grid_times, visit_times = (style.positions(schema, part) for part in (times, subject.times))
    figure, grid = style.panels(len(features))
    for axes, a in zip(grid, features, strict=True):
        handles: list[Artist] = [
            *axes.plot(visit_times, subject.values[:, a], "o", color=INK, markersize=4, zorder=3),
            *axes.plot(grid_times, wide[1, :, a], color=COLOURS[0]),
            *(
                axes.fill_between(grid_times, *band[::2, :, a], color=COLOURS[0], alpha=alpha, lw=0)
                for band, alpha in ((narrow, 0.35), (wide, 0.17))
            ),
        ]
        style.time_axis(axes.xaxis, schema)
        scale = style.scale_for(wide[..., a], subject.values[:, a])
        style.value_axis(axes, "y", schema.features[a], scale)
    legend = list(zip(handles, ("measured", "median", "50% band", "90% band"), strict=True))
    heading = f"{style.shortened(schema.subject)} {style.shortened(subject.ids[0])}"
    return style.finish(figure, legend, heading)
