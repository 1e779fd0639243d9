"""From a table's rows to a panel, the same way for the training table and for later ones.

Rows that are `described` need no measurement: they still count for their subject's first visit,
label, covariates and outcome.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.axis import are_dates, since_first
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Coding, Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.clusters import numbered, read_clusters
from pfm_lightning.ingest.covariates import omitted_visits, read_covariates, read_labels
from pfm_lightning.ingest.detection_limits import check_flags_are_read, with_limits
from pfm_lightning.ingest.measurements import (
    Measurements,
    read_measurements,
    with_categories,
    without_others_values,
)
from pfm_lightning.ingest.outcomes import read_outcomes, with_one_end
from pfm_lightning.ingest.roles import assign_roles
from pfm_lightning.ingest.rows import Rows, read_rows
from pfm_lightning.ingest.standards import check_rows_are_plain, without_placeholders
from pfm_lightning.ingest.visits import Visits, arrange, check_ids
from pfm_lightning.ingest.weights import later_weights
from pfm_lightning.io.categories import level_array, read_categories
from pfm_lightning.io.files import Source, open_later_table, read_table
from pfm_lightning.io.names import by_name
from pfm_lightning.io.single_precision import as_stored
from pfm_lightning.io.table import Table


def read_features(
    described: Rows, names: list[str], codings: Mapping[str, Coding], training: bool = False
) -> Measurements:
    """The measurements with their limits. Only a `training` table has enough rows for doubts."""
    cells = read_measurements(described, names, codings)
    if training:
        check_flags_are_read(cells, codings)
    cells = without_placeholders(with_limits(cells, codings, training))
    check_rows_are_plain(cells, training)
    if training:
        check_ids(cells.rows, cells.measured, cells.filled)
    omitted = omitted_visits(described, cells.rows, cells.filled)
    return cells.without(omitted, "without a time-varying covariate")


def panel_of(
    described: Rows,
    cells: Measurements,
    visits: Visits,
    times: Floats,
    schema: Schema,
    lenient: bool,
) -> Panel:
    """The `visits` among `cells`, whose rows are at the model `times`."""
    rows, described = cells.rows, described.of_subjects_in(cells.rows)
    subjects = rows.owners[visits.rows[visits.offsets[:-1]]]
    checks.check_times(times[visits.rows], schema, lenient)
    encoded, plan = read_covariates(described, rows.within(described)[visits.rows], schema, lenient)
    clusters, nested = read_clusters(described, schema.clustering), schema.clustering
    sides = np.take_along_axis(cells.sides, visits.sources, 0)
    weights = later_weights(described, schema.weighting)
    panel = Panel(
        ids=rows.ids[subjects],
        offsets=visits.offsets,
        times=times[visits.rows],
        stamps=rows.stamps[visits.rows],
        values=np.take_along_axis(cells.values, visits.sources, 0),
        covariates=encoded[subjects],
        labels=read_labels(described, schema)[subjects],
        censoring=sides if sides.any() else None,
        rows=rows.table.frame.index.to_numpy()[visits.sources],
        varying=plan,
        clusters=numbered(clusters, nested)[subjects] if clusters and nested else None,
        weights=None if weights is None else weights[subjects],
    )
    return replace(panel, entered=panel.entries, changed=panel.changes)


def read_visits(
    source: Source, schema: Schema, lenient: bool = False, outcomes: bool = False
) -> Panel:
    """The visits of new subjects, in canonical order. Visits with only empty cells are kept.

    If `lenient`, a level or a gap that training did not have is taken as the average, and a time
    out of reach as the limit. `outcomes` are read if asked for, and the table has a column of them.
    """
    described = read_timed_rows(open_later_table(source, schema.options), schema, schema.subject)
    return visits_among(described, later_features(described, schema), schema, lenient, outcomes)


def visits_among(
    described: Rows,
    cells: Measurements,
    schema: Schema,
    lenient: bool = False,
    outcomes: bool = False,
) -> Panel:
    """`read_visits`, from the `later_features`."""
    times = model_times(described, schema)[cells.rows.within(described)]
    visits = arrange(cells.rows, cells.values, cells.measured)
    panel = panel_of(described, cells, visits, times, schema, lenient)
    if outcomes and any(map(described.table.has, (schema.event_time, schema.event))):
        ended = with_one_end(described.of_subjects_in(cells.rows))
        return replace(panel, outcomes=read_outcomes(ended, panel, schema))
    return panel


def later_features(described: Rows, schema: Schema) -> Measurements:
    """The modelled features of a later table, checked against what training saw."""
    codings = with_categories(schema.codings, schema.categories)
    cells = read_features(described, by_name(schema.written), codings).in_sequence(
        schema.categories
    )
    cells = cells.only([*schema.features, *schema.constants])
    checks.check_rows(cells.rows)
    # A model of an earlier format may know a level or a bound only as float32 stored it.
    known = [(*d.levels, *d.heaps, d.lower or 0, d.upper or 0) for d in schema.domains]
    known += [(constant,) for constant in schema.constants.values()]
    cells = replace(cells, values=np.column_stack([*map(as_stored, cells.values.T, known)]))
    checks.check_features(cells, schema)
    return cells.only(schema.features)


def read_visits_until(source: Source, schema: Schema, time: float) -> tuple[Panel, NDArray[Any]]:
    """The visits up to a model `time`, and the ids that have none. No later cell is read."""
    rows = read_timed_rows(open_later_table(source, schema.options), schema, schema.subject)
    if not are_dates(rows.stamps) and not schema.axis.relative:
        time = max(time, *schema.axis.scale(as_stored(schema.axis.from_model([time]), rows.stamps)))
    if (later := model_times(rows, schema) > time).all():
        raise InputError(
            f"No visit in {rows.table.name} is at or before the landmark {schema.axis.text(time)}."
        )
    earlier = rows.without(later)
    panel = visits_among(earlier, later_features(earlier, schema), schema)
    return panel, rows.ids[~pd.Index(rows.ids).isin(panel.ids)]


def read_points(source: Source, schema: Schema, by_subject: bool = False) -> tuple[Panel, pd.Index]:
    """Each row as a subject of its own, in the table's order, and the index of those rows.

    Unless `by_subject` or every row has one, ids are row positions. A file's index counts from 0.
    """
    table, axis = open_later_table(source, schema.options), schema.axis
    # A point needs no id, so a gap among the ids is no reason to set its row aside.
    named = by_subject or (
        table.has(schema.subject)
        and (axis.relative or (read_categories(table.column(schema.subject)).codes >= 0).all())
    )
    described = read_timed_rows(table, schema, schema.subject if named else None)
    if not named and axis.relative and are_dates(described.stamps):
        raise InputError(
            f"Time counts from each subject's first visit, so dates in {table.name} need the "
            f"column '{schema.subject}'. Add it, or give '{schema.time}' as days since that visit."
        )
    times = model_times(described, schema) if named else axis.to_model(described.stamps)
    cells = later_features(described, schema)
    kept, sources = cells.rows.within(described), np.indices(cells.values.shape)[0]
    points = Visits(np.arange(len(kept) + 1), sources[:, 0], sources)
    panel = panel_of(described, cells, points, times[kept], schema, lenient=False)
    # Rows with one id still share its history.
    order = np.lexsort((panel.times, cells.rows.owners))
    whole = replace(panel, entered=None, changed=None).regrouped(
        order[np.diff(cells.rows.owners[order], prepend=-1) > 0],
        offsets_from(np.bincount(cells.rows.owners)),
        order,
    )
    changed = None if whole.changes is None else whole.changes[order.argsort()]
    panel = replace(panel, entered=whole.entries[cells.rows.owners], changed=changed)
    given = source[0] if isinstance(source, tuple) else source
    index = table.frame.index if isinstance(given, pd.DataFrame) else pd.RangeIndex(len(table))
    return panel, index if len(kept) == len(index) else index[cells.rows.positions]


def subject_keys(table: Source, options: DataOptions) -> NDArray[Any]:
    """[N] each row's subject id as it appears in `Panel.ids`, None where there is none."""
    whole = Table(read_table(table, options), options)
    if options.subject is None:
        assign_roles(whole)
    found = read_categories(whole.column(options.subject, "data.subject"))
    return found.cells() if (found.codes < 0).any() else level_array(found.levels)[found.codes]


def read_timed_rows(table: Table, schema: Schema, subject: str | None) -> Rows:
    """The rows that have a subject and a time of the kind that the model knows."""
    rows = read_rows(table, subject, schema.time, schema.axis.day_first)
    if not len(rows.owners):
        checks.check_rows(rows)
    checks.check_time_kind(rows.table.column(schema.time, "the time"), rows.stamps, schema.axis)
    return without_others_values(rows, schema.written)


def is_elapsed(stamps: NDArray[Any], schema: Schema) -> bool:
    """Whether a table's times are days since the first visit already, in place of dates."""
    return schema.axis.dates and not are_dates(stamps)


def model_times(rows: Rows, schema: Schema) -> Floats:
    """[N] the model time of each row."""
    if schema.axis.relative and not is_elapsed(rows.stamps, schema):
        return schema.axis.scale(since_first(rows.stamps, rows.owners))
    return schema.axis.to_model(rows.stamps)
