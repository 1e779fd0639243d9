"""Reading the table that a model is fitted to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.data.axis import TimeAxis, are_dates, as_numbers, since_first, zone_of
from pfm_lightning.data.detection import detect_domain
from pfm_lightning.data.domains import Domain, declare_domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Coding, Reading, Schema
from pfm_lightning.data.weights import Weighting
from pfm_lightning.errors import InputError
from pfm_lightning.ingest import limits
from pfm_lightning.ingest.account import Account, describe, describe_domains
from pfm_lightning.ingest.checks import check_declared, check_monotone, warn_of_far_dates
from pfm_lightning.ingest.clusters import fit_clusters, possible_clusters
from pfm_lightning.ingest.covariates import ONE_LABEL, fit_classes, fit_covariates, fit_references
from pfm_lightning.ingest.measurements import (
    Measurements,
    fit_codings,
    with_categories,
    without_others_values,
)
from pfm_lightning.ingest.outcomes import check_clock, fit_kinds, read_outcomes, with_one_end
from pfm_lightning.ingest.panels import panel_of, read_features
from pfm_lightning.ingest.roles import (
    assign_roles,
    check_features_change,
    choose_features,
    declared_domains,
    names_of_things,
)
from pfm_lightning.ingest.rows import Rows, read_rows
from pfm_lightning.ingest.suspects import check_codes
from pfm_lightning.ingest.visits import arrange
from pfm_lightning.ingest.weights import read_weights
from pfm_lightning.io.categories import check_case
from pfm_lightning.io.choice import check_choice
from pfm_lightning.io.files import Source, read_table
from pfm_lightning.io.formats import read_rdataset
from pfm_lightning.io.names import by_name, listing, matches
from pfm_lightning.io.table import Table
from pfm_lightning.simulation import Simulation

_DIRECTIONS = {"increasing": 1, "decreasing": -1}


def training_source(table: Any, options: DataOptions) -> tuple[Any, DataOptions, Simulation | None]:
    """The table or path to read, the options to read it by, and the simulation behind it.

    A `table` that is given goes before whatever `options` name.
    """
    source, options, simulation = (table, options, None) if table is not None else _named(options)
    if options.subject_table is not None and not isinstance(source, tuple):
        source = source, options.subject_table
    taken = [options.time, options.value_column, *(options.features or ())]
    if isinstance(source, tuple) and matches(options.event_time, [*filter(None, taken)]):
        options = replace(options, event_time=f"{options.event_time}_")
    return source, replace(options, subject_table=None), simulation


def _named(options: DataOptions) -> tuple[Any, DataOptions, Simulation | None]:
    named = [f"data.{key}" for key in ("path", "rdataset", "simulate") if getattr(options, key)]
    if len(named) != 1:
        found = f"{' and '.join(named)} are both set" if named else "No table is given"
        raise InputError(f"{found}. Set exactly one of data.path, data.rdataset and data.simulate.")
    if options.simulate is None:
        return options.path or read_rdataset(str(options.rdataset)), options, None
    design = options.simulate
    simulation = Simulation(design.features, design.scores, design.classes)
    columns = replace(
        options,
        subject="id",
        time="time",
        features=simulation.feature_names,
        label="label" if design.classes > 1 else None,
    )
    return simulation.table(design.subjects, design.seed), columns, simulation


def read_training(source: Source, options: DataOptions) -> tuple[Schema, Panel, Account]:
    """The schema of a training table, its visits in canonical order, and an account of both."""
    table = Table(read_table(source, options), options)
    roles = assign_roles(table)
    described = _labelled_rows(table)
    columns, unused = choose_features(described.table, roles)
    names = by_name(columns)
    described, declared = without_others_values(described, names), declared_domains(options, names)
    codings, categories = fit_codings(described.table, names, declared)
    check_codes(described, names)
    cells = read_features(described, names, with_categories(codings, categories), training=True)
    columns = cells.only(columns).in_sequence(categories).names
    limits.check_feature_count(len(columns))
    cells = cells.in_sequence(categories).only(by_name(columns))
    declared |= dict.fromkeys({*columns} - {*names}, DomainOptions(levels=[0, 1]))
    _check_subjects(cells.rows)
    constants, domains = _fit_features(cells, declared, codings)
    reason = "with no measurement" + " of a varying feature" * bool(constants)
    cells = cells.without(_unmeasured(cells, [*domains]), reason).only([*domains])
    _check_subjects(rows := cells.rows)
    visits = arrange(rows, cells.values, cells.measured)
    check_features_change(cells, np.diff(visits.offsets))

    described = described.of_subjects_in(rows)
    kept, numbers = rows.within(described), as_numbers(rows.stamps)
    if options.relative_time:
        numbers = since_first(described.stamps, described.owners)[kept]
    warn_of_far_dates(rows, numbers)
    axis, classes = _fit_axis(rows, numbers, len(visits.rows)), fit_classes(described)
    weights, weighting = None, None
    if options.weight is not None:
        weights = read_weights(described, options.weight)
        weighting = Weighting(options.weight, float(weights.mean()))
    firsts = visits.offsets[:-1]
    covariates, varying, starts = fit_covariates(described, kept[visits.rows], firsts, weights)
    schema = Schema(
        subject=str(options.subject),
        time=str(options.time),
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
        categories=categories,
        varying=varying,
        starts=starts,
        weighting=weighting,
    )
    schema = replace(schema, references=fit_references(described, schema))
    if options.cluster is not None:
        schema = replace(schema, clustering=fit_clusters(described, schema))
    # A row without a visit may have a level that no visit has.
    panel = panel_of(described, cells, visits, axis.scale(numbers), schema, lenient=True)
    check_monotone(panel, schema, table.name)
    if options.event is not None:
        described = with_one_end(described)
        kinds = fit_kinds(described, options.event)
        schema = replace(schema, event_time=options.event_time, event=options.event, kinds=kinds)
        panel = replace(panel, outcomes=read_outcomes(described, panel, schema))
        check_clock(described, panel, axis)
    used = {*roles, *(place for place, name in enumerate(table.headers) if name in names)}
    groupings = {} if options.cluster else possible_clusters(described, used)
    lines = (*describe(table.name, schema, panel, unused), *table.origin.get("notes", ()))
    return schema, panel, Account(lines, describe_domains(schema), rows.set_aside, groupings)


def _labelled_rows(table: Table) -> Rows:
    """The chosen rows that have a subject and a time, and a label if the model has one."""
    options = table.options
    if not len(table):
        raise InputError(f"There is a header but no row in {table.name}. Add one for each visit.")
    check_choice(table)
    _check_subjects(rows := read_rows(table, options.subject, str(options.time)))
    for name in names_of_things(options):
        check_case(rows.table.column(name))
    if options.label is not None:
        labels = rows.categories(rows.table.column(options.label), ONE_LABEL).codes
        rows = rows.without(labels[rows.owners] < 0, f"of subjects with no '{options.label}'")
        _check_subjects(rows)
    if options.weight is not None:
        weightless = read_weights(rows, options.weight)[rows.owners] == 0
        _check_subjects(rows := rows.without(weightless, "of subjects with a weight of 0"))
    return rows


def _check_subjects(rows: Rows) -> None:
    if len(rows.ids) < limits.MIN_SUBJECTS:
        unused = "".join(f" Set aside: {reason}." for reason in rows.set_aside)
        raise InputError(
            f"Too few subjects: {rows.table.name} has {len(rows.ids)}, and fitting needs at least "
            f"{limits.MIN_SUBJECTS}. Check that '{rows.table.options.subject}' is the column of "
            f"subject ids, or add subjects.{unused}"
        )


def _unmeasured(cells: Measurements, modelled: list[str]) -> Mask:
    """The rows that add nothing to a visit with a value of a `modelled` feature."""
    used = cells.only(modelled).filled
    if cells.measured is None:
        return ~used
    # A constant's row belongs to the visit that other rows of its time make.
    visits = pd.Series(used).groupby([cells.rows.owners, as_numbers(cells.rows.stamps)])
    return ~(visits.transform("any").to_numpy(dtype=bool) & cells.filled)


def _fit_features(
    cells: Measurements, declared: dict[str, DomainOptions], codings: dict[str, Coding]
) -> tuple[dict[str, float], dict[str, Domain]]:
    """The constant features, and the domains of the others."""
    constants, domains = {}, {}
    for place, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        values, sides = cells.values[:, place], cells.sides[:, place]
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
        elif column.table.options.detect_domains is False:
            domain = Domain()
        else:
            domain = detect_domain(values[seen], sides[seen])
        if np.ptp(values[seen]) or sides.any():
            domain = replace(domain, decimals=stated.decimals if stated else None)
            way = stated.monotone if stated else None
            domain = replace(domain, monotone=_DIRECTIONS.get(str(way), 0), may_turn=way is False)
            domains[name] = domain.fitted_to(values[seen & (sides == 0)])
        else:
            constants[name] = float(values[seen][0])
    if not domains:
        raise InputError(
            f"Every feature is constant ({listing(cells.names)}), so there is nothing to model. "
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
