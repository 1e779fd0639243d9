"""Reading the table that a model is fitted to."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.data.axis import TimeAxis, are_dates, as_numbers, since_first, zone_of
from pfm_lightning.data.covariates import (
    encode_covariates,
)
from pfm_lightning.data.detection import detect_domain
from pfm_lightning.data.domains import Domain, declare_domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Coding, Reading, Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import limits
from pfm_lightning.ingest.account import Account, describe, describe_domains
from pfm_lightning.ingest.cells import coding_of
from pfm_lightning.ingest.checks import ONE_LABEL, check_declared, warn_of_far_dates
from pfm_lightning.ingest.clusters import fit_clusters, possible_clusters
from pfm_lightning.ingest.codes import check_codes
from pfm_lightning.ingest.covariates import check_width, fit_static, fit_varying
from pfm_lightning.ingest.detection_limits import check_flags_are_read, with_limits
from pfm_lightning.ingest.last_rows import with_one_end
from pfm_lightning.ingest.measurements import (
    Measurements,
    arrange,
    panel_cells,
    read_measurements,
    without_others_values,
)
from pfm_lightning.ingest.outcomes import check_clock, fit_kinds, read_outcomes
from pfm_lightning.ingest.plans import OMITTED, omitted_visits
from pfm_lightning.ingest.repeats import check_ids
from pfm_lightning.ingest.roles import (
    assign_roles,
    check_features_change,
    choose_features,
    declared_domains,
    names_of_things,
)
from pfm_lightning.ingest.rows import Rows, is_measurement_layout, read_rows
from pfm_lightning.ingest.standards import check_rows_are_plain, without_placeholders
from pfm_lightning.io.categories import Categories, Level, as_floats, check_case, read_categories
from pfm_lightning.io.choice import check_choice
from pfm_lightning.io.files import Source, read_table
from pfm_lightning.io.names import by_name, counted, listing, shorten
from pfm_lightning.io.table import Table


def read_training(source: Source, options: DataOptions) -> tuple[Schema, Panel, Account]:
    """The schema of a training table, its visits in canonical order, and an account of both."""
    table = Table(read_table(source, options), options)
    roles = assign_roles(table)
    subject, time = str(options.subject), str(options.time)
    if not len(table):
        raise InputError(f"There is a header but no row in {table.name}. Add one for each visit.")
    check_choice(table)
    rows = read_rows(table, subject, time)
    _check_subjects(rows)
    for name in names_of_things(options):
        check_case(rows.table.column(name, "a column"))
    if options.label is not None:
        unlabelled = np.isnan(_read_labels(rows, options.label)[1])[rows.owners]
        rows = rows.without(unlabelled, f"of subjects with no '{options.label}'")
        _check_subjects(rows)

    columns, unused = choose_features(rows.table, roles)
    names = by_name(columns)
    # Rows without a measurement still count for a subject's first visit, label and covariates.
    described = rows = without_others_values(rows, names)
    declared = declared_domains(options, names)
    codings = _fit_codings(rows.table, names, declared)
    check_codes(rows, names)
    rows, cells = read_measurements(rows, names, codings)
    check_flags_are_read(rows, cells, codings)
    cells = without_placeholders(
        rows.table, with_limits(rows, cells, names, codings, training=True)
    )
    check_rows_are_plain(rows, cells, names)
    check_ids(rows, cells.measured, cells.filled)
    omitted = omitted_visits(described, rows, cells.filled)
    rows, cells = rows.without(omitted, OMITTED), cells.take(~omitted, range(len(names)))
    _check_subjects(rows)
    constants, domains = _fit_features(cells, names, declared, codings, options)
    varying = [names.index(name) for name in domains]
    empty = _unmeasured(rows, cells, cells.values[:, varying])
    rows = rows.without(empty, "with no measurement" + " of a varying feature" * bool(constants))
    _check_subjects(rows)
    cells = cells.take(~empty, varying)
    visits = arrange(rows, cells.values, cells.measured)
    check_features_change(table, [*domains], cells.values, rows.owners, np.diff(visits.offsets))

    kept, subjects = rows.within(described)
    if options.relative_time:
        numbers = since_first(described.stamps, described.owners)[kept]
    else:
        numbers = as_numbers(rows.stamps)
    warn_of_far_dates(rows, numbers)
    axis = _fit_axis(rows, numbers, len(visits.rows))
    classes, labels = _fit_classes(described, subjects)
    covariates, values = fit_static(described, subjects)
    changing, starts, plan = fit_varying(described, kept[visits.rows], visits.offsets[:-1])
    check_width(covariates + changing)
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
        reading=Reading.of(options),
        codings=codings,
        varying=changing,
        starts=starts,
    )
    panel = Panel(
        ids=rows.ids,
        offsets=visits.offsets,
        times=axis.scale(numbers[visits.rows]),
        stamps=rows.stamps[visits.rows],
        covariates=encode_covariates(covariates, values, len(subjects)),
        labels=labels,
        varying=plan,
        **panel_cells(rows, cells, visits.sources),
    )
    if options.event_time is not None and options.event is not None:
        described = with_one_end(described)
        kinds = fit_kinds(described, subjects, options.event)
        schema = replace(schema, event_time=options.event_time, event=options.event, kinds=kinds)
        panel = replace(panel, outcomes=read_outcomes(described, subjects, panel, schema))
        check_clock(described, panel, axis)
    groupings = {}
    if options.cluster is None:
        used = {*roles, *(place for place, name in enumerate(table.headers) if name in columns)}
        groupings = possible_clusters(described, subjects, used)
    else:
        static = {c.name: own for c, own in zip(covariates, values, strict=True)}
        static |= {schema.label: labels.astype(np.float64)} if schema.label else {}
        clustering, clusters = fit_clusters(described, subjects, static)
        schema, panel = replace(schema, clustering=clustering), replace(panel, clusters=clusters)
    lines = (*describe(table.name, schema, panel, unused), *table.origin.get("notes", ()))
    return schema, panel, Account(lines, describe_domains(schema), rows.set_aside, groupings)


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
        used &= cells.filled
    return ~used.to_numpy(dtype=bool)


def _fit_codings(
    table: Table, names: list[str], declared: dict[str, DomainOptions]
) -> dict[str, Coding]:
    """By name, how the features that are not plain numbers are written."""
    codings, mixed = {}, is_measurement_layout(table)
    for name in names:
        column = table.column(str(table.options.value_column) if mixed else name, "a feature")
        codings[name] = coding_of(name, declared.get(name), column, detect=not mixed)
    return {name: coding for name, coding in codings.items() if coding != Coding()}


def _fit_features(
    cells: Measurements,
    names: list[str],
    declared: dict[str, DomainOptions],
    codings: dict[str, Coding],
    options: DataOptions,
) -> tuple[dict[str, float], dict[str, Domain]]:
    """The constant features, and the domains of the others."""
    constants, domains = {}, {}
    for name, column, values, sides in zip(
        names, cells.columns, cells.values.T, cells.sides.T, strict=True
    ):
        seen, stated = ~np.isnan(values), declared.get(name)
        if sides[seen].all():
            raise InputError(
                f"The feature '{name}' is empty{' or a limit' * bool(seen.any())} in every row of "
                f"{column.table.name}. Fill it in, or leave it out of data.features."
            )
        if levels := codings.get(name, Coding()).levels:
            domain = Domain.of_levels(range(len(levels)), declared=True)
        elif stated and stated.states_range:
            domain = declare_domain(name, stated)
            check_declared(domain, name, column, np.where(sides, np.nan, values))
        elif options.detect_domains is False:
            domain = Domain()
        else:
            domain = detect_domain(values[seen], sides[seen])
        if np.ptp(values[seen]) or sides.any():
            domain = replace(domain, decimals=stated.decimals if stated else None)
            domains[name] = domain.fitted_to(values[seen & (sides == 0)])
        else:
            constants[name] = float(values[seen][0])
    if not domains:
        raise InputError(
            f"Every feature is constant ({listing(names)}), so there is nothing to model. "
            "Name columns that vary in data.features."
        )
    return constants, domains


def _fit_axis(rows: Rows, numbers: Floats, visits: int) -> TimeAxis:
    options = rows.table.options
    start, stop = float(numbers.min()), float(numbers.max())
    one_each = visits == len(rows.ids) and not (options.relative_time or options.event)
    if single := start == stop and one_each:
        half = 0.5 if are_dates(rows.stamps) else abs(start) / 256 or 1 / 256
        start, stop = start - half, stop + half
    elif start == stop:
        raise InputError(
            f"All visits in {rows.table.name} are at the same time"
            f"{' after the first visit' * options.relative_time}, so there is no course to model. "
            f"Check that '{options.time}' is the column of visit times."
        )
    return TimeAxis(
        start=start,
        stop=stop,
        dates=are_dates(rows.stamps),
        relative=options.relative_time,
        zone=zone_of(rows.stamps),
        day_first=rows.day_first,
        single=single,
    )


def _read_labels(rows: Rows, label: str) -> tuple[Categories, Floats]:
    column = rows.table.column(label, "the label")
    found = read_categories(column)
    codes = as_floats(found.codes)
    return found, rows.per_subject(column, codes, ONE_LABEL)


def _fit_classes(rows: Rows, subjects: Ints) -> tuple[tuple[Level, ...], Ints]:
    label = rows.table.options.label
    if label is None:
        return (), np.full(len(subjects), -1)
    found, codes = _read_labels(rows, label)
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
