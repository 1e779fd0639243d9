"""Figures and tables of mean curves, contrasts and principal components."""

from collections.abc import Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pfm_lightning.data.groups import Group, reference_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import schedule, visit_windows
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import answers, estimate
from pfm_lightning.inference.intervals import Estimates
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.report import style
from pfm_lightning.report.selection import largest_classes, typical_times
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks import components
from pfm_lightning.tasks.fitted import Fitted

TIMES = np.linspace(0, 1, 21)
MOST_GROUPS, _SHOWN_COMPONENTS, _MOST_VISITS = 4, 3, 12

# The first row is the header, and the first cell of a row names it.
Table = list[list[str]]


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
        legend: style.Legend = []
        for k, (caption, curve) in enumerate(curves.items()):
            (line,) = axes.plot(places, curve.estimate[:, a], LINE_STYLES[k], color=COLOURS[k])
            legend.append((line, caption))
            ends = curve.lower[:, a], curve.upper[:, a]
            axes.fill_between(places, *ends, color=COLOURS[k], alpha=0.2, lw=0)
        if differences:
            axes.axhline(0, color=INK, lw=0.8)
        style.over_time(axes, schema, schema.features[a])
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
        legend: style.Legend = []
        for score, (colour, dashes) in styles.items():
            curve = fitted.observation.decode(found.mean + score * found.loadings[..., k], False)
            line = axes.plot(places, curve[:, a], dashes, color=colour)[0]
            legend.append((line, f"score {score:+d}" if score else "score 0"))
        if a == features[0]:
            style.title(axes, f"Component {k + 1}: {found.shares[k]:.1%}")
        style.over_time(axes, schema, "" if k else schema.features[a])
    return style.finish(figure, legend)


def _groups(fitted: Fitted, by: str | None) -> dict[Any, Group]:
    """Everyone, or each value of one of the `groupings`."""
    if by is None:
        return {None: Group({})}
    values = groupings(fitted)[by]
    return dict(zip(values, groups_of(fitted.schema, by, values), strict=True))


def plot_means(fitted: Fitted, by: str | None, features: Sequence[int]) -> Figure:
    """The mean curve overall, or for each value of one of the `groupings`."""
    curves = {
        style.named(by, value) if by else "mean": estimate(fitted, [group], TIMES)
        for value, group in _groups(fitted, by).items()
    }
    return plot_estimates(fitted.schema, curves, features, differences=False)


def observed_means(fitted: Fitted, panel: Panel, by: str | None, features: Sequence[int]) -> Table:
    """The plain means of what was seen, beside the estimates, by group and visit."""
    schema, (times, windows) = fitted.schema, visit_windows(panel, _MOST_VISITS)
    places = list(product(features, range(len(times))))
    header, numbers = ["Feature", schema.time], schema.numbers(panel.values)
    rows = [[schema.features[a], style.time_text(schema, times[k])] for a, k in places]
    for value, group in _groups(fitted, by).items():
        title = f"{style.shortened(value, 16)}: " if by else ""
        header += [title + column for column in ("subjects", "observed", "estimate")]
        inside, estimates = group.visits(schema, panel), estimate(fitted, [group], times).estimate
        for row, (a, k) in zip(rows, places, strict=True):
            values = numbers[:, schema.summarised.index(schema.features[a])]
            seen = inside & (windows == k) & ~np.isnan(values)
            observed = f"{values[seen].mean():z.4g}" if seen.any() else "–"
            row += [f"{len(np.unique(panel.owners[seen])):,}", observed, f"{estimates[k, a]:z.4g}"]
    return [header, *rows]


def contrasts(fitted: Fitted, panel: Panel | None, names: list[str], features: list[int]) -> Table:
    """Each value of these `groupings` against its reference."""
    schema, times = fitted.schema, None if panel is None else schedule(panel, _MOST_VISITS)
    times = typical_times(schema, panel) if times is None else times
    varying = any(covariate.name in names for covariate in schema.varying)
    stamps = [*(style.time_text(schema, time) for time in times), *["Average"] * varying]
    rows = [["Contrast", schema.time, *(schema.features[a] for a in features)]]
    for name in names:
        groups = _groups(fitted, name)
        control = [*groups][reference_of(schema, name, [*groups], _shares(fitted, name))]
        reference = groups.pop(control)
        for value, group in groups.items():
            asked = (
                Estimand([group, reference], times, summary=each) for each in (None, "average")
            )
            found = [answers(fitted, each)[0].found for each in islice(asked, 1 + varying)]
            cells = np.hstack([[each.estimate, each.lower, each.upper] for each in found])
            for stamp, at_time in zip(stamps, cells.transpose(1, 2, 0), strict=True):
                texts = (interval_text(*at_time[a]) for a in features)
                rows.append([f"{name}: {value} − {control}", stamp, *texts])
    return rows


def _shares(fitted: Fitted, name: str) -> list[float]:
    for covariate in (*fitted.schema.covariates, *fitted.schema.varying):
        if covariate.name == name:
            return list(np.delete(covariate.shares, covariate.rare))
    return list(fitted.frequencies[largest_classes(fitted)])


def interval_text(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "no comparison"
    return f"{estimate:z.3g} ({lower:z.3g} to {upper:z.3g})"
