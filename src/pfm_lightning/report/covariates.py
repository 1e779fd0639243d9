"""The table of effects and its forest plot, and the spread that the covariates leave."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib import ticker
from matplotlib.figure import Figure

from pfm_lightning.checks.subsets import at_most, measured
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.report import style
from pfm_lightning.report.estimates import Table, interval_text
from pfm_lightning.report.style import COLOURS, INK, shortened
from pfm_lightning.tasks.batches import class_batches
from pfm_lightning.tasks.expectations import expected_cells
from pfm_lightning.tasks.fitted import Fitted

MOST_ROWS, MOST_PANELS, _SUBJECTS = 60, 3, 300


def effects_table(effects: pd.DataFrame) -> Table:
    """Of a result of `effects` without times."""
    rows = [["Feature", "Term", "For", "Effect (95% interval)", "p"]]
    for feature, term, level, reference, estimate, _, *ends, _, chance in effects.to_numpy():
        step = "one unit" if pd.isna(level) else f"{level} against {reference}"
        p_value = "–" if np.isnan(chance) else "< 0.001" if chance < 0.001 else f"{chance:.2g}"
        rows.append([feature, term, step, interval_text(estimate, *ends), p_value])
    return rows


def plot_effects(
    fitted: Fitted, effects: pd.DataFrame, features: list[str], level: float
) -> Figure:
    """A panel a feature. A number's effect is for a round step of about its standard deviation,
    since that for one unit could be too small or too large to see."""
    schema, parts = fitted.schema, [effects[effects["feature"] == name] for name in features]
    if len(parts[0]) > MOST_ROWS:
        raise InputError(
            f"{len(parts[0])} effects are too many for a plot. The limit is {MOST_ROWS}."
        )
    scales = {c.name: getattr(c, "scale", 1) or 1 for c in (*schema.covariates, *schema.varying)}
    steps, captions = [], []
    for term, value, reference in parts[0][["term", "level", "reference"]].to_numpy():
        steps.append(10.0 ** np.floor(np.log10(3 * scales[term])) if pd.isna(value) else 1.0)
        against = f": {shortened(value, 14)} − {shortened(reference, 14)}"
        captions.append(
            shortened(term, 18) + (f", per {steps[-1]:g}" if pd.isna(value) else against)
        )
    width = 0.07 * max(map(len, captions)) + 4.2 * len(features)
    figure = style.new_figure(width + 0.5, 1.2 + 0.27 * len(captions))
    grid = figure.subplots(1, len(features), sharey=True, squeeze=False)[0]
    for axes, name, part in zip(grid, features, parts, strict=True):
        rows = part[["estimate", "lower", "upper"]].to_numpy() * np.array(steps)[:, None]
        for place, (centre, *ends) in enumerate(rows):
            axes.plot(ends, [place] * 2, color=COLOURS[0], lw=1.2)
            axes.plot(centre, place, "s", color=COLOURS[0], ms=5)
            beside = axes.get_yaxis_transform()
            axes.text(
                1.03, place, interval_text(centre, *ends), transform=beside, va="center", size=8.5
            )
        axes.axvline(0, color=INK, lw=0.8)
        axes.set(xlabel=f"difference in {shortened(name, 16)}", ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.set_yticks(range(len(rows)), captions, parse_math=False, usetex=False)
        axes.tick_params(labelsize=8.5)
        axes.tick_params("y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    heading = f"Adjusted effects over all visits, with {100 * level:g}% intervals"
    return style.finish(figure, heading=heading)


@torch.no_grad()
def spread_table(fitted: Fitted, panel: Panel, features: list[int]) -> Table:
    """The variance that covariates leave, shared out as on the model's scale at these visits."""
    kernel, panel = fitted.model.process.kernel, at_most(measured(panel), _SUBJECTS, 0)
    panel = replace(panel, clusters=None, labels=panel.labels.clip(min=0))
    # The covariance of two subjects of a cluster, that of two visits of a subject, and a variance.
    sums, counts = np.zeros((3, len(features))), np.zeros((3, 1))
    for label, batch in class_batches(panel, fitted.classes, 64):
        visits = batch.schedule(fitted, label)
        space, present = visits.by_subject(kernel(visits.context)), batch.present
        apart = present[:, :, None] & present[:, None] & ~np.eye(present.shape[1], dtype=bool)
        counts[:, 0] += present.sum(), apart.sum(), present.sum()
        for place, a in enumerate(features):
            alone = space.mapped(lambda loadings, a=a: loadings[:, :, [a]])  # type: ignore[misc]
            pairs = covariance(alone)[:, :, 0, :, 0].cpu().numpy()
            sums[1:, place] += pairs[apart].sum(), pairs.diagonal(0, 1, 2)[present].sum()
            if len(shared := kernel.clusters.covariance):
                common = (alone.factors @ shared * alone.factors).sum((2, 3)).cpu().numpy()
                sums[0, place] += common[present].sum()
    levels = sums / counts.clip(1)
    shares = np.diff(np.maximum.accumulate(levels.clip(0)), axis=0, prepend=0) / levels[2]
    expected = expected_cells(fitted, fitted.context_of(panel))
    totals = (expected.square - expected.mean**2).mean(0)[features]
    shown = slice(fitted.schema.clustering is None, None)
    rows = [["Feature", *["Between clusters", "Between subjects", "Within subjects"][shown]]]
    for a, total, each in zip(features, totals, shares.T, strict=True):
        cells = (f"{np.sqrt(total * share):.3g} ({share:.0%})" for share in each[shown])
        rows.append([fitted.schema.features[a], *cells])
    return rows
