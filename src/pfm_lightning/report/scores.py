"""Figures of how well predictions held: calibration, ROC curves, and what each term added."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.checks.classification import auc_figures, auc_text
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted

_RANK_BINS, _MOST_TERMS = 10, 30
_LEVELS = np.linspace(0, 1, 21)


def _coverage(ranks: Floats) -> Floats:
    distances = np.abs(2 * ranks[~np.isnan(ranks)] - 1)
    return np.asarray((distances[:, None] <= _LEVELS).mean(0))


def plot_calibration(ranks: Floats) -> Figure:
    """Coverage against level, and the histogram of hidden values' `ranks` [M, p] among draws."""
    figure, (left, right) = style.panels(2)
    features = [column for column in ranks.T if not np.isnan(column).all()]
    legend: style.Legend = [
        (left.plot(_LEVELS, _coverage(ranks), color=COLOURS[0], lw=2, zorder=3)[0], "observed"),
        (left.plot([0, 1], [0, 1], "--", color=INK, lw=1, zorder=4)[0], "if calibrated"),
    ]
    if len(features) > 1:
        curves = np.transpose([_coverage(column) for column in features])
        legend.append((left.plot(_LEVELS, curves, color=GREY, lw=0.6)[0], "single features"))
    left.set(xlabel="Level of the band", ylabel="Hidden values inside it", xlim=(0, 1), ylim=(0, 1))
    counts, edges = np.histogram(ranks[~np.isnan(ranks)], _RANK_BINS, (0, 1))
    right.bar(edges[:-1], counts / counts.sum(), 0.95 / _RANK_BINS, align="edge", color=COLOURS[0])
    right.axhline(1 / _RANK_BINS, linestyle="--", color=INK, lw=1)
    right.set(xlabel="Draws below the hidden value", ylabel="Share of hidden values")
    style.in_percent(left.xaxis, left.yaxis, right.xaxis, right.yaxis)
    return style.finish(figure, legend)


def scored_classes(fitted: Fitted, labels: Ints) -> list[int]:
    """The classes that get a curve: with two, the rarer one says it all."""
    classes = largest_classes(fitted)
    if fitted.classes == 2:
        classes = [int(fitted.frequencies[1] <= fitted.frequencies[0])]
    return [label for label in classes if 0 < (labels == label).sum() < len(labels)]


def _on_the_square(
    curves: dict[int, tuple[str, Any]], diagonal: str, x: str, y: str, marker: str
) -> Figure:
    """By colour, captioned curves of shares [2, ·], beside the `diagonal`."""
    figure, (axes,) = style.panels(1)
    figure.set_size_inches(6, 4.6)
    legend: style.Legend = [
        (axes.plot(*curve, marker + LINE_STYLES[k], color=COLOURS[k], lw=2)[0], caption)
        for k, (caption, curve) in curves.items()
    ]
    legend.append((axes.plot([0, 1], [0, 1], color=GREY, lw=0.8)[0], diagonal))
    axes.set(xlabel=x, ylabel=y, aspect="equal", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    style.in_percent(axes.xaxis, axes.yaxis)
    return style.finish(figure, legend)


def plot_roc(
    fitted: Fitted, probabilities: Floats, labels: Ints, plain: Floats | None = None
) -> Figure:
    """Each class against the rest, from `probabilities` [n, K] and the true `labels` [n].

    Of two classes there is one curve, and so room for that of the `plain` model.
    """

    def curve(name: str, scores: Floats, positive: Mask) -> tuple[str, Any]:
        # Tied scores share one step of the curve.
        step = np.unique(-scores, return_inverse=True)[1] + 1
        rates = [np.bincount(step, side).cumsum() / side.sum() for side in (~positive, positive)]
        return f"{name}, AUC {auc_text(auc_figures(scores, positive))}", rates

    curves = {}
    for label in scored_classes(fitted, labels):
        place, name = largest_classes(fitted).index(label), class_text(fitted.schema, label)
        curves[place] = curve(name, probabilities[:, label], labels == label)
        if plain is not None and fitted.classes == 2:
            curves[2] = curve("plain model", plain[:, label], labels == label)
    return _on_the_square(curves, "guessing", "False positive rate", "True positive rate", "")


def plot_importance(label: str, found: pd.DataFrame, level: float) -> Figure:
    """The first rows of a result of `importance`."""
    shown = found.head(_MOST_TERMS)
    figure, places = style.new_figure(6.5, 1.3 + 0.25 * len(shown)), np.arange(len(shown))
    axes = figure.subplots()
    axes.hlines(places, shown["lower"], shown["upper"], color=COLOURS[0], lw=1.2)
    axes.plot(shown["loss"], places, "s", color=COLOURS[0], ms=5)
    axes.axvline(0, color=INK, lw=0.8)
    names = [style.shortened(name, 24) for name in shown["term"]]
    axes.set_yticks(places, names, parse_math=False, usetex=False)
    axes.set(xlabel="Rise in the log loss without it", ylim=(len(shown) - 0.5, -0.5))
    axes.tick_params("y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    part = f" ({len(shown)} of {len(found)})" * (len(shown) < len(found))
    heading = f"What predicts {style.shortened(label)}{part}, with {100 * level:g}% intervals"
    return style.finish(figure, heading=heading)


def plot_risk_calibration(entries: Sequence[dict[str, Any]]) -> Figure:
    """Observed against predicted risk, for the first `entries` of `risk_figures`."""
    curves = {
        k: (
            f"event {style.shortened(of['event'], 12)}, {of['landmark']} to {of['horizon']}",
            [[group[side] for group in of["calibration"]] for side in ("predicted", "observed")],
        )
        for k, of in enumerate(entries[: len(LINE_STYLES)])
    }
    return _on_the_square(curves, "if calibrated", "Predicted risk", "Observed risk", "o")
