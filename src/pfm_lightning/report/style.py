"""What all figures share: colours, panels, axes in the user's terms, and text that stays text."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.io.names import counted

# Okabe and Ito's palette, without the yellow that is lost on white.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
LINE_STYLES: list[Literal["-", "--", ":", "-."]] = ["-", "--", ":", "-."]
GREY = "#888888"
INK = "#222222"
_MAX_INCHES = 60
_WIDTHS_BY_COLUMNS = {1: 6.0, 2: 7.6, 3: 9.3}
_SKEW_FOR_LOG_SCALE = 2.5

Legend = list[tuple[Artist, str]]


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot does not know of."""
    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06)
    return Figure(figsize=(width, min(height, _MAX_INCHES)), layout=layout)


def panels(count: int, columns: int | None = None, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in reading order, by default in even rows of up to four."""
    columns = columns or math.ceil(count / math.ceil(count / 4))
    rows = math.ceil(count / columns)
    width = _WIDTHS_BY_COLUMNS.get(columns, 2.75 * columns)
    figure = new_figure(width, 0.45 + rows * (2.85 if count <= 2 else 2.35))
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8.5)
    return figure, grid[:count]


def shortened(name: object, length: int = 24) -> str:
    """A user's text on one line that fits beside a panel."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    # Long names often differ only at the end.
    tail = length // 3
    return text if len(text) <= length else f"{text[: length - tail - 1]}…{text[-tail:]}"


def named(name: object, value: object) -> str:
    """`outcome: died`, short enough for a legend."""
    return f"{shortened(name, 16)}: {shortened(value, 16)}"


def title(axes: Axes, text: str) -> None:
    """A panel's heading."""
    axes.set_title(text, fontsize=10, y=1)


def finish(figure: Figure, legend: Sequence[tuple[Artist, str]] = (), heading: str = "") -> Figure:
    """Add a legend above the panels, and keep matplotlib from reading any text as a formula."""
    if legend:
        handles, captions = zip(*legend, strict=True)
        inches = [0.65 + 0.075 * len(caption) for caption in captions]
        width = figure.get_figwidth()
        figure.legend(
            handles,
            captions,
            title=heading or None,
            loc="outside upper center",
            ncols=len(inches) if sum(inches) < width else max(1, int(width // max(inches))),
            frameon=False,
            fontsize=9,
        )
    elif heading:
        figure.suptitle(heading, fontsize=10)
    texts: list[Text] = [*figure.texts]
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
    for box in figure.legends:
        texts += [box.get_title(), *box.get_texts()]
    for text in texts:
        text.set(parse_math=False, usetex=False)
    return figure


def positions(schema: Schema, times: Any) -> Floats:
    """Where model times lie on a time axis."""
    stamps = schema.axis.from_model(times)
    if not schema.axis.calendar:
        return stamps
    return np.asarray(dates.date2num(pd.DatetimeIndex(stamps).tz_localize(None).to_numpy()))


def time_axis(axis: Axis, schema: Schema) -> None:
    """Ticks and a label for `positions`."""
    since = f", {'days ' * schema.axis.dates}from first visit" * schema.axis.relative
    axis.set_label_text(shortened(schema.time, 12 if since else 24) + since)
    if schema.axis.calendar:
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        # Years and other long numbers leave room for fewer.
        long = abs(schema.axis.stop) >= 1000
        steps = [1, 2, 5, 10] if long else [1, 2, 2.5, 5, 10]
        axis.set_major_locator(ticker.MaxNLocator("auto" if long else 5, steps=steps, integer=long))


def over_time(axes: Axes, schema: Schema, name: str, *values: Floats) -> None:
    """Both axes of a feature over time. The scale suits the `values`, and is linear without any."""
    time_axis(axes.xaxis, schema)
    value_axis(axes, "y", name, scale_for(*values) if values else "linear")


def in_percent(*shares: Axis) -> None:
    """Ticks for axes that show shares."""
    for axis in shares:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))


def time_text(schema: Schema, time: float) -> str:
    """A model time as the user would write it, to a thousandth of the fitted range."""
    stamp, span = schema.axis.from_model([time])[0], schema.axis.stop - schema.axis.start
    if schema.axis.calendar:
        return str(pd.Timestamp(stamp).strftime("%Y-%m-%d" if span > 10 else "%Y-%m-%d %H:%M"))
    return f"{round(float(stamp), 3 - math.floor(math.log10(span))) + 0.0:.12g}"


def share_shown(shown: Panel, panel: Panel) -> str:
    """How much of `panel` a figure shows."""
    if len(shown.times) == len(panel.times):
        return f"All {counted(len(panel), 'subject')}"
    return (
        f"{len(shown):,} of {counted(len(panel), 'subject')}, "
        f"{len(shown.times):,} of {len(panel.times):,} visits"
    )


def scale_for(*samples: Floats) -> Literal["linear", "log"]:
    """Logarithmic for positive values so skewed that a linear axis would flatten most of them."""
    values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
    if not len(values) or values.min() <= 0:
        return "linear"
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    skewed = high - middle > _SKEW_FOR_LOG_SCALE * (middle - low)
    return "log" if skewed and high > 5 * low else "linear"


def value_axis(axes: Axes, which: str, name: str, scale: str = "linear") -> None:
    """Ticks and a label for a feature, on the axis `which`: "x" or "y"."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    if scale == "log":
        axes.set(**{f"{which}scale": "log"})
        low, high = axis.get_view_interval()
        steps = (1, 2, 5) if high < 40 * low else (1, 3) if high < 500 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
        axis.set_label_text(f"{shortened(name, 16)} (log scale)")
    else:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_label_text(shortened(name))
