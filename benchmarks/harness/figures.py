"""The study's figures, in colours and shapes that colour-blind readers can tell apart."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.markdown import Estimate
from benchmarks.harness.simulated import Design
from pfm_lightning.atomic import atomic_path

# The palette of Okabe and Ito, with grey for its faint yellow.
COLOURS = ("#E69F00", "#999999", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#000000", "#56B4E9")
MARKERS = "v^<>soxD"


def draw_densities(
    pictures: dict[str, np.ndarray], times: Sequence[float], axis: np.ndarray, path: Path
) -> None:
    """A column for each density [times, x1, x2] and a row for each time, on one colour scale."""
    figure = Figure((2.1 * len(pictures) + 1, 2 * len(times)), layout="constrained")
    panels = figure.subplots(len(times), len(pictures), sharex=True, sharey=True, squeeze=False)
    levels = np.linspace(0, max(density.max() for density in pictures.values()), 13)
    for column, (title, densities) in zip(panels.T, pictures.items(), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel("x1")
        for panel, density in zip(column, densities, strict=True):
            filled = panel.contourf(axis, axis, density.T, levels, cmap="cividis")
    for panel, time in zip(panels[:, 0], times, strict=True):
        panel.set_ylabel(f"x2 at t = {time}")
    figure.colorbar(filled, ax=panels, label="density", format="%.2f", shrink=0.6)
    _save(figure, path)


def draw_comparison(
    measures: dict[str, dict[str, list[Estimate]]], designs: Sequence[Design], path: Path
) -> None:
    """A row for each measure and a column for each score family; one estimate a design."""
    families = list(dict.fromkeys(design.scores for design in designs))
    figure = Figure((3.6 * len(families) + 2, 3.2 * len(measures)), layout="constrained")
    panels = figure.subplots(len(measures), len(families), sharey="row", squeeze=False)
    for row, (measure, series) in zip(panels, measures.items(), strict=True):
        for panel, family in zip(row, families, strict=True):
            own = [index for index, design in enumerate(designs) if design.scores == family]
            positions = np.arange(len(own))
            for rank, (title, estimates) in enumerate(series.items()):
                means, errors = np.array(estimates)[own].T
                shifted = positions + 0.04 * (rank - len(series) / 2)
                style = {"color": COLOURS[rank], "marker": MARKERS[rank], "linewidth": 1}
                panel.errorbar(shifted, means, errors, label=title, **style)
            panel.set_xticks(positions, [f"n = {designs[index].subjects}" for index in own])
            panel.set_title(f"{family} scores")
        row[0].set_ylabel(measure)
        row[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=90)
