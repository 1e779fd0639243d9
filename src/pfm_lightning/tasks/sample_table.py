"""Synthetic subjects as a table, and what must be said of it before it is shared."""

import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import are_dates
from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.forecast.model.wide import refuse_independent
from pfm_lightning.ingest.limits import check_output_size
from pfm_lightning.ingest.reading import read_schedule
from pfm_lightning.ingest.time_lists import is_table
from pfm_lightning.io.categories import level_array
from pfm_lightning.io.names import counted, listing, matches
from pfm_lightning.model.laws.interface import Purpose
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthesis import followed, stamps_of, synthesise, with_drawn_clusters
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
    missing: bool = False,
    streamed: bool = False,
) -> Chunks:
    """Synthetic visits, followed by the subjects' label, covariates and outcomes, if any.

    A result that is `streamed` to a file may be larger than one in memory.
    """
    refuse_independent(fitted.record, "synthetic subjects")
    schema, seed = fitted.schema, seed_of(seed)
    times = _first_time(schema, times) if follow_up else times
    if missing and schema.design is None:
        raise InputError("A model of an earlier format knows nothing of empty cells. Fit it again.")
    rng = np.random.default_rng([seed, _arm(schema, label, covariates)])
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
        *[str(schema.label)] * (label is not None),
    ]
    warn_each(rare_levels(fitted, fixed), stacklevel=3)
    fitted, schedule = with_drawn_clusters(fitted, schedule, rng)
    counts = schedule.counts * each
    if missing and schema.design and not (is_table(times) or is_table(covariates)):
        gaps = np.random.default_rng([seed, Purpose.CELL])
        for name, share in schema.design.covariate_gaps.items():
            if not matches(name, fixed):
                shown[name] = shown[name].mask(gaps.random(len(shown)) < share)

    planned = _FOLLOW_UP_ROWS + (schema.follow_up.most_visits if schema.follow_up else 0)

    def pieces() -> Iterator[pd.DataFrame]:
        for chosen in subject_ranges(counts + planned * follow_up, len(schema.features)):
            part = schedule.select(chosen)
            if follow_up:
                part = followed(fitted, part, noise, seed, rng, missing)
            else:
                part = schema.with_courses(part, rng)
                values, labels = synthesise(fitted, part, noise, seed)
                part = replace(part, values=values, labels=labels)
                if missing and schema.design:
                    part = replace(part, values=schema.as_read(values))
                    empty = schema.design.draw_empty(part, schema.predictors(part), rng)
                    part = replace(part, values=schema.as_read(values, empty))
            yield _synthetic_frame(fitted, part, shown.iloc[chosen[part.owners]])

    return Chunks(int(counts.sum()), columns, pieces())


def rare_levels(fitted: Fitted, given: Collection[object] = ()) -> list[str]:
    """A sentence for each covariate or label that is drawn, if few subjects had some level."""
    schema, subjects = fitted.schema, fitted.record.get("subjects", 0)
    columns = {c.name: (c.decode(c.few_values).tolist(), c.shares) for c in schema.covariates}
    if schema.label is not None:
        columns[schema.label] = list(schema.classes), tuple(fitted.frequencies.tolist())
    sentences = []
    for name, (levels, shares) in columns.items():
        counts = zip(levels, (round(share * subjects) for share in shares), strict=True)
        rare = [
            f"{level} ({counted(n, 'subject')})" for level, n in counts if 0 < n < FEWEST_SUBJECTS
        ]
        if rare and name not in given:
            sentences.append(
                f"Fewer than {FEWEST_SUBJECTS} real subjects have these values of '{name}': "
                f"{listing(rare, 5)}. Synthetic subjects who have one may point to them. Merge "
                "such levels before you fit a model whose draws are to be shared."
            )
    return sentences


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
        ends = stamps_of(fitted, panel.outcomes[owners, 1])
        if schema.reading.event_time_divisor and not are_dates(ends):
            ends = ends * schema.reading.event_time_divisor
        frame[schema.event_time] = ends
        frame[schema.event] = reasons[panel.outcomes[owners, 2].astype(np.int64)]
    return frame
