"""Figures of events: real and synthetic incidence, calibration, and one subject's risk."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.evaluation.incidence import incidence, incidence_band
from pfm_lightning.evaluation.population import synthetic_study
from pfm_lightning.report import style
from pfm_lightning.report.style import COLOURS, GREY, INK, LINE_STYLES
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import risks

_TIMES, _MOST_REAL, _SYNTHETIC = 200, 5000, 2000
# Subjects who enter within this share of follow-up count from its start.
_TOGETHER = 0.1
_LANDMARKS, _HORIZONS, _SHOWN = 4, 16, 4


def _event_text(fitted: Fitted, kind: int) -> str:
    schema = fitted.schema
    return f"{style.shortened(schema.event, 16)}: {style.shortened(schema.kinds[kind], 16)}"


def plot_incidence(fitted: Fitted, panel: Panel, seed: int) -> Figure:
    """Real beside synthetic subjects: Kaplan-Meier curves and each kind's incidence."""
    schema, kinds, nodes = (
        fitted.schema,
        len(fitted.schema.kinds),
        fitted.subject_model.hazard.nodes,
    )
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
        shown += [(f"Had {_event_text(fitted, k)}", [c[:, k] for c in each]) for k in range(kinds)]
    (figure, grid), places = style.panels(len(shown)), style.positions(schema, times)
    for axes, (title, (observed, low, high, drawn)) in zip(grid, shown, strict=True):
        legend: list[tuple[Artist, str]] = [
            (axes.step(places, observed, color=INK, where="post")[0], "real"),
            (
                axes.fill_between(places, low, high, color=GREY, alpha=0.3, lw=0, step="post"),
                "its 95% band",
            ),
            (axes.plot(places, drawn, "--", color=COLOURS[0], lw=2)[0], "synthetic"),
        ]
        style.title(axes, title)
        style.time_axis(axes.xaxis, schema)
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return style.finish(figure, legend)


def plot_risk_calibration(entries: Sequence[dict[str, Any]]) -> Figure:
    """Observed against predicted risk, for the first `entries` of `risk_figures`."""
    figure, (axes,) = style.panels(1)
    figure.set_size_inches(6, 4.6)
    legend: list[tuple[Artist, str]] = []
    for entry, colour, dashes in zip(entries, COLOURS, LINE_STYLES, strict=False):
        points = [(group["predicted"], group["observed"]) for group in entry["calibration"]]
        line = axes.plot(*np.transpose(points), marker="o", ls=dashes, color=colour, clip_on=False)[
            0
        ]
        kind = style.shortened(entry["event"], 12)
        legend.append((line, f"event {kind}, {entry['landmark']} to {entry['horizon']}"))
    legend.append((axes.plot([0, 1], [0, 1], color=GREY, lw=0.8)[0], "if calibrated"))
    axes.set(
        xlabel="Predicted risk", ylabel="Observed risk", aspect="equal", xlim=(0, 1), ylim=(0, 1)
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    return style.finish(figure, legend)


def plot_risk(fitted: Fitted, subject: Panel, feature: int) -> Figure:
    """The one `subject`'s values, and its risks from some of its visits, given those so far."""
    schema, last = fitted.schema, float(fitted.subject_model.hazard.nodes[-1])
    subject, kinds = replace(subject, labels=np.full(1, -1)), min(len(schema.kinds), _SHOWN - 1)
    times = np.unique(subject.times[subject.times < last])
    landmarks = np.unique(
        times[np.linspace(0, len(times) - 1, _LANDMARKS * bool(len(times))).round().astype(int)]
    )
    figure, (values, *grid) = style.panels(1 + kinds, sharex=True)
    values.plot(
        style.positions(schema, subject.times), subject.values[:, feature], "o", color=INK, ms=4
    )
    style.value_axis(
        values, "y", schema.features[feature], style.scale_for(subject.values[:, feature])
    )
    legend: list[tuple[Artist, str]] = []
    for landmark, colour, dashes in zip(landmarks.tolist(), COLOURS, LINE_STYLES, strict=False):
        ahead = np.linspace(landmark, last, _HORIZONS)
        found = risks(fitted, subject.keep_visits(subject.times <= landmark), landmark, ahead)[0]
        for axes, curve in zip(grid, found.T, strict=False):
            line = axes.plot(style.positions(schema, ahead), curve, dashes, color=colour)[0]
        values.axvline(style.positions(schema, [landmark])[0], color=colour, ls=dashes, lw=1)
        legend.append((line, f"from {style.time_text(schema, landmark)}"))
    for kind, axes in enumerate(grid):
        axes.set(ylabel=f"Risk of {_event_text(fitted, kind)}", ylim=(0, 1))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for axes in (values, *grid):
        style.time_axis(axes.xaxis, schema)
    return style.finish(
        figure, legend, f"{style.shortened(schema.subject)} {style.shortened(subject.ids[0])}"
    )
