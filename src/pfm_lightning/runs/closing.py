"""What `fit` says when it is done."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.checks.summary import describe, describe_flow, describe_forecast
from pfm_lightning.config.data import DataOptions
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import TimeAxis
from pfm_lightning.data.groups import reference_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import schedule
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.caveats import why_no_means
from pfm_lightning.inference.effects import has_effects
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
    """The arguments of `contrast` for the first covariate with two values, its reference last."""
    for covariate in schema.covariates:
        if len(levels := covariate.decode(covariate.common_values).tolist()) == 2:
            shares = np.delete(covariate.shares, covariate.rare)
            reference = levels.pop(reference_of(schema, covariate.name, levels, shares.tolist()))
            return [" ".join(map(as_argument, [covariate.name, *levels, reference]))]
    return []


def closing_summary(
    fitted: Fitted, panel: Panel, metrics: dict[str, Any], out: object, data: DataOptions
) -> str:
    """The validation figures, where the results are, and what to run next."""
    lines = ["", describe_flow(fitted.record), *describe_forecast(fitted.record)]
    for covariate in (*fitted.schema.covariates, *fitted.schema.varying):
        if covariate.rare:
            rare = listing(covariate.decode(covariate.few_values[[*covariate.rare]]).tolist(), 5)
            lines.append(f"Too few subjects for a mean of its own: {covariate.name} {rare}.")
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
            *(f"contrast {folder} {arms}" for arms in _arms(fitted.schema)),
        ]
        lines += [
            f"\nThe model, its metrics and report.html are in {out}. Next:",
            *[f"  pfm sample {folder} --subjects 100 {times} --out synthetic.csv"] * draws,
            f"  pfm complete {folder} {visits} {times} --out bands.csv",
            *[f"  pfm classify {folder} {visits} --out classes.csv"] * bool(fitted.schema.classes),
            *[f"  pfm {asked} {times}" for asked in estimates] * (why_no_means(fitted) is None),
            *[f"  pfm effects {folder}"] * (why_no_means(fitted) is None and has_effects(fitted)),
            *[f"  pfm associations {folder}"] * bool(fitted.schema.kinds),
            f"  tensorboard --logdir {folder}",
        ]
    return "\n".join(lines)
