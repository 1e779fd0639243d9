"""Figures of the model's distribution at each time: quantile fans and densities."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pfm_lightning.data.panel import Floats, Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.subsets import subsample
from pfm_lightning.report import style
from pfm_lightning.report.population import population
from pfm_lightning.report.selection import class_text, largest_classes, members
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted

_FAN_TIMES, _FAN_DRAWS, _FAN_VISITS = 20, 512, 900
_MARKERS = "o^sD"
_DENSITY_DRAWS, _DENSITY_BINS = 8192, 80
_REGIONS = {0.95: 0.18, 0.8: 0.45, 0.5: 0.85}  # probability held: opacity


def plot_fans(fitted: Fitted, panel: Panel | None, features: Sequence[int]) -> Figure:
    """The model's quantiles over time for each class, with the visits of `panel`."""
    schema, classes, times = fitted.schema, largest_classes(fitted), np.linspace(0, 1, _FAN_TIMES)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    fans = [np.quantile(population(fitted, times, k, _FAN_DRAWS), levels, axis=1) for k in classes]
    shown = None if panel is None else subsample(panel, _FAN_VISITS, 0)
    figure, grid = style.panels(len(features))
    places = style.positions(schema, times)
    for axes, a in zip(grid, features, strict=True):
        legend: list[tuple[Artist, str]] = []
        drawn = [fan[..., a] for fan in fans]
        for k, label in enumerate(classes):
            low, lower, median, upper, high = fans[k][..., a]
            (line,) = axes.plot(places, median, LINE_STYLES[k], color=COLOURS[k], lw=2, zorder=4)
            legend.append((line, class_text(schema, label) or "median"))
            axes.fill_between(places, low, high, color=COLOURS[k], alpha=0.15, lw=0)
            if schema.classes:
                for edge in (low, high):
                    axes.plot(places, edge, LINE_STYLES[k], color=COLOURS[k], lw=0.7)
            else:
                band = axes.fill_between(places, lower, upper, color=COLOURS[k], alpha=0.3, lw=0)
                legend.append((band, "central 50%"))
            # Without labels, every visit is drawn once, in the colour of no class.
            if shown is not None and (k == 0 or (shown.labels >= 0).any()):
                labelled = bool(schema.classes) and (shown.labels >= 0).any()
                group = members(fitted, shown, label) if labelled else shown
                drawn.append(group.values[:, a])
                points = style.positions(schema, group.times), group.values[:, a]
                colour = COLOURS[k] if labelled else INK
                axes.plot(*points, _MARKERS[k], color=colour, ms=2.2, mew=0, alpha=0.5)
        style.time_axis(axes.xaxis, schema)
        style.value_axis(axes, "y", schema.features[a], style.scale_for(*drawn))
    legend.append((Patch(color=GREY if schema.classes else COLOURS[0], alpha=0.2), "central 90%"))
    if shown is not None:
        legend.append((Line2D([], [], color=INK, marker="o", ms=3, lw=0), "visits"))
    return style.finish(figure, legend)


class Bins:
    """Even bins over nearly all of a feature's values, on the scale that suits them."""

    def __init__(self, values: Floats, count: int = _DENSITY_BINS) -> None:
        self.scale = style.scale_for(values)
        low, high = np.quantile(self.evened(values), [0.001, 0.999])
        margin = 0.05 * (high - low) or 0.5
        self.edges = np.linspace(low - margin, high + margin, count + 1)
        self.width = self.edges[1] - self.edges[0]

    def evened(self, values: Floats) -> Floats:
        """`values` on the scale on which the bins are even."""
        return np.log10(values) if self.scale == "log" else values

    def in_units(self, evened: Floats) -> Floats:
        """The inverse of `evened`."""
        return 10**evened if self.scale == "log" else evened

    @property
    def centres(self) -> Floats:
        """The bins' centres, in the user's units."""
        return self.in_units(self.edges[1:] - self.width / 2)

    def spread_over(self, values: Floats, bandwidth: float) -> Floats:
        """[bins, S] each value's weight in each bin; `bandwidth` is in standard deviations."""
        evened = self.evened(values)
        sigma = max(bandwidth * evened.std(), 0.6 * self.width)
        gaps = (self.edges[1:, None] - self.width / 2 - evened) / sigma
        return np.exp(-0.5 * np.minimum(gaps**2, 100)) * self.width / (sigma * np.sqrt(2 * np.pi))


def time_caption(schema: Schema, time: float) -> str:
    return f"{style.shortened(schema.time, 14)} {style.time_text(schema, time)}"


def plot_densities(fitted: Fitted, times: Floats, features: Sequence[int]) -> Figure:
    """The panel density of one feature or of two at `times`, smoothed from draws."""
    classes = largest_classes(fitted)
    draws = np.array([population(fitted, times, k, _DENSITY_DRAWS) for k in classes])
    draws = draws[..., list(features)]
    plot = _density_curves if len(features) == 1 else _density_regions
    names = [fitted.schema.features[a] for a in features]
    return plot(fitted.schema, classes, times, draws, names)


def _density_curves(
    schema: Schema, classes: list[int], times: Floats, draws: Floats, names: list[str]
) -> Figure:
    bins, bandwidth = Bins(draws), 0.7 * draws.shape[2] ** -0.2
    figure, grid = style.panels(len(times), sharey=True)
    for step, axes in enumerate(grid):
        legend = []
        for k, label in enumerate(classes):
            density = bins.spread_over(draws[k, step, :, 0], bandwidth).mean(1) / bins.width
            (line,) = axes.plot(bins.centres, density, LINE_STYLES[k], color=COLOURS[k])
            axes.fill_between(bins.centres, density, color=COLOURS[k], alpha=0.15, lw=0)
            legend.append((line, class_text(schema, label)))
        style.title(axes, time_caption(schema, times[step]))
        style.value_axis(axes, "x", names[0], bins.scale)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("Density of log₁₀" if bins.scale == "log" else "Density")
    grid[0].set_ylim(bottom=0)
    return style.finish(figure, legend if schema.classes else ())


def _density_regions(
    schema: Schema, classes: list[int], times: Floats, draws: Floats, names: list[str]
) -> Figure:
    across, up = Bins(draws[..., 0]), Bins(draws[..., 1])
    bandwidth = 0.8 * draws.shape[2] ** (-1 / 6)
    figure, grid = style.panels(len(classes) * len(times), len(times))
    for axes, (k, step) in zip(grid, np.ndindex(draws.shape[:2]), strict=True):
        x, y = draws[k, step].T
        mass = up.spread_over(y, bandwidth) @ across.spread_over(x, bandwidth).T / len(x)
        ordered = np.sort(mass, axis=None)[::-1]
        heights = np.interp(list(_REGIONS), ordered.cumsum(), ordered)
        shades = [to_rgba(COLOURS[k], opacity) for opacity in _REGIONS.values()]
        axes.contourf(across.centres, up.centres, mass, [*heights, 1.0], colors=shades)
        style.title(
            axes, f"{class_text(schema, classes[k])}\n{time_caption(schema, times[step])}".strip()
        )
        style.value_axis(axes, "x", names[0], across.scale)
        style.value_axis(axes, "y", names[1], up.scale)
    shade = INK if schema.classes else COLOURS[0]
    legend = [
        (Patch(color=shade, alpha=opacity, lw=0), f"densest {share:.0%}")
        for share, opacity in reversed(_REGIONS.items())
    ]
    return style.finish(figure, legend)
