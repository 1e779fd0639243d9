"""Visits that have times but no values, and the subjects to synthesise at them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.clusters import cluster_names, shared_within, synthetic_clusters
from pfm_lightning.ingest.limits import SizeCheck, check_output_size
from pfm_lightning.ingest.measurements import arrange_times
from pfm_lightning.ingest.plans import read_covariate, read_plan, read_static, whole_plan
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.ingest.task_tables import (
    model_times,
    read_labels,
    read_timed_rows,
)
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.categories import as_floats, key_of, level_array, read_categories
from pfm_lightning.io.files import open_later_table
from pfm_lightning.io.formats import is_frame
from pfm_lightning.io.names import counted, listing, matches, shorten
from pfm_lightning.io.table import Table, given_column


def plan_at_visits(plan: Floats, rows: Rows) -> Floats:
    """`plan` with each gap filled from another row of the same subject and time."""
    return (
        pd.DataFrame(plan)
        .groupby([rows.owners, as_numbers(rows.stamps)])
        .transform("first")
        .to_numpy(np.float64)
    )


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
        panel, known = _from_table(read_schedule_rows(times, schema), subjects, schema, check)
        by_id = subjects is None and table is not None and table.has(schema.subject)
    else:
        if subjects is None and table is None:
            raise InputError("With a list of times, give the number of subjects to draw.")
        count = len(table) if subjects is None and table is not None else int(subjects or 0)
        panel, known = on_grid(read_time_list(times, schema), count, schema, check), {}
        if subjects is None and table is not None and table.has(schema.subject):
            panel = replace(panel, ids=_listed_ids(table, schema))
    stated = dict(covariates or {}) if table is None else {}
    for name in [name for name in stated if nested and matches(name, [nested.column])]:
        known[str(nested and nested.column)] = _one_or_each(stated.pop(name), name, len(panel))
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
            own = source.get(covariate.name, np.nan)
            cells = np.where(np.isnan(own), cells, own)
        values.append(cells)
    sites = {}
    if nested is not None:
        named = np.resize((known | given).get(nested.column, np.array([None])), len(panel))
        sites[nested.column], clusters = synthetic_clusters(named, nested, rng)
        panel, values = _in_clusters(
            replace(panel, clusters=clusters), values, schema, model, shares, rng
        )
    if model is not None:
        values, labels = model.draw(values, panel.labels, rng)
        panel = replace(panel, labels=labels)
    checks.warn_of_unseen_covariates(schema.covariates, values)
    shown = {c.name: c.decode(cells) for c, cells in zip(schema.covariates, values, strict=True)}
    encoded = encode_covariates(schema.covariates, values, len(panel))
    panel = replace(panel, covariates=encoded, varying=whole_plan(panel, schema, given))
    return panel, pd.DataFrame(shown | sites, index=range(len(panel))).infer_objects()


def _one_or_each(value: Any, name: str, count: int) -> NDArray[Any]:
    cells = list(value) if pd.api.types.is_list_like(value) else [value]
    if len(cells) not in (1, count):
        raise InputError(
            f"The covariate '{name}' has {counted(len(cells), 'value')} for "
            f"{counted(count, 'subject')}. Give one for all, or one for each."
        )
    return np.array(cells, dtype=object)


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
        shared_within(own, other, clusters) if covariate.name in shared else own
        for covariate, own, other in zip(schema.covariates, values, drawn, strict=True)
    ]
    if schema.label in shared:
        labels = np.where(labels < 0, rng.choice(len(schema.classes), len(panel), p=shares), labels)
        alike = shared_within(as_floats(panel.labels), labels.astype(np.float64), clusters)
        panel = replace(panel, labels=alike.astype(np.int64))
    return panel, values


def is_table(times: Any) -> bool:
    """Whether `times` is a table or its path, and not a list of times."""
    if isinstance(times, str):
        # One date or number as text starts with a digit and has no file extension.
        is_time = times.lstrip("+-")[:1].isdigit() and not Path(times).suffix[1:2].isalpha()
        return not is_time or os.access(times, os.F_OK)
    return isinstance(times, os.PathLike) or is_frame(times)


def read_schedule_rows(source: Any, schema: Schema) -> Rows:
    rows = read_timed_rows(open_later_table(source, schema.options), schema, schema.subject)
    checks.check_rows(rows)
    return rows


def check_size(visits: int, schema: Schema, check: SizeCheck | None) -> None:
    """Refuse too large a result, and a schedule that would not fit in memory."""
    if check is not None:
        check(visits)
    check_output_size(visits, 2 + len(schema.columns), streamed=False)


def _no_values(visits: int, schema: Schema) -> Floats:
    return np.full((visits, len(schema.features)), np.nan)


def positions_among(ids: NDArray[Any], among: NDArray[Any]) -> Ints:
    """Where each id is in `among`, or -1."""
    positions = {key_of(subject): i for i, subject in enumerate(among.tolist())}
    return np.array([positions.get(key_of(subject), -1) for subject in ids.tolist()], np.int64)


def on_grid(stamps: NDArray[Any], count: int, schema: Schema, check: SizeCheck | None) -> Panel:
    """Subjects 1 to `count`, all seen at `stamps`."""
    check_size(count * len(stamps), schema, check)
    times = schema.axis.to_model(stamps)
    checks.warn_of_extrapolation(times, schema)
    return Panel(
        ids=np.arange(1, count + 1),
        offsets=offsets_from(np.full(count, len(stamps))),
        times=np.tile(times, count),
        stamps=np.tile(stamps, count),
        values=_no_values(count * len(stamps), schema),
        covariates=np.empty((count, 0)),
        labels=np.full(count, -1),
    )


def _from_table(
    rows: Rows, subjects: int | None, schema: Schema, check: SizeCheck | None
) -> tuple[Panel, dict[str, Floats]]:
    """A table's schedules and covariates, recycled to `subjects` subjects if that is given."""
    arranged = arrange_times(rows)
    count, plan = len(rows.ids), read_plan(rows.table, schema)
    rounds, rest = divmod(int(subjects or count), count)
    check_size(rounds * len(arranged.rows) + int(arranged.offsets[rest]), schema, check)
    panel = Panel(
        ids=rows.ids,
        offsets=arranged.offsets,
        times=model_times(rows, schema)[arranged.rows],
        stamps=rows.stamps[arranged.rows],
        values=_no_values(len(arranged.rows), schema),
        covariates=np.empty((count, 0)),
        labels=read_labels(rows, schema),
        varying=None if plan is None else plan_at_visits(plan, rows)[arranged.rows],
    )
    chosen = np.arange(subjects or count) % count
    if subjects is not None:
        panel = replace(panel.select(chosen), ids=np.arange(1, subjects + 1))
    checks.warn_of_extrapolation(panel.times, schema)
    known = {c.name: read_static(rows, c) for c in schema.covariates}
    if schema.clustering is not None:
        known[schema.clustering.column] = cluster_names(rows, schema.clustering)
    return panel, {name: own[chosen] for name, own in known.items()}


def _no_such_covariate(what: str, schema: Schema) -> InputError:
    names = [covariate.name for covariate in (*schema.covariates, *schema.varying)]
    remedy = f"Its covariates are: {listing(names)}." if names else "It was fitted without any."
    return InputError(f"{what} a covariate of the model. {remedy}")


def stated_covariates(stated: Mapping[str, Any], count: int, schema: Schema) -> dict[str, Floats]:
    """By name, one value or `count` of them for static or time-varying covariates."""
    given, known = {}, (*schema.covariates, *schema.varying)
    for name, value in stated.items():
        found = matches(name, [covariate.name for covariate in known])
        if len(found) != 1:
            raise _no_such_covariate(f"'{shorten(name)}' is not", schema)
        covariate = known[found[0]]
        cells = _one_or_each(value, name, count).tolist()
        options = replace(schema.options, decimal=None)
        given[covariate.name] = read_covariate(
            given_column(cells, covariate.name, "the covariates", options), covariate
        )
    return given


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
        raise _no_such_covariate(f"No column of {table.name} is", schema)
    order = np.arange(len(table))
    if by_id:
        order = positions_among(ids, _listed_ids(table, schema))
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
    return {name: own[order] for name, own in found.items()}
