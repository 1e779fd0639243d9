"""The model's distribution at each time: quantile fans, densities, and their origin."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.panel_density import bin_masses, has_density
from pfm_lightning.checks.population import population, stages
from pfm_lightning.checks.subsets import subsample
from pfm_lightning.checks.summary import shape_name
from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.centiles import quantiles
from pfm_lightning.tasks.fitted import Fitted

_FAN_TIMES, FAN_VISITS = 30, 900
_MARKERS, _MOST_TICKS = "o^sD", 7
_DENSITY_DRAWS, _DENSITY_BINS, _POINT_MASS = 2048, 80, 0.005
_REGIONS = {0.5: 0.85, 0.8: 0.45, 0.95: 0.18}  # probability held: opacity
_DRAWS_BY_FEATURES = {1: 4096, 2: 768}
_HISTOGRAM_BINS = 40
_NOISE_EDGES = [-1.0, 0.0, 1.0]
_NOISE_CAPTIONS = ["noise below −1", "−1 to 0", "0 to 1", "above 1"]


def plot_fans(fitted: Fitted, panel: Panel | None, features: Sequence[int]) -> Figure:
    """The model's quantiles over time for each class, with the visits of `panel`."""
    schema, classes, times = fitted.schema, largest_classes(fitted), np.linspace(0, 1, _FAN_TIMES)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    fans = [quantiles(fitted, times, levels, Group({}, k)).swapaxes(0, 1) for k in classes]
    shown = None if panel is None else subsample(panel, FAN_VISITS, 0)
    figure, grid = style.panels(len(features))
    places = style.positions(schema, times)
    for axes, a in zip(grid, features, strict=True):
        legend: style.Legend = []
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
        style.over_time(axes, schema, schema.features[a], *drawn)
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


def _time_caption(schema: Schema, time: float) -> str:
    return f"{style.shortened(schema.time, 14)} {style.time_text(schema, time)}"


def plot_densities(fitted: Fitted, times: Floats, features: Sequence[int]) -> Figure:
    """The panel density of one feature or of two at `times`."""
    schema, classes, shown = fitted.schema, largest_classes(fitted), list(features)
    graded = len(shown) == 1 and schema.domains[shown[0]].graded
    draws = np.array([population(fitted, times, k, _DENSITY_DRAWS, graded) for k in classes])
    draws, names = draws[..., shown], [schema.features[a] for a in shown]
    bins = [] if graded else [Bins(draws[..., a]) for a in range(len(shown))]
    # One feature's classes share a panel, and those of two have a row each.
    rows = len(classes) if len(shown) == 2 else 1
    figure, grid = style.panels(rows * len(times), len(times), sharey=len(shown) == 1)
    for (k, label), (step, time) in product(enumerate(classes), enumerate(times)):
        axes, caption = grid[k % rows * len(times) + step], _time_caption(schema, time)
        if graded:
            _draw_bars(axes, draws[k, step], np.unique(draws), k, len(classes))
        elif len(shown) == 1:
            density = _masses(fitted, time, label, shown, bins, draws[k, step]) / bins[0].width
            axes.plot(bins[0].centres, density, LINE_STYLES[k], color=COLOURS[k])
            axes.fill_between(bins[0].centres, density, color=COLOURS[k], alpha=0.15, lw=0)
        else:
            _draw_regions(
                axes, _masses(fitted, time, label, shown, bins, draws[k, step]).T, bins, k
            )
            caption = f"{class_text(schema, label)}\n{caption}".strip()
        style.title(axes, caption)
    for axes, (a, name) in product(grid, enumerate(names)):
        style.value_axis(axes, "xy"[a], name, bins[a].scale if bins else "linear")
    if len(shown) == 2:
        shade = INK if schema.classes else COLOURS[0]
        regions = [
            (Patch(color=shade, alpha=a, lw=0), f"densest {p:.0%}") for p, a in _REGIONS.items()
        ]
        return style.finish(figure, regions)
    what = "Probability" if graded else "Density of log₁₀" if bins[0].scale == "log" else "Density"
    grid[0].set(ylabel=what, ylim=(0, None))
    if graded:
        for axes in grid:
            axes.set_xticks((levels := np.unique(draws))[:: -(-len(levels) // _MOST_TICKS)])
    handles = [bars[0] for bars in grid[0].containers] if graded else grid[0].lines
    legend = [(handle, class_text(schema, c)) for handle, c in zip(handles, classes, strict=True)]
    return style.finish(figure, legend if schema.classes else ())


def _masses(
    fitted: Fitted, time: float, label: int, features: list[int], bins: list[Bins], draws: Floats
) -> Floats:
    """The model's own. At a point mass it has no density, so `draws` [S, f] are smoothed."""
    commonest = max(np.unique(column, return_counts=True)[1].max() for column in draws.T)
    if has_density(fitted, features) and commonest <= _POINT_MASS * len(draws):
        return bin_masses(fitted, time, label, features, [b.in_units(b.edges) for b in bins])
    if len(bins) == 1:
        return np.asarray(bins[0].spread_over(draws[:, 0], 0.7 * len(draws) ** -0.2).mean(1))
    across, up = (
        b.spread_over(x, len(draws) ** (-1 / 6)) for b, x in zip(bins, draws.T, strict=True)
    )
    return np.asarray(across @ up.T / len(draws))


def _draw_bars(axes: Axes, draws: Floats, levels: Floats, k: int, classes: int) -> None:
    width = 0.8 * np.diff(levels).min(initial=1) / classes
    places = levels + (k - (classes - 1) / 2) * width
    axes.bar(places, (draws == levels).mean(0), width, color=COLOURS[k])


def _draw_regions(axes: Axes, mass: Floats, bins: list[Bins], k: int) -> None:
    # Each cell gets the probability of all denser cells, so the contours' levels are fixed.
    order, denser = np.argsort(-mass, axis=None), np.empty_like(mass)
    denser.flat[order] = mass.flat[order].cumsum() / mass.sum()
    shades = [to_rgba(COLOURS[k], opacity) for opacity in _REGIONS.values()]
    axes.contourf(bins[0].centres, bins[1].centres, denser, [0, *_REGIONS], colors=shades)


def plot_transport(fitted: Fitted, time: float, features: Sequence[int], label: int) -> Figure:
    """The same draws at each step of the model, coloured by where they began."""
    schema = fitted.schema
    drawn = stages(fitted, time, label, list(features), _DRAWS_BY_FEATURES[len(features)])
    shape = shape_name(fitted.record)
    middle = f"Before the {shape}" if fitted.law.has_flow else "The Gaussian process"
    steps = {"Gaussian noise": drawn.noise, middle: drawn.gaussian}
    if fitted.law.has_flow:
        steps[f"With the {shape}"] = drawn.values
    origin = np.digitize(drawn.noise[:, 0], _NOISE_EDGES)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(_NOISE_CAPTIONS))).tolist()
    figure, grid = style.panels(len(steps))
    for axes, (name, points) in zip(grid, steps.items(), strict=True):
        is_noise = points is drawn.noise
        reference = points if is_noise else np.concatenate([drawn.gaussian, drawn.values])
        bins = [Bins(column, _HISTOGRAM_BINS) for column in reference.T]
        edges = [each.in_units(each.edges) for each in bins]
        groups = [points[origin == k] for k in range(len(colours))]
        if len(features) == 1:
            values = [group[:, 0] for group in groups]
            axes.hist(values, list(edges[0]), stacked=True, color=colours, histtype="stepfilled")
            axes.set_ylabel("Draws")
        else:
            for group, colour in zip(groups, colours, strict=True):
                axes.plot(*group.T, "o", color=colour, markersize=2.8, markeredgewidth=0)
        for which, a, each, span in zip(("x", "y"), features, bins, edges, strict=False):
            axes.set(**{f"{which}lim": (span[0], span[-1])})
            text = f"noise for {schema.features[a]}" if is_noise else schema.features[a]
            style.value_axis(axes, which, text, each.scale)
        style.title(axes, name)
    legend = [(Patch(color=c), text) for c, text in zip(colours, _NOISE_CAPTIONS, strict=True)]
    heading = ", ".join(filter(None, [_time_caption(schema, time), class_text(schema, label)]))
    return style.finish(figure, legend, heading)
