"""Visits that have times but no values, and whom to synthesise or complete at them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.axis import are_dates, elapsed
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.covariates import encode_covariates, recover_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.clusters import read_clusters, shared_within, synthetic_clusters
from pfm_lightning.ingest.covariates import read_covariate, read_labels, read_plan, read_static
from pfm_lightning.ingest.limits import SizeCheck, check_output_size
from pfm_lightning.ingest.panels import is_elapsed, model_times
from pfm_lightning.ingest.populations import (
    no_such_covariate,
    one_or_each,
    stated_covariates,
    whole_plan,
)
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.ingest.time_lists import is_table, read_table_of_times, read_time_list
from pfm_lightning.ingest.visits import Visits, arrange_times
from pfm_lightning.io.categories import as_floats, find_ids, level_array, read_categories
from pfm_lightning.io.names import counted, matches, shorten
from pfm_lightning.io.single_precision import as_stored
from pfm_lightning.io.table import Table


def read_schedule(
    times: Any,
    schema: Schema,
    subjects: int | None,
    covariates: Any,
    rng: np.random.Generator,
    model: CovariateModel | None = None,
    label: Any = None,
    shares: Floats | None = None,
    check: SizeCheck | None = None,
) -> tuple[Panel, pd.DataFrame]:
    """The design of a synthetic cohort, and its subjects' covariates in the user's terms.

    A covariate comes from `covariates`, else from the table of `times`, else from a draw. The
    class is `label`, else that in the table. A `model` draws the other classes and covariates
    together; without one, covariates are independent and those classes stay unknown. The
    classes of whole clusters are then drawn by their `shares`.
    """
    if subjects is not None and (
        isinstance(subjects, bool) or not isinstance(subjects, Integral) or subjects < 1
    ):
        raise InputError(f"subjects is {subjects!r}. Give a whole number of at least 1.")
    check_output_size(int(subjects or 0), schema.covariate_width, streamed=False)
    table, nested = None, schema.clustering
    if covariates is not None and not isinstance(covariates, Mapping):
        table = checks.open_chosen(covariates, schema)
    by_id = False
    if is_table(times):
        panel, known = _from_table(
            read_table_of_times(times, schema, schema.subject), subjects, schema, check
        )
        by_id = subjects is None and table is not None and table.has(schema.subject)
    else:
        if subjects is None and table is None:
            raise InputError("With a list of times, give the number of subjects to draw.")
        count = len(table) if subjects is None and table is not None else int(subjects or 0)
        panel, known = _on_grid(read_time_list(times, schema), count, schema, check), {}
        if subjects is None and table is not None and table.has(schema.subject):
            panel = replace(panel, ids=_listed_ids(table, schema))
    stated = dict(covariates or {}) if table is None else {}
    for name in [name for name in stated if nested and matches(name, [nested.column])]:
        known[str(nested and nested.column)] = one_or_each(stated.pop(name), name, len(panel))
    if table is None:
        given = stated_covariates(stated, len(panel), schema)
    else:
        given = _from_rows(table, panel.ids, by_id, schema)

    if label is not None:
        panel = replace(panel, labels=np.full(len(panel), schema.class_index(label)))
    values = []
    for covariate in schema.covariates:
        # Drawn even if given, so that fixing one covariate leaves the others' draws as they were.
        cells = covariate.draw(len(panel), rng) if model is None else np.full(len(panel), np.nan)
        for source in (known, given):
            stated_cells = source.get(covariate.name, np.nan)
            cells = np.where(np.isnan(stated_cells), cells, stated_cells)
        values.append(cells)
    sites = {}
    if nested is not None:
        named = np.resize((known | given).get(nested.column, np.array([None])), len(panel))
        sites[nested.column], clusters = synthetic_clusters(named, nested, rng)
        panel, values = _in_clusters(
            replace(panel, clusters=clusters), values, schema, model, shares, rng
        )
    if model is not None:
        drawn, labels = model.draw(values, panel.labels, rng)
        rounded = (schema.rounded(c.name, x) for c, x in zip(schema.covariates, drawn, strict=True))
        values = [np.where(np.isnan(x), y, x) for x, y in zip(values, rounded, strict=True)]
        panel = replace(panel, labels=labels)
    checks.warn_of_unseen_covariates(schema.covariates, values)
    shown = {c.name: c.decode(cells) for c, cells in zip(schema.covariates, values, strict=True)}
    encoded = encode_covariates(schema.covariates, values, len(panel))
    panel = replace(panel, covariates=encoded, varying=whole_plan(panel, schema, given))
    return panel, pd.DataFrame(shown | sites, index=range(len(panel))).infer_objects()


def _in_clusters(
    panel: Panel,
    values: list[Floats],
    schema: Schema,
    model: CovariateModel | None,
    shares: Floats | None,
    rng: np.random.Generator,
) -> tuple[Panel, list[Floats]]:
    """Covariates and classes that never differed within a cluster are drawn once for each."""
    assert schema.clustering is not None and panel.clusters is not None
    shared, clusters = schema.clustering.shared, panel.clusters
    drawn, labels = (
        (values, panel.labels) if model is None else model.draw(values, panel.labels, rng)
    )
    values = [
        shared_within(cells, schema.rounded(covariate.name, other), clusters)
        if covariate.name in shared
        else cells
        for covariate, cells, other in zip(schema.covariates, values, drawn, strict=True)
    ]
    if schema.label in shared:
        labels = np.where(labels < 0, rng.choice(len(schema.classes), len(panel), p=shares), labels)
        alike = shared_within(as_floats(panel.labels), labels.astype(np.float64), clusters)
        panel = replace(panel, labels=alike.astype(np.int64))
    return panel, values


def _check_size(visits: int, schema: Schema, check: SizeCheck | None) -> None:
    """Refuse too large a result, and a schedule that would not fit in memory."""
    if check is not None:
        check(visits)
    check_output_size(visits, 2 + len(schema.columns), streamed=False)


def blank_panel(
    ids: Any, offsets: Ints, times: Floats, stamps: NDArray[Any], schema: Schema
) -> Panel:
    """Visits with no values, of subjects with no covariates or class."""
    values, count = np.full((len(times), len(schema.features)), np.nan), len(ids)
    return Panel(ids, offsets, times, stamps, values, np.empty((count, 0)), np.full(count, -1))


def _on_grid(stamps: NDArray[Any], count: int, schema: Schema, check: SizeCheck | None) -> Panel:
    """Subjects 1 to `count`, all seen at `stamps`."""
    _check_size(count * len(stamps), schema, check)
    checks.check_times(times := schema.axis.to_model(stamps), schema)
    ids, offsets = np.arange(1, count + 1), np.arange(count + 1) * len(stamps)
    return blank_panel(ids, offsets, np.tile(times, count), np.tile(stamps, count), schema)


def _at_rows(rows: Rows, times: Floats, visits: Visits, schema: Schema) -> Panel:
    """The `visits` of a table of times, whose rows are at the model `times`, with their plan."""
    panel = blank_panel(
        rows.ids, visits.offsets, times[visits.rows], rows.stamps[visits.rows], schema
    )
    plan = read_plan(rows, schema)
    return replace(panel, varying=None if plan is None else plan[visits.rows])


def _from_table(
    rows: Rows, subjects: int | None, schema: Schema, check: SizeCheck | None
) -> tuple[Panel, dict[str, Floats]]:
    """A table's schedules and covariates, recycled to `subjects` subjects if that is given."""
    visits, count = arrange_times(rows), len(rows.ids)
    rounds, rest = divmod(int(subjects or count), count)
    _check_size(rounds * len(visits.rows) + int(visits.offsets[rest]), schema, check)
    panel = _at_rows(rows, model_times(rows, schema), visits, schema)
    panel, chosen = (
        replace(panel, labels=read_labels(rows, schema)),
        np.arange(subjects or count) % count,
    )
    if subjects is not None:
        panel = replace(panel.select(chosen), ids=np.arange(1, subjects + 1))
    checks.check_times(panel.times, schema)
    known = dict(zip((c.name for c in schema.covariates), read_static(rows, schema), strict=True))
    if schema.clustering and (clusters := read_clusters(rows, schema.clustering)):
        known[schema.clustering.column] = clusters.cells()
    return panel, {name: cells[chosen] for name, cells in known.items()}


def _listed_ids(table: Table, schema: Schema) -> NDArray[Any]:
    """The ids of a table with one row a subject, in its order."""
    column = table.column(schema.subject, "the subject")
    found = read_categories(column)
    faulty = (found.codes < 0) | pd.Series(found.codes).duplicated().to_numpy()
    if faulty.any():
        raise column.error(
            faulty.argmax(), "is not a new subject id. Give covariates as one row a subject."
        )
    return level_array(found.levels)[found.codes]


def _from_rows(table: Table, ids: NDArray[Any], by_id: bool, schema: Schema) -> dict[str, Floats]:
    present = [c for c in (*schema.covariates, *schema.varying) if table.has(c.name)]
    nested = schema.clustering.column if schema.clustering else None
    if not (present or table.has(nested)):
        raise no_such_covariate(f"No column of {table.name} is", schema)
    order = np.arange(len(table))
    if by_id:
        order = find_ids(ids, _listed_ids(table, schema))
        if (order < 0).any():
            raise InputError(
                f"Subject '{shorten(ids[order.argmin()])}' has visit times but no row in "
                f"{table.name}. Add one; empty cells are drawn."
            )
    elif len(table) != len(ids) or not len(table):
        raise InputError(
            f"The covariates in {table.name} have {counted(len(table), 'row')} for "
            f"{counted(len(ids), 'subject')}. Give one row a subject."
        )
    found = {c.name: read_covariate(table.column(c.name, "a covariate"), c) for c in present}
    if nested is not None and table.has(nested):
        found[nested] = read_categories(table.column(nested, "the cluster")).cells().astype(object)
    return {name: cells[order] for name, cells in found.items()}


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
        targets = _on_grid(read_time_list(at, schema), len(visits), schema, check)
    else:
        rows = read_table_of_times(at, schema, schema.subject)
        subjects = find_ids(rows.ids, visits.ids)[rows.owners]
        if (subjects < 0).any():
            raise rows.table.column(schema.subject).error(
                subjects.argmin(),
                "is not among the subjects whose visits were given. Add its visits (a row with "
                "empty features will do), or remove it.",
            )
        arranged = arrange_times(rows := replace(rows, ids=visits.ids, owners=subjects))
        _check_size(len(arranged.rows), schema, check)
        targets = _at_rows(rows, _target_times(rows, schema, visits), arranged, schema)
        checks.check_times(targets.times, schema)
        if not repeats_visits:
            checks.warn_of_unread_columns(rows.table, _accounted_for(rows, schema, visits))
    times, stamps, axis = targets.times, targets.stamps, schema.axis
    if not (axis.relative or axis.dates):
        # A time is a visit's if only float32 tells them apart, as with 1/12.
        stored = as_stored(stamps.astype(np.float64), visits.stamps)
        times = np.where(stored == stamps, times, axis.scale(stored))
    return replace(visits.at(targets.offsets, times, stamps), varying=targets.varying)


def _accounted_for(rows: Rows, schema: Schema, visits: Panel) -> list[str]:
    """The columns that are read, or that only say again what is known of the subjects."""
    names = [schema.subject, schema.time, *(c.name for c in schema.varying), *schema.reading.where]
    names += [schema.clustering.column] if schema.clustering and visits.clusters is not None else []
    with suppress(InputError):
        labels = read_labels(rows, schema)
        same = schema.label and ((labels < 0) | (labels == visits.labels)).all()
        names += [str(schema.label)] * bool(same)
    known = recover_values(schema.covariates, visits.covariates)[:, rows.owners]
    for covariate, values in zip(schema.covariates, known, strict=True):
        with suppress(InputError):
            cells = read_covariate(rows.table.column(covariate.name), covariate)
            names += [covariate.name] * bool((np.isnan(cells) | np.isclose(cells, values)).all())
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
