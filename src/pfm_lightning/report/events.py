"""Figures of events: real and synthetic incidence, and one subject's risk."""

from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.incidence import incidence, incidence_band
from pfm_lightning.checks.population import synthetic_study
from pfm_lightning.data.panel import Panel
from pfm_lightning.report import style
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.risk_tables import risks

_TIMES, _MOST_REAL, _SYNTHETIC = 200, 5000, 2000
# Subjects who enter within this share of follow-up count from its start.
_TOGETHER = 0.1
_LANDMARKS, _HORIZONS, _SHOWN = 4, 16, 4


def plot_incidence(fitted: Fitted, panel: Panel, seed: int) -> Figure:
    """Real beside synthetic subjects: Kaplan-Meier curves and each kind's incidence."""
    schema, nodes = fitted.schema, fitted.subject_model.hazard.nodes
    kinds = len(schema.kinds)
    real = cast(Floats, panel.outcomes)[:: 1 + len(panel) // _MOST_REAL]
    synthetic = cast(Floats, synthetic_study(fitted, _SYNTHETIC, seed).outcomes)
    early, late = np.quantile(real[:, 0], [0.1, 0.9])
    together = late - early < _TOGETHER * float(nodes[-1] - nodes[0])
    # With few at risk, one early event would set the level of the whole curve.
    start = float(nodes[0]) if together else early
    real, synthetic = (each[each[:, 1] >= start] for each in (real, synthetic))
    if together:
        real[:, 0] = synthetic[:, 0] = start
    times = np.linspace(start, float(nodes[-1]), _TIMES)

    def curves(outcomes: Floats, count: int) -> list[Floats]:
        return [incidence(outcomes, count, times), *incidence_band(outcomes, count, times, seed)]

    pooled = [np.column_stack([each[:, :2], each[:, 2] > 0]) for each in (real, synthetic)]
    free = [1 - curve[:, 0] for curve in (*curves(pooled[0], 1), incidence(pooled[1], 1, times))]
    shown = [("Free of events", free)]
    if kinds > 1:
        each = [*curves(real, kinds), incidence(synthetic, kinds, times)]
        for k, kind in enumerate(schema.kinds):
            shown.append((f"Had {style.named(schema.event, kind)}", [c[:, k] for c in each]))
    (figure, grid), places = style.panels(len(shown)), style.positions(schema, times)
    for axes, (title, (observed, low, high, drawn)) in zip(grid, shown, strict=True):
        band = axes.fill_between(places, low, high, color=GREY, alpha=0.3, lw=0, step="post")
        legend: style.Legend = [
            (axes.step(places, observed, color=INK, where="post")[0], "real"),
            (band, "its 95% band"),
            (axes.plot(places, drawn, "--", color=COLOURS[0], lw=2)[0], "synthetic"),
        ]
        style.title(axes, title)
        style.time_axis(axes.xaxis, schema)
        axes.set_ylim(bottom=0)
        style.in_percent(axes.yaxis)
    return style.finish(figure, legend)


def plot_risk(fitted: Fitted, subject: Panel, feature: int) -> Figure:
    """The one `subject`'s values, and its risks from some of its visits, given those so far."""
    schema, last = fitted.schema, float(fitted.subject_model.hazard.nodes[-1])
    subject, kinds = replace(subject, labels=np.full(1, -1)), min(len(schema.kinds), _SHOWN - 1)
    times = np.unique(subject.times[subject.times < last])
    chosen = np.linspace(0, len(times) - 1, _LANDMARKS * bool(len(times))).round().astype(int)
    landmarks, measured = np.unique(times[chosen]), subject.values[:, feature]
    figure, (values, *grid) = style.panels(1 + kinds, sharex=True)
    values.plot(style.positions(schema, subject.times), measured, "o", color=INK, ms=4)
    style.over_time(values, schema, schema.features[feature], measured)
    legend: style.Legend = []
    for landmark, colour, dashes in zip(landmarks.tolist(), COLOURS, LINE_STYLES, strict=False):
        ahead = np.linspace(landmark, last, _HORIZONS)
        found = risks(fitted, subject.keep_visits(subject.times <= landmark), landmark, ahead)[0]
        for axes, curve in zip(grid, found.T, strict=False):
            line = axes.plot(style.positions(schema, ahead), curve, dashes, color=colour)[0]
        values.axvline(style.positions(schema, [landmark])[0], color=colour, ls=dashes, lw=1)
        legend.append((line, f"from {style.time_text(schema, landmark)}"))
    for axes, kind in zip(grid, schema.kinds, strict=False):
        axes.set(ylabel=f"Risk of {style.named(schema.event, kind)}", ylim=(0, 1))
        style.in_percent(axes.yaxis)
        style.time_axis(axes.xaxis, schema)
    heading = f"{style.shortened(schema.subject)} {style.shortened(subject.ids[0])}"
    return style.finish(figure, legend, heading)
