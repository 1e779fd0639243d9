"""The figure of trajectory classes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.subsets import subsample
from pfm_lightning.report import style
from pfm_lightning.report.style import COLOURS, INK, LINE_STYLES
from pfm_lightning.report.trajectories import draw_records

TIMES = np.linspace(0, 1, 32)
_SHOWN_VISITS, _WINDOWS, _FEWEST_VALUES = 900, 14, 5


def plot_classes(
    schema: Schema,
    panel: Panel,
    probabilities: Floats,
    means: Floats,
    shares: Floats,
    features: Sequence[int],
) -> Figure:
    """Each class's `means` [C, T, p] at `TIMES`, over its likeliest members and their means."""
    panel = replace(panel, labels=probabilities.argmax(1))
    shown, legend = subsample(panel, _SHOWN_VISITS, 0), []
    figure, grid = style.panels(len(features))
    for place, share in enumerate(shares):
        colour, dashes = COLOURS[place % len(COLOURS)], LINE_STYLES[place // len(COLOURS)]
        members = shown.select(np.flatnonzero(shown.labels == place))
        for axes, a in zip(grid, features, strict=True):
            if len(members):
                draw_records(axes, schema, members, a, colour, opacity=0.18)
            curve = style.positions(schema, TIMES), means[place, :, a]
            (line,) = axes.plot(*curve, dashes, color=colour, lw=2.2, zorder=4)
            times, observed = _observed(panel, probabilities[:, place], a)
            seen = style.positions(schema, times), observed
            axes.plot(*seen, "o", color=colour, mec="white", ms=5.5, zorder=5)
        legend.append((line, f"class {place + 1}, {share:.0%}"))
    for axes, a in zip(grid, features, strict=True):
        style.time_axis(axes.xaxis, schema)
        style.value_axis(axes, "y", schema.features[a], style.scale_for(shown.values[:, a]))
    legend.append((Line2D([], [], color=INK, marker="o", ms=5, lw=0), "observed means"))
    return style.finish(figure, legend, "Classes describe the curves, and need not be real groups")


def _observed(panel: Panel, probabilities: Floats, feature: int) -> tuple[Floats, Floats]:
    """Mean times and values at each visit or in each window, weighted by the `probabilities`."""
    seen = ~np.isnan(panel.values[:, feature])
    times, weights = panel.times[seen], probabilities[panel.owners[seen]]
    distinct, windows = np.unique(times, return_inverse=True)
    if len(distinct) > _WINDOWS:
        windows = (times.clip(0, 1 - 1e-9) * _WINDOWS).astype(np.int64)
    counts, at, values = (
        np.bincount(windows, weights * each) for each in (1, times, panel.values[seen, feature])
    )
    enough = counts >= _FEWEST_VALUES
    return at[enough] / counts[enough], values[enough] / counts[enough]
