"""Comparing a table's cells with what the user declared and with what training saw."""

import warnings
from collections.abc import Sequence

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.axis import REACH, TimeAxis, are_dates, zone_of
from pfm_lightning.data.covariates import Covariate, NumericCovariate
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import turning_back
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.measurements import Measurements
from pfm_lightning.ingest.rows import Rows, chosen_rows
from pfm_lightning.io.files import Source, open_later_table
from pfm_lightning.io.names import counted, listing, matches, shorten
from pfm_lightning.io.table import Column, Table

# Relative differences below this may be float32's doing.
_ROUNDING = 2e-7
# A date is far if it lies this many times the range of the others, and a year, beyond them.
_FAR, _YEAR = 3, 300


def _warn(message: str) -> None:
    warnings.warn(message, PanelWarning, stacklevel=4)


def check_declared(domain: Domain, name: str, column: Column, values: Floats) -> None:
    """Refuse a value outside the domain that the user declared."""
    outside = domain.excludes(values)
    if outside.any():
        raise column.error(
            outside.argmax(),
            f"is outside the declared domain of '{name}' ({domain.describe()}). "
            "Correct it, leave the cell empty, or fit with a wider one in data.domains.",
        )


def check_monotone(panel: Panel, schema: Schema, table: str) -> None:
    """Refuse a training value that turns back, where the user declared that none does."""
    for a, (name, domain) in enumerate(zip(schema.features, schema.domains, strict=True)):
        if len(turns := turning_back(panel, a, domain.monotone)):
            subject, time = panel.ids[panel.owners[turns[0]]], panel.times[turns[0]]
            raise InputError(
                f"data.domains calls '{name}' monotone, but in {table} it turns back at "
                f"{counted(len(turns), 'visit')}, first for subject '{shorten(subject)}' at "
                f"{schema.time} {schema.axis.text(time)}. Correct that, or remove monotone."
            )


def check_features(cells: Measurements, schema: Schema) -> None:
    """Check values, in the order of the schema's features and then its constants."""
    outside, varying = [], []
    for index, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        values = np.where(cells.sides[:, index], np.nan, cells.values[:, index])
        if name in schema.constants:
            if (changed := np.abs(values - schema.constants[name]) > 0).any():
                rows = column.table.rows(changed)
                varying.append(f"'{name}' was always {schema.constants[name]:g}, but not in {rows}")
        elif (domain := schema.domains[index]).declared:
            check_declared(domain, name, column, values)
        elif (excluded := domain.excludes(values)).any():
            outside.append(f"'{name}' ({domain.describe()}) in {column.table.rows(excluded)}")
    table = cells.columns[0].table.name
    if outside:
        _warn(
            f"In {table}, values are outside the domain detected in training: "
            f"{'; '.join(outside)}. They are used, but draws stay inside that domain. "
            "To widen it, fit with data.domains."
        )
    if varying:
        _warn(
            f"In {table}, a feature that was constant in training varies: {'; '.join(varying)}. "
            "The model ignores these values; fit again to model them."
        )


def check_rows(rows: Rows) -> None:
    """Warn of rows set aside, and refuse a table with no others."""
    reasons = "; ".join(map(str, rows.set_aside))
    if not len(rows.owners):
        raise InputError(
            f"There is no usable row in {rows.table.name}{f': {reasons}' * bool(reasons)}. "
            "Give at least one row with a subject and a time."
        )
    if reasons:
        _warn(f"Set aside in {rows.table.name}: {reasons}.")


def check_time_kind(column: Column, stamps: np.ndarray, axis: TimeAxis) -> None:
    """Refuse numbers where the model needs dates, and the reverse."""
    if are_dates(stamps) and not axis.dates:
        raise column.error(
            0, f"is a date, but the model's times are numbers ({axis.describe()}). Give numbers."
        )
    if axis.calendar and not are_dates(stamps):
        raise column.error(
            0, f"is a number, but the model's times are dates ({axis.describe()}). Give dates."
        )
    if axis.calendar and axis.zone is None and zone_of(stamps) is not None:
        raise column.error(0, "has a time zone, but the training times had none. Remove it.")


def warn_of_far_dates(rows: Rows, days: Floats) -> None:
    """A mistyped year would stretch the time axis, and squeeze all other visits into a corner."""
    if not are_dates(rows.stamps):
        return
    few = min(max(len(days) // 50, int(np.bincount(rows.owners).max())), len(days) // 8)
    low, high = np.sort(days)[[few, -1 - few]]
    if (far := np.abs(days - days.clip(low, high)) > max(_FAR * (high - low), _YEAR)).any():
        # Where time counts from the first visit, one that is too early puts all the others far.
        theirs = rows.owners == rows.owners[far.argmax()]
        if rows.table.options.relative_time and 1 < far[theirs].sum() == theirs.sum() - 1:
            far[theirs] = ~far[theirs]
        problem = "is far from the other visits, as after a mistyped year. Check the dates of "
        problem += f"subject '{shorten(rows.ids[rows.owners[far.argmax()]])}'"
        problem += f", and {rows.table.rows(far)}" * int(far.sum() > 1)
        column = rows.table.column(rows.table.options.time, "the time")
        _warn(column.describe(far.argmax(), f"{problem}."))


def open_chosen(source: Source, schema: Schema) -> Table:
    """A later table without times, less the rows that the model's data.where rules out."""
    table = open_later_table(source, schema.options)
    kept, set_aside = chosen_rows(table)
    if set_aside:
        _warn(f"Set aside in {table.name}: {'; '.join(map(str, set_aside))}.")
    return table.take(kept)


def check_reach(times: Floats, schema: Schema) -> None:
    """Refuse model times at which the model can say nothing."""
    axis, beyond = schema.axis, np.abs(times - 0.5) - 0.5 - _ROUNDING
    if (beyond > schema.reach).any():
        time = times[beyond.argmax()]
        if axis.single:
            raise InputError(
                f"Everyone was seen at {schema.time} {axis.text(0.5)}, so the model knows nothing "
                f"of {schema.time} {axis.text(time)}. Ask for that one time."
            )
        limit = axis.text(1 + schema.reach if time > 1 else -schema.reach)
        reason = (
            "Trends go on for half that range, and nothing can be said further out."
            if schema.reach == REACH
            else "A flow of single visits cannot extend trends; the default preset does."
        )
        raise InputError(
            f"{schema.time} {axis.text(time)} is too far outside the fitted range "
            f"({axis.describe()}). {reason} Give no {schema.time} "
            f"{'after' if time > 1 else 'before'} {limit}."
        )


def check_times(times: Floats, schema: Schema, lenient: bool = False) -> None:
    """`check_reach` unless `lenient`, and a warning for times that are far from the visits."""
    if not lenient:
        check_reach(times, schema)
    axis = schema.axis
    inside = {(a, b): int(((times >= a) & (times <= b)).sum()) for a, b in schema.unvisited}
    if far := sum(inside.values()):
        spans = [f"{axis.text(a)} to {axis.text(b)}" for (a, b), count in inside.items() if count]
        _warn(
            f"{counted(far, 'time')} of {len(times):,} far from the training visits: hardly anyone "
            f"was seen near {schema.time} {' or '.join(spans)}. Results there rest on the curves "
            "being smooth, not on data."
        )
    if outside := int((np.abs(times - 0.5) > 0.5 + _ROUNDING).sum()):
        how = (
            "Curves go on there as they went over its nearest 30%, with growing doubt. A turn that "
            "has not yet begun cannot be foreseen."
            if schema.reach == REACH
            else "The distribution there is that of the nearest end."
        )
        _warn(
            f"{counted(outside, 'time')} of {len(times):,} outside the fitted range "
            f"({axis.describe()}). {how}"
        )


def warn_of_unseen_covariates(covariates: tuple[Covariate, ...], values: list[Floats]) -> None:
    """Warn of numeric covariates outside their training range."""
    unseen = [
        f"{c.name} ({c.knots[0]:g} to {c.knots[-1]:g}, but here "
        f"{cells[np.nanargmax(np.abs(cells - cells.clip(c.knots[0], c.knots[-1])))]:g})"
        for c, cells in zip(covariates, values, strict=True)
        if isinstance(c, NumericCovariate)
        and (np.abs(cells - cells.clip(c.knots[0], c.knots[-1])) > _ROUNDING * abs(cells)).any()
    ]
    if unseen:
        _warn(
            f"Covariates are outside their training range: {listing(unseen)}. "
            "Results for those subjects are extrapolated."
        )


_UNREAD_IN_TIMES = (
    "In the table of times, the model does not read {}. A value that is planned for the future "
    "has an effect only if it was fitted in varying_covariates."
)


def warn_of_unread_columns(
    table: Table, read: Sequence[str], message: str = _UNREAD_IN_TIMES
) -> None:
    """Warn of the columns that hold something, and are none of those `read`."""
    filled = table.frame.replace("", np.nan).notna().any().tolist()
    unread = [
        f"'{name}'"
        for name, used in zip(table.headers, filled, strict=True)
        if used and name and not matches(name, read)
    ]
    if unread:
        _warn(message.format(listing(unread)))
