"""Figures of how well predictions held: calibration and ROC."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.evaluation.classification import auc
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
    legend: list[tuple[Artist, str]] = [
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
    right.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for axis in (left.xaxis, left.yaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return style.finish(figure, legend)


def scored_classes(fitted: Fitted, labels: Ints) -> list[int]:
    """The classes that get a curve: with two, the rarer one says it all."""
    classes = largest_classes(fitted)
    if fitted.classes == 2:
        classes = [int(fitted.frequencies[1] <= fitted.frequencies[0])]
    return [label for label in classes if 0 < (labels == label).sum() < len(labels)]


def plot_roc(fitted: Fitted, probabilities: Floats, labels: Ints) -> Figure:
    """Each class against the rest, from `probabilities` [n, K] and the true `labels` [n]."""
    figure, (axes,) = style.panels(1)
    figure.set_size_inches(5, 4.4)
    legend: list[tuple[Artist, str]] = []
    for label in scored_classes(fitted, labels):
        scores, positive = probabilities[:, label], labels == label
        # Tied scores share one step of the curve.
        step = np.unique(-scores, return_inverse=True)[1]
        false, true = (
            np.append(0, np.bincount(step, side).cumsum() / side.sum())
            for side in (~positive, positive)
        )
        k = largest_classes(fitted).index(label)
        (line,) = axes.plot(false, true, LINE_STYLES[k], color=COLOURS[k], lw=2)
        legend.append(
            (line, f"{class_text(fitted.schema, label)}, AUC {auc(scores, positive):.2f}")
        )
    legend.append((axes.plot([0, 1], [0, 1], color=GREY, lw=0.8)[0], "guessing"))
    axes.set(xlabel="False positive rate", ylabel="True positive rate", aspect="equal")
    return style.finish(figure, legend)
