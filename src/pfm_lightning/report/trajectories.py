"""Figures of subjects' records: observed, synthetic, completed, and by trajectory class."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.counterparts import counterparts
from pfm_lightning.checks.subsets import subsample
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import visit_windows
from pfm_lightning.data.schema import Schema
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.completion import band_edges, complete
from pfm_lightning.tasks.fitted import Fitted

CLASS_TIMES = np.linspace(0, 1, 32)
_OBSERVED_VISITS, _PAIRED_VISITS = 700, 300
_COMPLETION_TIMES, _COMPLETION_DRAWS = 36, 400
_MOST_VISITS, _FEWEST_VALUES = 14, 5
_JITTER = 0.08


def _draw_records(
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
    classes, labels = largest_classes(fitted), shown.labels * bool(schema.classes)
    kinds = [(~np.isin(labels, classes), "other or unknown class", GREY, LINE_STYLES[0])] + [
        (labels == label, class_text(schema, label), COLOURS[k], LINE_STYLES[k])
        for k, label in enumerate(classes)
    ]
    kinds = [kind for kind in kinds if kind[0].any()]
    figure, grid = style.panels(len(features))
    for axes, feature in zip(grid, features, strict=True):
        for members, _, colour, dashes in kinds:
            group = shown.select(np.flatnonzero(members))
            _draw_records(axes, schema, group, feature, colour, dashes)
        style.over_time(axes, schema, schema.features[feature], shown.values[:, feature])
    legend = [(Line2D([], [], color=c, linestyle=d), text) for _, text, c, d in kinds if text]
    return style.finish(figure, legend, style.share_shown(shown, panel))


def plot_synthetic(fitted: Fitted, panel: Panel, features: Sequence[int], seed: int) -> Figure:
    """Real subjects beside synthetic ones with the same visit times, on the same axes."""
    schema, real = fitted.schema, subsample(panel, _PAIRED_VISITS, seed)
    sides = {"Real": real, "Synthetic": counterparts(fitted, real, 1, seed)}
    figure, grid = style.panels(2 * len(features), 2 if len(features) % 2 else 4)
    for feature, *pair in zip(features, grid[::2], grid[1::2], strict=True):
        values = [side.values[:, feature] for side in sides.values()]
        pair[1].sharey(pair[0])
        for axes, (name, side), colour in zip(pair, sides.items(), (INK, COLOURS[0]), strict=True):
            _draw_records(axes, schema, side, feature, colour)
            style.title(axes, name)
        for axes in pair:
            style.over_time(axes, schema, schema.features[feature], *values)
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
    draws = complete(fitted, subject, targets, _COMPLETION_DRAWS, True, seed, reuse_visits=False)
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
        style.over_time(axes, schema, schema.features[a], wide[..., a], subject.values[:, a])
    legend = list(zip(handles, ("measured", "median", "50% band", "90% band"), strict=True))
    heading = f"{style.shortened(schema.subject)} {style.shortened(subject.ids[0])}"
    return style.finish(figure, legend, heading)


def plot_classes(
    schema: Schema,
    panel: Panel,
    probabilities: Floats,
    means: Floats,
    shares: Floats,
    features: Sequence[int],
) -> Figure:
    """Each class's `means` [C, T, p] at `CLASS_TIMES`, its likeliest members and their means."""
    panel = replace(panel, labels=probabilities.argmax(1))
    shown, legend = subsample(panel, _OBSERVED_VISITS, 0), []
    figure, grid = style.panels(len(features))
    for place, share in enumerate(shares):
        colour, dashes = COLOURS[place % len(COLOURS)], LINE_STYLES[place // len(COLOURS)]
        members = shown.select(np.flatnonzero(shown.labels == place))
        for axes, a in zip(grid, features, strict=True):
            if len(members):
                _draw_records(axes, schema, members, a, colour, opacity=0.18)
            curve = style.positions(schema, CLASS_TIMES), means[place, :, a]
            (line,) = axes.plot(*curve, dashes, color=colour, lw=2.2, zorder=4)
            times, observed = _observed(panel, probabilities[:, place], a)
            seen = style.positions(schema, times), observed
            axes.plot(*seen, "o", color=colour, mec="white", ms=5.5, zorder=5)
        legend.append((line, f"class {place + 1}, {share:.0%}"))
    for axes, a in zip(grid, features, strict=True):
        style.over_time(axes, schema, schema.features[a], shown.values[:, a])
    legend.append((Line2D([], [], color=INK, marker="o", ms=5, lw=0), "observed means"))
    return style.finish(figure, legend, "Classes describe the curves, and need not be real groups")


def _observed(panel: Panel, probabilities: Floats, feature: int) -> tuple[Floats, Floats]:
    """Mean times and values at each visit or in each window, weighted by the `probabilities`."""
    windows, values = visit_windows(panel, _MOST_VISITS)[1], panel.values[:, feature]
    seen = ~np.isnan(values) & (windows >= 0)
    weights = probabilities[panel.owners]
    counts, *sums = (
        np.bincount(windows[seen], (weights * x)[seen]) for x in (1, panel.times, values)
    )
    times, means = np.array(sums)[:, counts >= _FEWEST_VALUES] / counts[counts >= _FEWEST_VALUES]
    return times, means
