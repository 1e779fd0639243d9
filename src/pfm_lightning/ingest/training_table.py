"""Reading the table that a model is fitted to."""

from dataclasses import fields

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.axis import TimeAxis, are_dates, as_numbers, since_first, zone_of
from pfm_lightning.data.covariates import (
    CategoricalCovariate,
    Covariate,
    NumericCovariate,
    encode_covariates,
)
from pfm_lightning.data.domains import Domain, detect_domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Reading, Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import limits
from pfm_lightning.ingest.account import Account, describe
from pfm_lightning.ingest.checks import ONE_LABEL, ONE_VALUE, check_declared
from pfm_lightning.ingest.roles import assign_roles, choose_features, declared_domains
from pfm_lightning.ingest.rows import (
    Mask,
    Measurements,
    Rows,
    arrange,
    read_measurements,
    read_rows,
)
from pfm_lightning.io.categories import Categories, Level, read_categories, warn_of_case
from pfm_lightning.io.files import Source, read_table
from pfm_lightning.io.names import by_name, counted, listing, matches, shorten
from pfm_lightning.io.numbers import numeric_share, read_numbers
from pfm_lightning.io.table import Column, Table


def read_training(source: Source, options: DataOptions) -> tuple[Schema, Panel, Account]:
    """The schema of a training table, its visits in canonical order, and an account of both."""
    table = Table(read_table(source, options), options)
    roles = assign_roles(table)
    subject, time = str(options.subject), str(options.time)
    if not len(table):
        raise InputError(f"There is a header but no row in {table.name}. Add one for each visit.")
    rows = read_rows(table, subject, time)
    _check_subjects(rows)
    warn_of_case(rows.table.column(subject, "the subject"), Categories(list(rows.ids), rows.owners))
    if options.label is not None:
        unlabelled = np.isnan(_read_labels(rows, options.label)[1])[rows.owners]
        rows = rows.without(unlabelled, f"of subjects with no '{options.label}'")
        _check_subjects(rows)

    columns, unused = choose_features(rows.table, roles)
    names = by_name(columns)
    # Rows without a measurement still count for a subject's first visit, label and covariates.
    described = rows
    rows, cells = read_measurements(rows, names)
    declared = declared_domains(options, names)
    constants, domains = _fit_features(cells.values, cells.columns, names, declared, options)
    values = cells.values[:, [name in domains for name in names]]
    empty = _unmeasured(rows, cells, values)
    rows = rows.without(empty, "with no measurement" + " of a varying feature" * bool(constants))
    _check_subjects(rows)
    visits = arrange(
        rows, values[~empty], None if cells.measured is None else cells.measured[~empty]
    )

    kept, subjects = rows.within(described)
    if options.relative_time:
        numbers = since_first(described.stamps, described.owners)[kept]
    else:
        numbers = as_numbers(rows.stamps)
    axis = _fit_axis(rows, numbers)
    classes, labels = _fit_classes(described, subjects)
    covariates, encoded = _fit_covariates(described, subjects)
    saved = {field.name: getattr(options, field.name) for field in fields(Reading)}
    saved["missing"] = tuple(map(str, options.missing))
    schema = Schema(
        subject=subject,
        time=time,
        label=None if options.label is None else str(options.label),
        classes=classes,
        features=tuple(domains),
        columns=tuple(columns),
        constants=constants,
        domains=tuple(domains.values()),
        covariates=covariates,
        axis=axis,
        reading=Reading(**saved),
    )
    panel = Panel(
        ids=rows.ids,
        offsets=visits.offsets,
        times=axis.scale(numbers[visits.rows]),
        stamps=rows.stamps[visits.rows],
        values=visits.values,
        covariates=encoded,
        labels=labels,
    )
    return schema, panel, Account(describe(table.name, schema, panel, unused), rows.set_aside)


def _check_subjects(rows: Rows) -> None:
    if len(rows.ids) < limits.MIN_SUBJECTS:
        unused = "".join(f" Set aside: {reason}." for reason in rows.set_aside)
        raise InputError(
            f"Too few subjects: {rows.table.name} has {len(rows.ids)}, and fitting needs at least "
            f"{limits.MIN_SUBJECTS}. Check that '{rows.table.options.subject}' is the column of "
            f"subject ids, or add subjects.{unused}"
        )


def _unmeasured(rows: Rows, cells: Measurements, modelled: Floats) -> Mask:
    """The rows that add nothing to a visit with a modelled value."""
    used = pd.Series(np.isfinite(modelled).any(axis=1))
    if cells.measured is not None:
        # A constant's row belongs to the visit that other rows of its time make.
        used = used.groupby([rows.owners, as_numbers(rows.stamps)]).transform("any")
        used &= np.isfinite(cells.values).any(axis=1)
    return ~used.to_numpy(dtype=bool)


def _fit_features(
    values: Floats,
    columns: list[Column],
    names: list[str],
    declared: dict[str, Domain],
    options: DataOptions,
) -> tuple[dict[str, float], dict[str, Domain]]:
    """The constant features, and the domains of the others."""
    constants, domains = {}, {}
    for name, column, cells in zip(names, columns, values.T, strict=True):
        measured = cells[~np.isnan(cells)]
        if not len(measured):
            raise InputError(
                f"The feature '{name}' is empty in every row of {column.table.name}. "
                "Fill it in, or leave it out of data.features."
            )
        if name in declared:
            check_declared(declared[name], name, column, cells)
        if measured.min() == measured.max():
            constants[name] = float(measured[0])
        else:
            detected = Domain() if options.detect_domains is False else detect_domain(measured)
            domains[name] = declared.get(name, detected).fitted_to(measured)
    if not domains:
        raise InputError(
            f"Every feature is constant ({listing(names)}), so there is nothing to model. "
            "Name columns that vary in data.features."
        )
    return constants, domains


def _fit_axis(rows: Rows, numbers: Floats) -> TimeAxis:
    options = rows.table.options
    if numbers.min() == numbers.max():
        raise InputError(
            f"All visits in {rows.table.name} are at the same time"
            f"{' after the first visit' * options.relative_time}, so there is no course to model. "
            f"Check that '{options.time}' is the column of visit times."
        )
    return TimeAxis(
        start=float(numbers.min()),
        stop=float(numbers.max()),
        dates=are_dates(rows.stamps),
        relative=options.relative_time,
        zone=zone_of(rows.stamps),
        day_first=rows.day_first,
    )


def _read_levels(rows: Rows, column: Column, remedy: str) -> tuple[Categories, Floats]:
    found = read_categories(column)
    return found, rows.per_subject(column, np.where(found.codes < 0, np.nan, found.codes), remedy)


def _read_labels(rows: Rows, label: str) -> tuple[Categories, Floats]:
    return _read_levels(rows, rows.table.column(label, "the label"), ONE_LABEL)


def _fit_classes(rows: Rows, subjects: Ints) -> tuple[tuple[Level, ...], Ints]:
    label = rows.table.options.label
    if label is None:
        return (), np.full(len(subjects), -1)
    found, codes = _read_labels(rows, label)
    warn_of_case(rows.table.column(label, "the label"), found)
    present, labels, sizes = np.unique(codes[subjects], return_inverse=True, return_counts=True)
    classes = tuple(found.levels[int(code)] for code in present)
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
    return classes, labels


def _fit_covariates(rows: Rows, subjects: Ints) -> tuple[tuple[Covariate, ...], Floats]:
    options = rows.table.options
    coded = {options.covariates[matches(n, options.covariates)[0]] for n in options.categorical}
    covariates: list[Covariate] = []
    values = []
    for name in by_name(options.covariates):
        column = rows.table.column(name, "a covariate")
        found = None
        if name in coded or _is_categorical(column):
            found, cells = _read_levels(rows, column, ONE_VALUE)
            warn_of_case(column, found)
        else:
            cells = rows.per_subject(column, _read_amounts(column), ONE_VALUE)
        cells = cells[subjects]
        if np.isnan(cells).all():
            raise InputError(
                f"The covariate '{name}' is empty in every row of {rows.table.name}. "
                "Fill it in, or leave it out of data.covariates."
            )
        if found is None:
            covariates.append(NumericCovariate.fit(str(name), cells))
        else:
            covariates.append(CategoricalCovariate.fit(str(name), cells, found.levels))
            present = np.unique(cells[~np.isnan(cells)])
            cells = np.where(np.isnan(cells), np.nan, np.searchsorted(present, cells))
        values.append(cells)
    if (width := sum(c.width for c in covariates)) > limits.MAX_COVARIATE_COLUMNS:
        widest = max(covariates, key=lambda c: c.width)
        raise InputError(
            f"The covariates need {width:,} columns, {widest.width:,} of them for "
            f"'{widest.name}'; the limit is {limits.MAX_COVARIATE_COLUMNS}. "
            "Merge rare levels, or use fewer covariates."
        )
    return tuple(covariates), encode_covariates(covariates, values, len(subjects))


def _is_categorical(column: Column) -> bool:
    if column.cells.dtype.kind in "mM":
        raise InputError(
            f"The covariate '{column.name}' holds dates or durations. Turn them into a number, "
            "such as an age, or list it in data.categorical."
        )
    if column.cells.dtype.name in ("category", "bool", "boolean"):
        return True
    truths = column.cells.dropna().head(100).astype(str).str.lower().isin(["true", "false"])
    return bool(truths.any()) or not numeric_share(column) >= 0.5


def _read_amounts(column: Column) -> Floats:
    try:
        return read_numbers(column)
    except InputError as error:
        raise InputError(
            f"{error} If '{column.name}' holds categories, list it in data.categorical."
        ) from None
