"""Reading the visits that a fitted model is asked about."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.axis import are_dates, since_first
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.clusters import read_clusters
from pfm_lightning.ingest.detection_limits import with_limits
from pfm_lightning.ingest.last_rows import with_one_end
from pfm_lightning.ingest.measurements import (
    Measurements,
    arrange,
    panel_cells,
    read_measurements,
    without_others_values,
)
from pfm_lightning.ingest.outcomes import read_outcomes
from pfm_lightning.ingest.plans import OMITTED, omitted_visits, read_history, read_static
from pfm_lightning.ingest.roles import assign_roles
from pfm_lightning.ingest.rows import Rows, read_rows
from pfm_lightning.ingest.standards import check_later_rows, without_placeholders
from pfm_lightning.io.categories import as_floats, level_array, read_categories, read_known
from pfm_lightning.io.files import Source, open_later_table, read_table
from pfm_lightning.io.single_precision import as_stored
from pfm_lightning.io.table import Table


def read_visits(
    source: Source, schema: Schema, lenient: bool = False, outcomes: bool = False
) -> Panel:
    """The visits of new subjects, in canonical order. Visits with only empty cells are kept.

    If `lenient`, a level or a gap that training did not have is taken as the average. `outcomes`
    are read only if they are asked for, and the table has a column of them.
    """
    described = read_timed_rows(open_later_table(source, schema.options), schema, schema.subject)
    panel, subjects = _visits(described, schema, lenient)
    if outcomes and any(map(described.table.has, (schema.event_time, schema.event))):
        described = with_one_end(described)
        return replace(panel, outcomes=read_outcomes(described, subjects, panel, schema))
    return panel


def read_visits_until(source: Source, schema: Schema, time: float) -> tuple[Panel, NDArray[Any]]:
    """The visits up to a model `time`, and the ids that have none. No later cell is read."""
    rows = read_timed_rows(open_later_table(source, schema.options), schema, schema.subject)
    if not are_dates(rows.stamps) and not schema.axis.relative:
        time = max(time, *schema.axis.scale(as_stored(schema.axis.from_model([time]), rows.stamps)))
    if (later := model_times(rows, schema) > time).all():
        raise InputError(
            f"No visit in {rows.table.name} is at or before the landmark {schema.axis.text(time)}."
        )
    earlier = replace(rows.without(later, "after the landmark"), set_aside=rows.set_aside)
    panel = _visits(earlier, schema, lenient=False)[0]
    return panel, rows.ids[~pd.Index(rows.ids).isin(panel.ids)]


def _visits(described: Rows, schema: Schema, lenient: bool) -> tuple[Panel, Ints]:
    """The panel, and where its subjects are in `described`."""
    rows, cells = _read_features(described, schema)
    visits = arrange(rows, cells.values, cells.measured)
    kept, subjects = rows.within(described)
    times = model_times(described, schema)[kept][visits.rows]
    checks.warn_of_extrapolation(times, schema)
    plan, clusters = (
        read_history(described, kept, schema, lenient),
        read_clusters(described, schema.clustering),
    )
    return Panel(
        clusters=None if clusters is None else clusters[subjects],
        ids=rows.ids,
        offsets=visits.offsets,
        times=times,
        stamps=rows.stamps[visits.rows],
        covariates=_read_covariates(described, schema, lenient)[subjects],
        varying=None if plan is None else plan[visits.rows],
        labels=read_labels(described, schema)[subjects],
        **panel_cells(rows, cells, visits.sources),
    ), subjects


def _read_features(described: Rows, schema: Schema) -> tuple[Rows, Measurements]:
    names = [*schema.features, *schema.constants]
    rows, cells = read_measurements(described, names, schema.codings)
    cells = without_placeholders(rows.table, with_limits(rows, cells, names, schema.codings))
    omitted = omitted_visits(described, rows, cells.filled)
    rows, cells = rows.without(omitted, OMITTED), cells.take(~omitted, range(len(names)))
    checks.check_rows(rows)
    check_later_rows(rows, cells, names)
    cells = _as_in_training(cells, schema)
    checks.check_features(cells, schema)
    return rows, cells.take(np.ones(len(cells.values), dtype=bool), range(len(schema.features)))


def _as_in_training(cells: Measurements, schema: Schema) -> Measurements:
    """A model of an earlier format may know a level or a bound only as float32 stored it."""
    known = [(*d.levels, *d.heaps, d.lower or 0, d.upper or 0) for d in schema.domains]
    known += [(constant,) for constant in schema.constants.values()]
    return replace(cells, values=np.column_stack([*map(as_stored, cells.values.T, known)]))


def read_points(source: Source, schema: Schema) -> tuple[Panel, pd.Index]:
    """Each row as a subject of its own, in the table's order, and the index of those rows.

    Unless every row has a subject, ids are row positions. A file's index counts from 0.
    """
    table = open_later_table(source, schema.options)
    named = table.has(schema.subject)
    if named and not schema.axis.relative:
        # A point needs no id, so a gap among the ids is no reason to set its row aside.
        named = bool(
            (read_categories(table.column(schema.subject, "the subject")).codes >= 0).all()
        )
    described = read_timed_rows(table, schema, schema.subject if named else None)
    if named:
        times = model_times(described, schema)
    elif schema.axis.relative and are_dates(described.stamps):
        raise InputError(
            f"Time counts from each subject's first visit, so dates in {table.name} need the "
            f"column '{schema.subject}'. Add it, or give '{schema.time}' as days since that visit."
        )
    else:
        times = schema.axis.to_model(described.stamps)
    rows, cells = _read_features(described, schema)
    kept, _ = rows.within(described)
    checks.warn_of_extrapolation(times[kept], schema)
    plan = read_history(described, kept, schema, lenient=False)
    clusters = read_clusters(described, schema.clustering)
    panel = Panel(
        clusters=None if clusters is None else clusters[described.owners[kept]],
        varying=plan,
        ids=rows.ids[rows.owners],
        offsets=np.arange(len(kept) + 1),
        times=times[kept],
        stamps=rows.stamps,
        covariates=_read_covariates(described, schema)[described.owners[kept]],
        labels=read_labels(described, schema)[described.owners[kept]],
        **panel_cells(rows, cells, np.indices(cells.values.shape)[0]),
    )
    given = source[0] if isinstance(source, tuple) else source
    index = table.frame.index if isinstance(given, pd.DataFrame) else pd.RangeIndex(len(table))
    return panel, index if len(kept) == len(index) else index[rows.positions]


def subject_keys(table: Source, options: DataOptions) -> NDArray[Any]:
    """[N] each row's subject id as it appears in `Panel.ids`, None where there is none."""
    whole = Table(read_table(table, options), options)
    if options.subject is None:
        assign_roles(whole)
    found = read_categories(whole.column(str(options.subject), "data.subject"))
    return found.cells() if (found.codes < 0).any() else level_array(found.levels)[found.codes]


def read_timed_rows(table: Table, schema: Schema, subject: str | None) -> Rows:
    """The rows that have a subject and a time of the kind that the model knows."""
    rows = read_rows(table, subject, schema.time, schema.axis.day_first)
    if not len(rows.owners):
        checks.check_rows(rows)
    checks.check_time_kind(rows.table.column(schema.time, "the time"), rows.stamps, schema.axis)
    return without_others_values(rows, schema.columns)


def is_elapsed(stamps: NDArray[Any], schema: Schema) -> bool:
    """Whether a table's times are days since the first visit already, in place of dates."""
    return schema.axis.dates and not are_dates(stamps)


def model_times(rows: Rows, schema: Schema) -> Floats:
    """[N] the model time of each row."""
    if schema.axis.relative and not is_elapsed(rows.stamps, schema):
        return schema.axis.scale(since_first(rows.stamps, rows.owners))
    return schema.axis.to_model(rows.stamps)


def read_labels(rows: Rows, schema: Schema) -> Ints:
    """[n] each subject's class, -1 where the table does not give it."""
    if schema.label is None or not rows.table.has(schema.label):
        return np.full(len(rows.ids), -1)
    column = rows.table.column(schema.label, "the label")
    codes = read_known(column, schema.classes)
    labels = rows.per_subject(column, as_floats(codes), checks.ONE_LABEL)
    return np.nan_to_num(labels, nan=-1).astype(np.int64)


def _read_covariates(rows: Rows, schema: Schema, lenient: bool = False) -> Floats:
    values = []
    for covariate in schema.covariates:
        column = rows.table.column(covariate.name, "a covariate of the model")
        values.append(read_static(rows, covariate, lenient))
        empty = np.isnan(values[-1])[rows.owners]
        if empty.any() and not (covariate.gaps or lenient):
            raise column.error(
                empty.argmax(),
                "leaves a subject without this covariate, which every training subject had. "
                "Fill it in, or remove the subject.",
            )
    checks.warn_of_unseen_covariates(schema.covariates, values)
    return encode_covariates(schema.covariates, values, len(rows.ids))
