"""Figures of how well predictions held: the calibration of bands and of risks, and ROC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.checks.classification import auc
from pfm_lightning.report import style
from pfm_lightning.report.selection import class_text, largest_classes
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted

_RANK_BINS = 10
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


def plot_roc(fitted: Fitted, probabilities: Floats, labels: Ints) -> Figure:
    """Each class against the rest, from `probabilities` [n, K] and the true `labels` [n]."""
    curves = {}
    for label in scored_classes(fitted, labels):
        scores, positive = probabilities[:, label], labels == label
        # Tied scores share one step of the curve.
        step = np.unique(-scores, return_inverse=True)[1] + 1
        rates = [np.bincount(step, side).cumsum() / side.sum() for side in (~positive, positive)]
        caption = f"{class_text(fitted.schema, label)}, AUC {auc(scores, positive):.2f}"
        curves[largest_classes(fitted).index(label)] = caption, rates
    return _on_the_square(curves, "guessing", "False positive rate", "True positive rate", "")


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
