"""Figures of a microbiome transform and of the panel that it gives."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from pfm_lightning.microbiome import Components
from pfm_lightning.report.style import COLOURS, GREY, LINE_STYLES, finish, new_figure, shortened

INCHES_A_TAXON = 0.2
MAX_NAME_LENGTH = 40
MEDIAN_BINS = 8


def plot_dendrogram(components: Components) -> Figure:
    """The tree of taxa, coloured by cluster, with the height at which it was cut."""
    count, merges = len(components.taxa), components.merges
    figure = new_figure(7, 1.2 + INCHES_A_TAXON * count)
    axes = figure.subplots()
    leaves = hierarchy.leaves_list(merges)
    within_clusters = count - len(components.names)
    # Leaves first, then one node for each merge, as the linkage matrix numbers them.
    rows, heights = list(np.argsort(leaves).astype(float)), [0.0] * count
    clusters = list(components.clusters)
    for step, merge in enumerate(merges):
        left, right, height = int(merge[0]), int(merge[1]), merge[2]
        axes.plot(
            [heights[left], height, height, heights[right]],
            [rows[left], rows[left], rows[right], rows[right]],
            color=_colour(clusters[left]) if step < within_clusters else GREY,
        )
        rows.append((rows[left] + rows[right]) / 2)
        heights.append(height)
        clusters.append(clusters[left])
    if len(components.names) > 1:
        cut = (heights[count + within_clusters - 1] + heights[count + within_clusters]) / 2
        axes.axvline(cut, color=GREY, linestyle=":")
    _name_rows(axes, [components.taxa[leaf] for leaf in leaves])
    for cluster, name in enumerate(components.names):
        members = np.flatnonzero(components.clusters[leaves] == cluster)
        axes.scatter(np.zeros(len(members)), members, s=12, color=_colour(cluster), clip_on=False)
        axes.text(
            1.02,
            members.mean(),
            name,
            color=_colour(cluster),
            va="center",
            fontweight="bold",
            transform=axes.get_yaxis_transform(),
        )
    axes.set(xlim=(0, 1.01), xlabel="1 − |Spearman correlation|")
    return figure


def plot_loadings(components: Components) -> Figure:
    """Each taxon's weight in its cluster's component."""
    sizes = np.bincount(components.clusters)
    figure = new_figure(7, 0.6 + 0.6 * len(sizes) + INCHES_A_TAXON * sizes.sum())
    panels = figure.subplots(len(sizes), sharex=True, squeeze=False, height_ratios=list(sizes + 1))
    for cluster, axes in enumerate(panels[:, 0]):
        members = np.flatnonzero(components.clusters == cluster)
        members = members[np.argsort(-components.loadings[members])]
        axes.barh(np.arange(len(members)), components.loadings[members], color=_colour(cluster))
        axes.axvline(0, color=GREY, linewidth=0.8)
        _name_rows(axes, [components.taxa[member] for member in members])
        share = components.explained[cluster]
        axes.set_title(f"{components.names[cluster]}: {share:.0%} of the cluster's variance")
    panels[-1, 0].set_xlabel("Loading on log relative abundance")
    return figure


def plot_trajectories(
    table: pd.DataFrame, names: list[str], subject: str, time: str, label: str | None = None
) -> Figure:
    """Each subject's components over time, beneath the median of each class."""
    table = table.sort_values(time, kind="stable")
    if label is None:
        groups = [("all subjects", table)]
    else:
        groups = [
            ("unlabelled" if pd.isna(name) else str(name), rows)
            for name, rows in table.groupby(label, dropna=False)
        ]
    figure = new_figure(8, 0.8 + 2.2 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for name, axes in zip(names, panels, strict=True):
        medians = []
        for (_, rows), colour, style in zip(groups, cycle(COLOURS), cycle(LINE_STYLES)):
            for _, visits in rows.groupby(subject):
                axes.plot(visits[time], visits[name], ".-", color=colour, alpha=0.25, lw=0.6, ms=2)
            bins = np.ceil(rows[time].rank(pct=True) * MEDIAN_BINS)
            middle = rows[[time, name]].groupby(bins).median()
            medians += axes.plot(middle[time], middle[name], style, color=colour, lw=2.5, zorder=3)
        axes.set_ylabel(name)
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel(time)
    captions = [f"{shortened(name)} (n = {rows[subject].nunique()})" for name, rows in groups]
    return finish(figure, list(zip(medians, captions, strict=True)), "Median")


def _colour(cluster: int) -> str:
    return COLOURS[cluster % len(COLOURS)]


def _name_rows(axes: Axes, names: list[str]) -> None:
    captions = [shortened(name, MAX_NAME_LENGTH) for name in names]
    axes.set_yticks(range(len(names)), captions, fontsize=8, parse_math=False)
    axes.set_ylim(len(names), -1)
    axes.spines[["top", "right"]].set_visible(False)
