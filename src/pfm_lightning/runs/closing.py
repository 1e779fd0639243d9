"""What `fit` says when it is done."""

import math
from typing import Any

import pandas as pd

from pfm_lightning.config.data import DataOptions
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.evaluation.summary import describe, describe_flow, describe_forecast
from pfm_lightning.tasks.fitted import Fitted


def _grid(axis: TimeAxis) -> str:
    """A `--times` value with round ends inside the fitted range."""
    start, stop = axis.from_model([0.0, 1.0])
    if axis.calendar:
        return f"{pd.Timestamp(start).date()}:{pd.Timestamp(stop).date()}:11"
    unit = 10.0 ** math.floor(math.log10((stop - start) / 20))
    return f"{math.ceil(start / unit) * unit:.12g}:{math.floor(stop / unit) * unit:.12g}:11"


def closing_summary(fitted: Fitted, metrics: dict[str, Any], out: object, data: DataOptions) -> str:
    """The validation figures, where the results are, and what to run next."""
    lines = ["", describe_flow(fitted.record), *describe_forecast(fitted.record)]
    if figures := metrics.get("validation"):
        lines += [f"On {figures['subjects']} validation subjects:", describe(figures)]
    if out is not None:
        folder, times = as_argument(out), f"--times={_grid(fitted.schema.axis)}"
        visits = as_argument(data.path or "synthetic.csv")
        if data.path and data.subject_table:
            visits += f" --subject_table {as_argument(data.subject_table)}"
        lines += [
            f"\nThe model, its metrics and report.html are in {out}. Next:",
            f"  pfm sample {folder} --subjects 100 {times} --out synthetic.csv",
            f"  pfm complete {folder} {visits} {times} --out bands.csv",
            *[f"  pfm classify {folder} {visits} --out classes.csv"] * bool(fitted.schema.classes),
            *[f"  pfm mean {folder} {times}"] * (fitted.parameter_error is not None),
            *[f"  pfm associations {folder}"] * bool(fitted.schema.kinds),
            f"  tensorboard --logdir {folder}",
        ]
    return "\n".join(lines)
