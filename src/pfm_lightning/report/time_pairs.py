"""Figures over pairs of times: which were seen together, and how they are correlated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from pfm_lightning.checks.population import latent_correlation
from pfm_lightning.checks.support import seen_together
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.tasks.fitted import Fitted

_DESIGN_BINS = 20
_CORRELATION_TIMES = 40


def _draw_square(axes: Axes, schema: Schema, cells: np.ndarray, **colours: Any) -> AxesImage:
    start, stop = style.positions(schema, [0.0, 1.0])
    extent = (start, stop, start, stop)
    image = axes.imshow(cells, origin="lower", extent=extent, interpolation="none", **colours)
    style.time_axis(axes.xaxis, schema)
    style.time_axis(axes.yaxis, schema)
    return image


def plot_visit_design(schema: Schema, panel: Panel) -> Figure:
    """How many subjects were seen at each time, and at each pair of times."""
    gaps = np.diff(np.unique(panel.times))
    # A regular schedule with nearly a visit for each bin would seem to have skipped some.
    regular = _DESIGN_BINS // 2 <= len(gaps) < _DESIGN_BINS and np.allclose(gaps, 1 / len(gaps))
    bins = len(gaps) + 1 if regular else _DESIGN_BINS
    subjects, pairs = seen_together(panel, bins)
    figure, (left, right) = style.panels(2)
    edges = style.positions(schema, np.linspace(0, 1, bins + 1))
    left.stairs(subjects, edges, fill=True, color=style.COLOURS[0])
    left.set_ylabel("Subjects seen")
    left.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    style.time_axis(left.xaxis, schema)
    style.title(left, "At each time")
    norm = PowerNorm(0.5, 0, max(1, pairs.max()))
    image = _draw_square(right, schema, np.ma.masked_equal(pairs, 0), cmap="viridis_r", norm=norm)
    style.title(right, "At both times (white: never)")
    figure.colorbar(image, ax=right, label="Subjects seen", ticks=MaxNLocator(4, integer=True))
    return style.finish(figure)


def plot_correlation(fitted: Fitted, features: Sequence[int]) -> Figure:
    """The latent correlation between two visits of a subject in the largest class."""
    schema, (label,) = fitted.schema, largest_classes(fitted, 1)
    times = (np.arange(_CORRELATION_TIMES) + 0.5) / _CORRELATION_TIMES
    figure, grid = style.panels(len(features))
    if len(features) == 1:
        figure.set_figwidth(4.2)
    for axes, feature in zip(grid, features, strict=True):
        cells = latent_correlation(fitted, times, label, feature)
        image = _draw_square(axes, schema, cells, cmap="RdBu_r", vmin=-1, vmax=1)
        style.title(axes, style.shortened(schema.features[feature]))
    figure.colorbar(image, ax=grid, label="Latent correlation", ticks=[-1, -0.5, 0, 0.5, 1])
    return style.finish(figure, heading=class_text(schema, label))
