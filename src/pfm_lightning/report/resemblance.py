"""Real beside synthetic subjects, in summaries that show no one's row."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfm_lightning.checks.analyses import SIDES
from pfm_lightning.checks.resemblance import PAIRED_FEATURES
from pfm_lightning.data.schema import Schema
from pfm_lightning.report import style
from pfm_lightning.report.exhibits import Exhibit, cell
from pfm_lightning.report.selection import MOST_FEATURES
from pfm_lightning.report.style import COLOURS, LINE_STYLES

_LISTED_PAIRS = 6
_SYNTHETIC_COLUMNS = {
    "mean": ("Mean", "{:zg}"),
    "spread": ("Standard deviation", "{:zg}"),
    "lower_tail": ("Lower tail", "{:.0%}"),
    "upper_tail": ("Upper tail", "{:.0%}"),
    "empty": ("Empty", "{:.0%}"),
    "unchanged": ("Unchanged", "{:.0%}"),
    "next_visit": ("Correlation, next visit", "{:z.2f}"),
    "last_visit": ("Correlation, first and last visit", "{:z.2f}"),
}


def _compared(entry: dict[str, Any] | None, form: str) -> str:
    if entry is None:
        return "–"
    # Rounded first, so that 1,210 is not written with an exponent.
    real, synthetic = (form.format(float(f"{entry[side]:.4g}")) for side in ("real", "synthetic"))
    return cell(f"{real} / {synthetic}", entry["differs"])


def comparisons(result: dict[str, Any], source: str) -> Iterator[Exhibit]:
    """Of the features, and of pairs of them."""
    if "features" in result:
        columns = _SYNTHETIC_COLUMNS.items()
        table = [["Feature", *(heading for _, (heading, _) in columns)]] + [
            [name, *(_compared(found.get(kind), form) for kind, (_, form) in columns)]
            for name, found in result["features"].items()
        ]
        caption = (
            "Each entry is real / synthetic. A tail is the share of values beyond the 5th or 95th "
            "percentile of both together. ▲ marks a difference beyond chance."
        )
        yield Exhibit("Feature by feature", source, caption, table)
    if result.get("pairs"):
        pairs = sorted(result["pairs"], key=lambda pair: -abs(pair["real"] - pair["synthetic"]))
        table = [["Features", "Real / synthetic"]]
        table += [[" with ".join(p["features"]), _compared(p, "{:z.2f}")] for p in pairs]
        caption = f"The pairs that differ most, among the first {PAIRED_FEATURES} features."
        yield Exhibit("Correlation across features", source, caption, table[: 1 + _LISTED_PAIRS])


def plot_over_time(schema: Schema, rows: list[dict[str, Any]]) -> Figure:
    """The `rows` of `analyses.over_time`."""
    names = [*dict.fromkeys(row["feature"] for row in rows)][:MOST_FEATURES]
    figure, grid = style.panels(len(names))
    for axes, name in zip(grid, names, strict=True):
        own = [row for row in rows if row["feature"] == name]
        times = style.positions(schema, schema.axis.scale(np.array([row["time"] for row in own])))
        legend: style.Legend = []
        least = schema.domains[schema.features.index(name)].lower if name in schema.features else 0
        for side, colour, dashes in zip(SIDES, COLOURS, LINE_STYLES, strict=False):
            means, spreads = np.array([[*row[side].values()] for row in own]).T
            legend.append((axes.plot(times, means, dashes, color=colour, marker=".")[0], side))
            ends = np.maximum(
                [means - spreads, means + spreads], -np.inf if least is None else least
            )
            axes.fill_between(times, *ends, color=colour, alpha=0.15, lw=0)
        style.over_time(axes, schema, name)
    return style.finish(figure, legend)
