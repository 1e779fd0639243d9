"""Figures of the model's distribution at each time: quantile fans and densities."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.panel_density import bin_masses, has_density
from pfm_lightning.evaluation.population import population
from pfm_lightning.evaluation.subsets import subsample
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted

_FAN_TIMES, _FAN_DRAWS, _FAN_VISITS = 20, 512, 900
_MARKERS, _MOST_TICKS = "o^sD", 7
_DENSITY_DRAWS, _DENSITY_BINS, _PILE = 8192, 80, 0.005
_REGIONS = {0.5: 0.85, 0.8: 0.45, 0.95: 0.18}  # probability held: opacity


def plot_fans(fitted: Fitted, panel: Panel | None, features: Sequence[int]) -> Figure:
    """The model's quantiles over time for each class, with the visits of `panel`."""
    schema, classes, times = fitted.schema, largest_classes(fitted), np.linspace(0, 1, _FAN_TIMES)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    graded = any(schema.domains[a].graded for a in features)
    cohorts = (population(fitted, times, k, _FAN_DRAWS, graded) for k in classes)
    fans = [np.quantile(cohort, levels, axis=1) for cohort in cohorts]
    shown = None if panel is None else subsample(panel, _FAN_VISITS, 0)
    figure, grid = style.panels(len(features))
    places = style.positions(schema, times)
    for axes, a in zip(grid, features, strict=True):
        legend: list[tuple[Artist, str]] = []
        drawn = [fan[..., a] for fan in fans]
        for label, fan, colour, dashes in zip(classes, drawn, COLOURS, LINE_STYLES, strict=False):
            low, lower, median, upper, high = fan
            (line,) = axes.plot(places, median, dashes, color=colour, lw=2, zorder=4)
            legend.append((line, class_text(schema, label) or "median"))
            axes.fill_between(places, low, high, color=colour, alpha=0.15, lw=0)
            if schema.classes:
                axes.plot(places, fan[[0, -1]].T, dashes, color=colour, lw=0.7)
            else:
                band = axes.fill_between(places, lower, upper, color=colour, alpha=0.3, lw=0)
                legend.append((band, "central 50%"))
        if shown is not None:
            _draw_visits(axes, fitted, shown, a)
            drawn.append(shown.values[:, a])
        style.time_axis(axes.xaxis, schema)
        style.value_axis(axes, "y", schema.features[a], style.scale_for(*drawn))
    legend.append((Patch(color=GREY if schema.classes else COLOURS[0], alpha=0.2), "central 90%"))
    if shown is None or panel is None:
        return style.finish(figure, legend)
    legend.append((Line2D([], [], color=INK, marker="o", ms=3, lw=0), "visits"))
    return style.finish(figure, legend, style.share_shown(shown, panel))


def _draw_visits(axes: Axes, fitted: Fitted, panel: Panel, feature: int) -> None:
    """Dots in their class's colour and shape, and dark ones where the class has no fan."""
    classes = largest_classes(fitted) if fitted.schema.classes else []
    labels, places = panel.labels[panel.owners], style.positions(fitted.schema, panel.times)
    groups = [(labels == label, COLOURS[k], _MARKERS[k]) for k, label in enumerate(classes)]
    for visits, colour, marker in [(~np.isin(labels, classes), INK, "o"), *groups]:
        points = places[visits], panel.values[visits, feature]
        axes.plot(*points, marker, color=colour, ms=2.4, mew=0, alpha=0.55)


class Bins:
    """Even bins over nearly all of a feature's values, on the scale that suits them."""

    def __init__(self, values: Floats, count: int = _DENSITY_BINS) -> None:
        self.scale = style.scale_for(values)
        least, low, high, most = np.quantile(self.evened(values), [0, 0.001, 0.999, 1])
        # The margin stops where the values do, which may be at a bound of the feature.
        margin = 0.05 * (high - low)
        ends = (max(least, low - margin), min(most, high + margin))
        self.edges = np.histogram_bin_edges([], count, ends)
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
        weights = np.exp(-0.5 * np.minimum(gaps**2, 100))
        # A value keeps its whole weight inside the bins, or density would sag at a bound.
        inside = (self.edges[0] <= evened) & (evened <= self.edges[-1])
        return np.asarray(weights * inside / weights.sum(0))


def time_caption(schema: Schema, time: float) -> str:
    return f"{style.shortened(schema.time, 14)} {style.time_text(schema, time)}"


def plot_densities(fitted: Fitted, times: Floats, features: Sequence[int]) -> Figure:
    """The panel density of one feature or of two at `times`."""
    classes, shown = largest_classes(fitted), list(features)
    graded = len(features) == 1 and fitted.schema.domains[features[0]].graded
    draws = np.array([population(fitted, times, k, _DENSITY_DRAWS, graded) for k in classes])
    draws, names = draws[..., shown], [fitted.schema.features[a] for a in features]
    if graded:
        return _level_bars(fitted.schema, classes, times, draws, names)
    bins = [Bins(draws[..., a]) for a in range(len(shown))]
    masses = [
        [
            _masses(fitted, time, label, shown, bins, own)
            for time, own in zip(times, of_class, strict=True)
        ]
        for label, of_class in zip(classes, draws, strict=True)
    ]
    plot = _density_curves if len(features) == 1 else _density_regions
    return plot(fitted.schema, classes, times, np.array(masses), bins, names)


def _masses(
    fitted: Fitted, time: float, label: int, features: list[int], bins: list[Bins], draws: Floats
) -> Floats:
    """The model's own. Where values pile up it has no density, so `draws` [S, f] are smoothed."""
    piled = any(np.unique(own, return_counts=True)[1].max() > _PILE * len(own) for own in draws.T)
    if has_density(fitted, features) and not piled:
        return bin_masses(fitted, time, label, features, [own.in_units(own.edges) for own in bins])
    if len(bins) == 1:
        return np.asarray(bins[0].spread_over(draws[:, 0], 0.7 * len(draws) ** -0.2).mean(1))
    across, up = (
        b.spread_over(own, len(draws) ** (-1 / 6)) for b, own in zip(bins, draws.T, strict=True)
    )
    return np.asarray(across @ up.T / len(draws))


def _level_bars(
    schema: Schema, classes: list[int], times: Floats, draws: Floats, names: list[str]
) -> Figure:
    levels = np.unique(draws)
    width = 0.8 * np.diff(levels).min(initial=1) / len(classes)
    figure, grid = style.panels(len(times), len(times), sharey=True)
    grid[0].set_ylabel("Probability")
    for step, axes in enumerate(grid):
        for k in range(len(classes)):
            places = levels + (k - (len(classes) - 1) / 2) * width
            axes.bar(places, (draws[k, step] == levels).mean(0), width, color=COLOURS[k])
        style.title(axes, time_caption(schema, times[step]))
        style.value_axis(axes, "x", names[0], "linear")
        axes.set_xticks(levels[:: -(-len(levels) // _MOST_TICKS)])
    legend = [(Patch(color=COLOURS[k]), class_text(schema, c)) for k, c in enumerate(classes)]
    return style.finish(figure, legend if schema.classes else ())


def _density_curves(
    schema: Schema,
    classes: list[int],
    times: Floats,
    masses: Floats,
    axes_bins: list[Bins],
    names: list[str],
) -> Figure:
    (bins,) = axes_bins
    figure, grid = style.panels(len(times), len(times), sharey=True)
    grid[0].set_ylabel("Density of log₁₀" if bins.scale == "log" else "Density")
    for step, axes in enumerate(grid):
        legend = []
        for k, label in enumerate(classes):
            density = masses[k, step] / bins.width
            (line,) = axes.plot(bins.centres, density, LINE_STYLES[k], color=COLOURS[k])
            axes.fill_between(bins.centres, density, color=COLOURS[k], alpha=0.15, lw=0)
            legend.append((line, class_text(schema, label)))
        style.title(axes, time_caption(schema, times[step]))
        style.value_axis(axes, "x", names[0], bins.scale)
    grid[0].set_ylim(bottom=0)
    return style.finish(figure, legend if schema.classes else ())


def _density_regions(
    schema: Schema,
    classes: list[int],
    times: Floats,
    masses: Floats,
    bins: list[Bins],
    names: list[str],
) -> Figure:
    across, up = bins
    figure, grid = style.panels(len(classes) * len(times), len(times))
    cases = product(range(len(classes)), range(len(times)))
    for axes, (k, step) in zip(grid, cases, strict=True):
        mass = masses[k, step].T
        # Each cell gets the probability of all denser cells, so the contours' levels are fixed.
        order, denser = np.argsort(-mass, axis=None), np.empty_like(mass)
        denser.flat[order] = mass.flat[order].cumsum() / mass.sum()
        shades = [to_rgba(COLOURS[k], opacity) for opacity in _REGIONS.values()]
        axes.contourf(across.centres, up.centres, denser, [0, *_REGIONS], colors=shades)
        lines = (class_text(schema, classes[k]), time_caption(schema, times[step]))
        style.title(axes, "\n".join(filter(None, lines)))
        style.value_axis(axes, "x", names[0], across.scale)
        style.value_axis(axes, "y", names[1], up.scale)
    shade = INK if schema.classes else COLOURS[0]
    legend = [
        (Patch(color=shade, alpha=opacity, lw=0), f"densest {share:.0%}")
        for share, opacity in _REGIONS.items()
    ]
    return style.finish(figure, legend)
