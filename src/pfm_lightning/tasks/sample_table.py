"""Synthetic subjects as a table."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import are_dates
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.forecast.model.wide import refuse_independent
from pfm_lightning.ingest.limits import check_output_size
from pfm_lightning.ingest.reading import read_schedule
from pfm_lightning.io.categories import level_array
from pfm_lightning.tasks import studies
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.sharing import sharing_warnings
from pfm_lightning.tasks.synthesis import synthesise, with_drawn_clusters
from pfm_lightning.tasks.tables import Chunks, seed_of, subject_ranges

# What drawing a subject's event takes, in rows of a table.
_FOLLOW_UP_ROWS = 500


def sample(
    fitted: Fitted,
    subjects: int | None,
    times: Any,
    label: Any,
    covariates: Any,
    noise: bool,
    seed: int | None,
    follow_up: bool = False,
    streamed: bool = False,
) -> Chunks:
    """Synthetic visits, followed by the subjects' label, covariates and outcomes, if any.

    A result that is `streamed` to a file may be larger than one in memory.
    """
    refuse_independent(fitted.record, "synthetic subjects")
    schema, seed = fitted.schema, seed_of(seed)
    times = _first_time(schema, times) if follow_up else times
    rng = np.random.default_rng(
        [seed, _arm(schema, label, covariates)] if fitted.model.separates_arms else seed
    )
    usual = -(-fitted.record.get("visits", 1) // fitted.record.get("subjects", 1))
    each = usual if follow_up else 1
    further = len(schema.covariates) + bool(schema.clustering) + len(schema.varying)
    columns = 5 + len(schema.columns) + further

    def check(visits: int) -> None:
        check_output_size(visits * each, columns, streamed)

    drawing = rng, fitted.covariate_model, label, fitted.frequencies
    schedule, shown = read_schedule(times, schema, subjects, covariates, *drawing, check)
    fixed = [
        *(covariates if isinstance(covariates, Mapping) else ()),
        *[schema.label] * (label is not None),
    ]
    warn_each(sharing_warnings(fitted, fixed, follow_up), stacklevel=3)
    fitted, schedule = with_drawn_clusters(fitted, schedule, rng)
    counts = schedule.counts * each

    def pieces() -> Iterator[pd.DataFrame]:
        for chosen in subject_ranges(counts + _FOLLOW_UP_ROWS * follow_up, len(schema.features)):
            part = schedule.select(chosen)
            if follow_up:
                part = studies.followed(fitted, part, noise, seed, rng)
            else:
                values, labels = synthesise(fitted, part, noise, seed)
                part = replace(part, values=values, labels=labels)
            yield _synthetic_frame(fitted, part, shown.iloc[chosen[part.owners]])

    return Chunks(int(counts.sum()), columns, pieces())


def _arm(schema: Schema, label: Any, covariates: Any) -> int:
    """A number for what was fixed, so that two arms do not share the covariates that are drawn."""
    fixed = (
        sorted(f"{k}={v}" for k, v in covariates.items()) if isinstance(covariates, Mapping) else []
    )
    return zlib.crc32(f"{None if label is None else schema.class_index(label)}{fixed}".encode())


def _first_time(schema: Schema, times: Any) -> Any:
    """A stand-in for the times of a study that draws its own."""
    if times is not None:
        raise InputError("With follow_up the visit times are drawn too. Leave out the times.")
    if schema.follow_up is None:
        raise InputError("A model of format 1 knows nothing of visit times. Fit it again.")
    return schema.axis.from_model([0.0])


def _synthetic_frame(fitted: Fitted, panel: Panel, covariates: pd.DataFrame) -> pd.DataFrame:
    schema, owners = fitted.schema, panel.owners
    frame = schema.frame(panel.ids[owners], panel.stamps, panel.values)
    if schema.label is not None:
        frame[schema.label] = pd.Index(schema.classes)[panel.labels[owners]]
    frame = frame.join(covariates.reset_index(drop=True))
    for place, covariate in enumerate(schema.varying):
        frame[covariate.name] = covariate.decode(cast(Floats, panel.varying)[:, place])
    if panel.outcomes is not None:
        censored = schema.reading.censoring_codes or [False if schema.kinds[0] is True else 0]
        reasons = level_array([censored[0], *schema.kinds])
        ends = studies.stamps_of(fitted, panel.outcomes[owners, 1])
        if schema.reading.event_time_divisor and not are_dates(ends):
            ends = ends * schema.reading.event_time_divisor
        frame[schema.event_time] = ends
        frame[schema.event] = reasons[panel.outcomes[owners, 2].astype(np.int64)]
    return frame
