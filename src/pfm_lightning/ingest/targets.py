"""The times at which subjects are to be completed, and what is planned for them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import are_dates, elapsed
from pfm_lightning.data.covariates import CategoricalCovariate
from pfm_lightning.data.margins import recover_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.limits import SizeCheck
from pfm_lightning.ingest.measurements import arrange_times
from pfm_lightning.ingest.plans import read_covariate, read_plan
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.ingest.schedules import (
    check_size,
    is_table,
    on_grid,
    plan_at_visits,
    positions_among,
    read_schedule_rows,
)
from pfm_lightning.ingest.task_tables import (
    is_elapsed,
)
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.single_precision import as_stored


def read_targets(
    at: Any,
    schema: Schema,
    visits: Panel,
    repeats_visits: bool = False,
    check: SizeCheck | None = None,
) -> Panel:
    """The subjects of `visits` at the times `at`: a list for all of them, or a table.

    A table's other columns get a warning, unless it `repeats_visits`.
    """
    if not is_table(at):
        targets = on_grid(read_time_list(at, schema), len(visits), schema, check)
        targets = replace(targets, times=_at_visits(targets.times, targets.stamps, schema, visits))
        return replace(targets, ids=visits.ids, covariates=visits.covariates, labels=visits.labels)
    rows = read_schedule_rows(at, schema)
    subjects = positions_among(rows.ids, visits.ids)[rows.owners]
    if (subjects < 0).any():
        raise rows.table.column(schema.subject, "the subject").error(
            subjects.argmin(),
            "is not among the subjects whose visits were given. Add its visits (a row with empty "
            "features will do), or remove it.",
        )
    rows = replace(rows, ids=visits.ids, owners=subjects)
    arranged = arrange_times(rows)
    check_size(len(arranged.rows), schema, check)
    times = _target_times(rows, schema, visits)[arranged.rows]
    times = _at_visits(times, rows.stamps[arranged.rows], schema, visits)
    checks.warn_of_extrapolation(times, schema)
    targets = visits.at(arranged.offsets, times, rows.stamps[arranged.rows])
    plan = read_plan(rows.table, schema)
    if not repeats_visits:
        checks.warn_of_unread_columns(rows.table, _accounted_for(rows, schema, visits))
    return replace(
        targets, varying=None if plan is None else plan_at_visits(plan, rows)[arranged.rows]
    )


def _at_visits(times: Floats, stamps: np.ndarray, schema: Schema, visits: Panel) -> Floats:
    """A time is a visit's if only float32 tells them apart, as with 1/12."""
    if schema.axis.relative or schema.axis.dates:
        return times
    stored = as_stored(stamps.astype(np.float64), visits.stamps)
    return np.where(stored == stamps, times, schema.axis.scale(stored))


def _accounted_for(rows: Rows, schema: Schema, visits: Panel) -> list[str]:
    """The columns that are read, or that only say again what is known of the subjects."""
    names = [schema.subject, schema.time, *(covariate.name for covariate in schema.varying)]
    names += schema.reading.where
    names += [schema.clustering.column] if schema.clustering and visits.clusters is not None else []
    known = [*recover_values(schema.covariates, visits.covariates), visits.labels]
    label = (
        CategoricalCovariate(str(schema.label), schema.classes, (1.0,) * len(schema.classes), False)
        if schema.classes
        else None
    )
    for covariate, own in zip((*schema.covariates, label), known, strict=True):
        if covariate is not None and rows.table.has(covariate.name):
            with suppress(InputError):
                cells = read_covariate(rows.table.column(covariate.name, "a covariate"), covariate)
                names += [covariate.name] * bool(
                    (np.isnan(cells) | np.isclose(cells, own[rows.owners])).all()
                )
    return names


def _target_times(rows: Rows, schema: Schema, visits: Panel) -> Floats:
    """Model times of rows whose owners are the subjects of `visits`, and share their origins."""
    axis = schema.axis
    if not axis.relative or is_elapsed(rows.stamps, schema):
        return axis.to_model(rows.stamps)
    unanchored = (visits.counts[rows.owners] == 0) | (
        are_dates(rows.stamps) != are_dates(visits.stamps)
    )
    if unanchored.any():
        raise rows.table.column(schema.time, "the time").error(
            unanchored.argmax(),
            "cannot be counted from the subject's first visit, as the visits do not say when that "
            "was. Give both tables' times in the same way, or a list of elapsed times.",
        )
    first = visits.offsets[rows.owners]
    # The earliest visit given is the origin, unless earlier ones were taken out of the panel.
    lag = (visits.times[first] - axis.scale(np.zeros(1))) * (axis.stop - axis.start)
    return axis.scale(elapsed(rows.stamps, visits.stamps[first]) + lag)
