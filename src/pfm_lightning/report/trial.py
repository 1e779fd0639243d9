"""Figures of a trial's effect: in subgroups, and under assumptions about those who left."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pfm_lightning.data.groups import subgroups_of
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.inference.estimates import Answer, answers
from pfm_lightning.inference.tables import Request, suited_columns, tests
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.io.names import listing
from pfm_lightning.report import style
from pfm_lightning.report.estimates import interval_text
from pfm_lightning.report.style import COLOURS, GREY, INK, shortened
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.tables import check_level

_MOST_FEATURES, _MOST_PANELS = 3, 16
_SIGNS = {"difference": "−", "ratio": "/", "odds_ratio": "/"}


def plot_forest(
    fitted: Fitted, name: str, values: Sequence[Any], request: Request, features: list[int] | None
) -> Figure:
    """The effect overall and in the subgroups of `request.by`: one name, several, or else all."""
    schema, level = fitted.schema, check_level(request.level)
    estimand = request.read(schema, groups_of(schema, name, values))[1]
    if len(estimand.weights(schema)) > 1:
        raise InputError("A forest plot shows one number. Give one time, or a summary of several.")
    suited = [name for name in suited_columns(schema, estimand) if name in schema.features]
    names = suited[:_MOST_FEATURES] if features is None else [schema.features[a] for a in features]
    if not set(names) <= set(suited):
        raise InputError(f"Only these features have a {estimand.scale}: {listing(suited)}.")
    asked = [request.by] if isinstance(request.by, str) else request.by
    taken = estimand.groups[0].names(schema)
    others = dict.fromkeys(sub.name for sub in subgroups_of(schema) if sub.name not in taken)
    blocks = [answers(fitted, estimand, request.over, None, level)]
    for by in others if asked is None else asked:
        try:
            blocks.append(answers(fitted, estimand, request.over, by, level))
        except InputError as error:
            if asked is not None:
                raise
            warnings.warn(f"Left out of the plot: {error}", PanelWarning, stacklevel=3)
    height = 1.1 + 0.27 * sum(len(block) + 1 for block in blocks)
    figure = style.new_figure(2.0 + 4.4 * len(names), height)
    grid = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, feature in zip(grid, names, strict=True):
        chances = [tests(fitted, estimand, block, [feature]).get("interaction") for block in blocks]
        p_values = [found and found[0]["p_value"] for found in chances]
        _forest(axes, blocks, p_values, schema.features.index(feature))
        axes.axvline(estimand.scale != "difference", color=INK, lw=0.8)
        if estimand.scale != "difference":
            _log_axis(axes)
        first, second = (shortened(value, 14) for value in values)
        odds = "odds of " * (estimand.scale == "odds_ratio")
        axes.set_xlabel(
            f"{odds}{shortened(feature, 16)}: {first} {_SIGNS[estimand.scale]} {second}"
        )
    when = " to ".join(dict.fromkeys(style.time_text(schema, t) for t in estimand.times[[0, -1]]))
    what = f"{estimand.summary.capitalize()} over" if estimand.summary else "At"
    since = "" if estimand.since is None else f", since {style.time_text(schema, estimand.since)}"
    heading = f"{what} {shortened(schema.time)} {when}{since}, with {100 * level:g}% intervals"
    return style.finish(figure, heading=heading)


def _forest(axes: Axes, blocks: list[list[Answer]], chances: list[Any], feature: int) -> None:
    captions: list[str] = []

    def beside(text: str, colour: str) -> None:
        place = axes.get_yaxis_transform()
        axes.text(1.03, len(captions), text, transform=place, va="center", size=8.5, color=colour)

    for block, chance in zip(blocks, chances, strict=True):
        if block[0].subgroup is not None:
            beside("" if chance is None else f"interaction p = {chance:.2g}", GREY)
            captions.append(shortened(block[0].subgroup.name))
        for subgroup, *_, found, _ in block:
            centre, *ends = (x[0, feature] for x in (found.estimate, found.lower, found.upper))
            colour, marker = (INK, "D") if subgroup is None else (COLOURS[0], "s")
            axes.plot(ends, [len(captions)] * 2, color=colour, lw=1.2)
            axes.plot(centre, len(captions), marker, color=colour, ms=5)
            beside(interval_text(centre, *ends), INK)
            captions.append(
                "All subjects" if subgroup is None else f"   {shortened(subgroup.level)}"
            )
    axes.axvline(blocks[0][0].found.estimate[0, feature], color=GREY, lw=0.8, ls=":")
    axes.set_ylim(len(captions) - 0.5, -0.7)
    axes.set_yticks(range(len(captions)), captions, ha="left", parse_math=False, usetex=False)
    axes.tick_params(labelsize=8.5)
    axes.tick_params("y", length=0, pad=10 + 5.5 * max(map(len, captions)))
    axes.spines[["top", "right", "left"]].set_visible(False)


def _log_axis(axes: Axes) -> None:
    low, high = np.clip(axes.dataLim.intervalx, 1e-3, 1e3)
    low, high = min(low, 1) / 1.1, max(high, 1) * 1.1
    axes.set(xscale="log", xlim=(low, high))
    style.value_axis(axes, "x", "", "log")
    if high < 5 * low:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))


def tipping_point(rows: pd.DataFrame) -> float | None:
    """The delta nearest to zero at which an end of the interval passes zero, by interpolation."""
    found = [
        first + (second - first) * before / (before - after)
        for end in ("lower", "upper")
        for (first, before), (second, after) in pairwise(rows[["delta", end]].to_numpy())
        if (before > 0) != (after > 0)
    ]
    return min(found, key=abs, default=None)


def plot_tipping_point(table: Any) -> Figure:
    """A result of `sensitivity` over its deltas: a panel for each assumption, time and feature."""
    ours = ["assume", "delta", "time", "feature", "estimate", "standard_error", "lower", "upper"]
    given = list(table.columns[: len(ours)]) if isinstance(table, pd.DataFrame) else []
    if [str(name).rstrip("_") for name in given[3:]] != ours[3:]:
        raise InputError("This plot takes the table that PanelFlow.sensitivity returns.")
    table = table.iloc[:, : len(ours)].set_axis(ours, axis=1)
    parts = list(table.groupby(["feature", "time", "assume"], sort=False))
    if table["delta"].nunique() < 2 or len(parts) > _MOST_PANELS:
        raise InputError(
            f"This plot takes several deltas, and at most {_MOST_PANELS} combinations of an "
            "assumption, a time and a feature."
        )
    order = {name: place for place, name in enumerate(table["feature"].unique())}
    parts.sort(key=lambda part: (order[part[0][0]], part[0][1]))
    figure, grid = style.panels(len(parts), table["assume"].nunique(), sharey="row")
    for axes, ((feature, time, assume), rows) in zip(grid, parts, strict=True):
        rows = rows.sort_values("delta")
        axes.plot(rows["delta"], rows["estimate"], color=COLOURS[0])
        axes.fill_between(rows["delta"], rows["lower"], rows["upper"], alpha=0.2, lw=0)
        axes.axhline(0, color=INK, lw=0.8)
        if (tips := tipping_point(rows)) is not None:
            axes.axvline(tips, color=COLOURS[1], ls="--")
        kind = "missing at random" if assume == "mar" else str(assume).replace("_", " ")
        excludes = (rows["lower"] * rows["upper"] > 0).all()
        steady = f"{'excludes' if excludes else 'includes'} zero throughout"
        style.title(axes, f"{kind}\n" + (steady if tips is None else f"tips at {tips:.3g}"))
        style.value_axis(axes, "x", "delta")
        style.value_axis(axes, "y", "")
        when = f"{time:.6g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(
                f"difference in {shortened(feature, 16)}\nat {shortened(given[2], 12)} {when}"
            )
    legend: style.Legend = [
        (Line2D([], [], color=COLOURS[0]), "estimate"),
        (Patch(color=COLOURS[0], alpha=0.2, lw=0), "confidence interval"),
        (Line2D([], [], color=COLOURS[1], ls="--"), "where it reaches zero"),
    ]
    return style.finish(figure, legend)
