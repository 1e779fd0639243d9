"""What `fit` says when it is done."""

import math
from typing import Any

import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.summary import describe, describe_flow, describe_forecast
from pfm_lightning.inference.caveats import why_no_means
from pfm_lightning.inference.knots import schedule
from pfm_lightning.io.names import listing
from pfm_lightning.tasks.fitted import Fitted

_MOST_TIMES = 11


def _times(axis: TimeAxis, panel: Panel) -> str:
    """A `--times` value: the planned visits, or a grid with round ends inside the fitted range."""
    start, stop = axis.from_model([0.0, 1.0])
    if axis.calendar:
        return f"{pd.Timestamp(start).date()}:{pd.Timestamp(stop).date()}:{_MOST_TIMES}"
    if (planned := schedule(panel, _MOST_TIMES)) is not None:
        return ",".join(map(axis.exact_text, planned))
    unit = 10.0 ** math.floor(math.log10((stop - start) / 20))
    return (
        f"{math.ceil(start / unit) * unit:.12g}:{math.floor(stop / unit) * unit:.12g}:{_MOST_TIMES}"
    )


def _arms(schema: Schema) -> list[str]:
    """The arguments of `contrast` for the first covariate that has two values, if any has."""
    pairs = ((own.name, *own.decode(own.common_values).tolist()[::-1]) for own in schema.covariates)
    return [" ".join(map(as_argument, pair)) for pair in pairs if len(pair) == 3][:1]


def closing_summary(
    fitted: Fitted, panel: Panel, metrics: dict[str, Any], out: object, data: DataOptions
) -> str:
    """The validation figures, where the results are, and what to run next."""
    lines = ["", describe_flow(fitted.record), *describe_forecast(fitted.record)]
    for own in (*fitted.schema.covariates, *fitted.schema.varying):
        if rare := own.decode(own.few_values[list(own.rare)]).tolist():
            lines.append(f"Too few subjects for a mean of its own: {own.name} {listing(rare, 5)}.")
    if figures := metrics.get("validation"):
        lines += [f"On {figures['subjects']} validation subjects:", describe(figures)]
    if out is not None:
        folder, times = as_argument(out), f"--times={_times(fitted.schema.axis, panel)}"
        draws = not fitted.record.get("independent_features")
        visits = as_argument(data.path or ("synthetic.csv" if draws else "visits.csv"))
        if data.path and data.subject_table:
            visits += f" --subject_table {as_argument(data.subject_table)}"
        estimates = [
            f"mean {folder}",
            *(f"contrast {folder} {own}" for own in _arms(fitted.schema)),
        ]
        lines += [
            f"\nThe model, its metrics and report.html are in {out}. Next:",
            *[f"  pfm sample {folder} --subjects 100 {times} --out synthetic.csv"] * draws,
            f"  pfm complete {folder} {visits} {times} --out bands.csv",
            *[f"  pfm classify {folder} {visits} --out classes.csv"] * bool(fitted.schema.classes),
            *[f"  pfm {own} {times}" for own in estimates] * (why_no_means(fitted) is None),
            *[f"  pfm associations {folder}"] * bool(fitted.schema.kinds),
            f"  tensorboard --logdir {folder}",
        ]
    return "\n".join(lines)
