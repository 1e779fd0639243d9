"""The columns that describe subjects: the label, and fixed and time-varying covariates.

A `lenient` reading takes a level or a gap that training did not have as the average.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.axis import as_numbers
from pfm_lightning.data.covariates import (
    CategoricalCovariate,
    Covariate,
    NumericCovariate,
    carried_forward,
    encode_covariates,
)
from pfm_lightning.data.domains import declare_domain
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import limits
from pfm_lightning.ingest.checks import check_declared, warn_of_unseen_covariates
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import (
    UNSEEN,
    Level,
    as_floats,
    find_level,
    is_coded,
    read_categories,
    read_known,
)
from pfm_lightning.io.names import by_name, counted, listing, matches, shorten, stated_for
from pfm_lightning.io.numbers import numeric_share, read_numbers
from pfm_lightning.io.table import Column

ONE_LABEL = "A label is fixed for a subject: give it the same one in every row, or in just one."
ONE_VALUE = "A covariate is fixed for a subject. List one that changes in data.varying_covariates."
_NO_VALUE = (
    "leaves a subject without this covariate, which every training subject had. Fill it in, or "
    "remove the subject."
)
_NO_VALUE_YET = "comes before the subject's first value of it. Fill it in."


def fit_classes(rows: Rows) -> tuple[Level, ...]:
    """The classes of a training table."""
    if (label := rows.table.options.label) is None:
        return ()
    found = rows.categories(rows.table.column(label), ONE_LABEL)
    classes, sizes = found.levels, np.bincount(found.codes)
    if len(classes) > limits.MAX_CLASSES:
        raise InputError(
            f"The label '{label}' has {len(classes):,} classes; the limit is "
            f"{limits.MAX_CLASSES}. Merge classes or, if it is an amount, make it a covariate."
        )
    if len(classes) == 1:
        raise InputError(
            f"The label '{label}' has the single class '{shorten(classes[0])}'. "
            "Add subjects of another class, or fit without data.label."
        )
    if sizes.min() < limits.MIN_CLASS_SUBJECTS:
        raise InputError(
            f"Class '{shorten(classes[sizes.argmin()])}' of '{label}' has only "
            f"{counted(sizes.min(), 'subject')}; each class needs at least "
            f"{limits.MIN_CLASS_SUBJECTS}. Check its spelling, merge it with another, or remove it."
        )
    return tuple(classes)


def fit_covariates(
    rows: Rows, visits: Ints, firsts: Ints, weights: Floats | None
) -> tuple[tuple[Covariate, ...], tuple[Covariate, ...], tuple[float, ...]]:
    """The fixed covariates, the time-varying ones, and the usual starts of those.

    `visits` are positions in `rows`, and `firsts` those of the subjects' first among them.
    """
    options, static, varying, starts = rows.table.options, [], [], []
    for column in map(rows.table.column, by_name(options.covariates)):
        levels, cells = _read(column)
        static.append(_fit(column, levels, rows.per_subject(column, cells, ONE_VALUE), weights))
    for column in map(rows.table.column, by_name(options.varying_covariates)):
        levels, cells = _read(column)
        cells = carried_forward(cells[:, None], rows.owners, as_numbers(rows.stamps))[visits, 0]
        by_visit = None if weights is None else weights[rows.owners[visits]]
        varying.append(_fit(column, levels, cells, by_visit))
        known = cells[~np.isnan(cells)]
        early = known if np.isnan(cells[firsts]).all() else cells[firsts][~np.isnan(cells[firsts])]
        if levels is None:
            starts.append(float(np.quantile(early, 0.5, method="lower")))
        else:
            starts.append(float(np.bincount(np.searchsorted(np.unique(known), early)).argmax()))
    if (width := sum(c.width for c in static + varying)) > limits.MAX_COVARIATE_COLUMNS:
        widest = max(static + varying, key=lambda c: c.width)
        raise InputError(
            f"The covariates need {width:,} columns, {widest.width:,} of them for "
            f"'{widest.name}'; the limit is {limits.MAX_COVARIATE_COLUMNS}. "
            "Merge rare levels, or use fewer covariates."
        )
    return tuple(static), tuple(varying), tuple(starts)


def fit_references(rows: Rows, schema: Schema) -> dict[str, Level]:
    """By name, the level that data.reference states, or else a categorical's first category."""
    known = {str(schema.label): schema.classes} if schema.classes else {}
    covariates = *schema.covariates, *schema.varying
    known |= {c.name: c.levels for c in covariates if isinstance(c, CategoricalCovariate)}
    stated, found = rows.table.options.reference or {}, {}
    for name in stated:
        if not matches(name, [*known]):
            raise InputError(
                f"data.reference names '{name}', which is neither the label nor a categorical "
                "covariate. If its numbers are codes, list it in data.categorical."
            )
    for name, levels in known.items():
        cells = rows.table.column(name).cells
        if (level := stated_for(name, stated)) is not None:
            if (place := find_level(level, levels)) < 0:
                raise InputError(
                    f"data.reference has '{shorten(level)}' for '{name}', whose levels are: "
                    f"{listing(levels, 20)}."
                )
            found[name] = levels[place]
        elif cells.dtype.name == "category":
            places = (find_level(each, levels) for each in cells.cat.categories)
            found[name] = levels[next((place for place in places if place >= 0), 0)]
    return found


def _read(column: Column) -> tuple[list[Level] | None, Floats]:
    """The levels, if it has any, and [N] the numbers or the positions of those levels."""
    if matches(column.name, column.table.options.categorical) or _is_categorical(column):
        found = read_categories(column)
        return found.levels, as_floats(found.codes)
    try:
        return None, read_numbers(column)
    except InputError as error:
        raise InputError(
            f"{error} If '{column.name}' holds categories, list it in data.categorical."
        ) from None


def _is_categorical(column: Column) -> bool:
    if column.cells.dtype.kind in "mM":
        raise InputError(
            f"The covariate '{column.name}' holds dates or durations. Turn them into a number, "
            "such as an age, or list it in data.categorical."
        )
    if column.cells.dtype.name in ("category", "bool", "boolean") or is_coded(column):
        return True
    truths = column.cells.dropna().head(100).astype(str).str.lower().isin(["true", "false"])
    return bool(truths.any()) or not numeric_share(column) >= 0.5


def _fit(
    column: Column, levels: list[Level] | None, cells: Floats, weights: Floats | None
) -> Covariate:
    name, stated = column.name, stated_for(column.name, column.table.options.domains)
    if np.isnan(cells).all():
        raise InputError(
            f"The covariate '{name}' is empty in every row of {column.table.name}. "
            "Fill it in, or leave it out of data.covariates."
        )
    if levels is None:
        if stated is not None:
            check_declared(declare_domain(name, stated), name, column, read_numbers(column))
        return replace(NumericCovariate.fit(name, cells, weights), has_domain=stated is not None)
    if stated is not None:
        raise InputError(f"data.domains names '{name}', a categorical covariate. Leave it out.")
    return CategoricalCovariate.fit(name, cells, levels, weights)


def read_covariate(column: Column, covariate: Covariate, lenient: bool = False) -> Floats:
    """[N] the numbers, or the positions of the levels; NaN where a cell is empty."""
    if isinstance(covariate, NumericCovariate):
        return read_numbers(column)
    return as_floats(read_known(column, covariate.levels, None if lenient else UNSEEN))


def read_labels(rows: Rows, schema: Schema, lenient: bool = False) -> Ints:
    """[n] each subject's class, -1 where the table does not give it."""
    if not rows.table.has(schema.label):
        return np.full(len(rows.ids), -1)
    column = rows.table.column(schema.label)
    codes = read_known(column, schema.classes, None if lenient else UNSEEN)
    return np.append(codes, -1)[rows.first_filled(column, as_floats(codes), ONE_LABEL)]


def read_static(rows: Rows, schema: Schema, lenient: bool = False) -> list[Floats]:
    """Each fixed covariate's [n] values; NaN where a subject has none, or the table no column."""
    values = [np.full(len(rows.ids), np.nan) for _ in schema.covariates]
    for cells, covariate in zip(values, schema.covariates, strict=True):
        if rows.table.has(covariate.name):
            column = rows.table.column(covariate.name)
            cells[:] = rows.per_subject(
                column, read_covariate(column, covariate, lenient), ONE_VALUE
            )
    return values


def read_plan(rows: Rows, schema: Schema) -> Floats | None:
    """[N, v] what a table of times plans: NaN where no row of the subject and time says."""
    if not schema.varying:
        return None
    table, unknown = rows.table, np.full(len(rows.table), np.nan)
    plan = [
        read_covariate(table.column(c.name), c) if table.has(c.name) else unknown
        for c in schema.varying
    ]
    warn_of_unseen_covariates(schema.varying, plan)
    by_visit = pd.DataFrame(np.column_stack(plan)).groupby([rows.owners, as_numbers(rows.stamps)])
    return by_visit.transform("first").to_numpy(np.float64)


def read_covariates(
    rows: Rows, visits: Ints, schema: Schema, lenient: bool
) -> tuple[Floats, Floats | None]:
    """[n, c] the encoded fixed covariates, and [V, v] the others as they hold at `visits`."""
    covariates, static = (*schema.covariates, *schema.varying), len(schema.covariates)
    columns = [rows.table.column(c.name, "a covariate of the model") for c in covariates]
    values, plan = read_static(rows, schema, lenient), None
    encoded = encode_covariates(schema.covariates, values, len(rows.ids))
    values = [cells[rows.owners[visits]] for cells in values]
    if schema.varying:
        written = map(partial(read_covariate, lenient=lenient), columns[static:], schema.varying)
        plan = carried_forward(np.column_stack([*written]), rows.owners, as_numbers(rows.stamps))
        values += [*(plan := plan[visits]).T]
    for covariate, column, cells in zip(covariates, columns, values, strict=True):
        if (empty := np.isnan(cells)).any() and not (covariate.gaps or lenient):
            problem = _NO_VALUE if covariate in schema.covariates else _NO_VALUE_YET
            raise column.error(visits[empty].min(), problem)
    warn_of_unseen_covariates(covariates, values)
    return encoded, plan


def omitted_visits(described: Rows, rows: Rows, measured: Mask) -> Mask:
    """Which `measured` ones of `rows` data.varying_gaps omits. Any other gap has to be carried."""
    options, kept = described.table.options, rows.within(described)
    omitted, stated = np.zeros(len(kept), dtype=bool), options.varying_gaps or {}
    times = as_numbers(described.stamps)
    for name in options.varying_covariates:
        column = described.table.column(name, "a time-varying covariate")
        visits = pd.Series(_is_filled(column)).groupby([described.owners, times])
        gaps = ~visits.transform("any").to_numpy(dtype=bool)[kept] & measured
        reading = stated_for(name, stated)
        if gaps.any() and reading is None:
            raise column.error(
                kept[gaps.argmax()],
                f"leaves a visit without this time-varying covariate ({counted(gaps.sum(), 'row')}"
                " in all). Fill it in or, if an empty cell means unchanged, fit with "
                f"--data.varying_gaps {as_argument(stated | {name: 'carry'})}\nIf the value is "
                "unknown, set those visits aside with "
                f"--data.varying_gaps {as_argument(stated | {name: 'omit'})}",
            )
        omitted |= gaps & (reading == "omit")
    return omitted


def _is_filled(column: Column) -> Mask:
    if not matches(column.name, column.table.options.categorical):
        with suppress(InputError):
            return ~np.isnan(read_numbers(column))
    return read_categories(column).codes >= 0
