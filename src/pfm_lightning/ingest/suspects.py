"""Values that may not be measurements: codes for missing ones, and extremes, with their rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.console import as_argument
from pfm_lightning.data.covariates import NumericCovariate, recover_values, whole_if_possible
from pfm_lightning.data.extremes import pinned_cells, repeated_far_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.ingest.rows import Rows, is_measurement_layout
from pfm_lightning.io.names import counted, listing, matches, shorten
from pfm_lightning.io.numbers import missing_flag
from pfm_lightning.io.single_precision import as_typed
from pfm_lightning.io.table import Table

# A code is among a feature's values if it lies within this share of their range from them.
_NEAR = 0.25
_MOST_NAMED = 10


def check_codes(rows: Rows, features: Sequence[str]) -> None:
    """Refuse codes for an absent column, or far out among ids and times. Warn of doubtful ones."""
    table, options = rows.table, rows.table.options
    for name in options.missing_by_column:
        if not matches(name, [*table.headers, *features]):
            raise InputError(
                f"data.missing names '{name}', which is no column of {table.name}. "
                f"Its columns are: {listing(table.headers, 40)}."
            )
    if options.missing and not options.missing_by_column:
        warn_each(_doubts(table, [] if is_measurement_layout(table) else features), stacklevel=2)


def _numbers(cells: pd.Series) -> Floats:
    if cells.dtype.kind in "mM":
        return np.full(len(cells), np.nan)
    return as_typed(np.asarray(pd.to_numeric(cells.astype(object), errors="coerce"), np.float64))


def _doubts(table: Table, features: Sequence[str]) -> Iterator[str]:
    options, codes = table.options, _numbers(pd.Series(list(table.options.missing)))
    spared = [name for name in (options.subject, options.time, options.event_time) if name]
    for name in (*spared, *features, *options.covariates, *options.varying_covariates):
        values = _numbers(table.column(name).cells)
        others = values[np.isfinite(values) & ~np.isin(values, codes)]
        for code in np.intersect1d(codes, values) if len(others) else ():
            reach = (1 if name in spared else _NEAR) * np.ptp(others)
            near = max(others.min() - code, code - others.max()) <= reach
            found = f"'{name}' is {code:g} in {table.rows(values == code)}"
            if name in spared and not near:
                raise InputError(
                    f"{found}, far from its other values. Give data.missing by column: with "
                    f"{{{name}: [{code:g}]}} if it is a code there too, and without if it is real."
                )
            if name not in spared and near:
                yield (
                    f"{found}, which data.missing empties, yet that is close to its other values. "
                    "If it is real, give data.missing by column, as {name: [codes]}."
                )


def _rows(panel: Panel, visits: Ints, feature: int) -> str:
    labels = [] if panel.rows is None else list(dict.fromkeys(panel.rows[visits, feature]))
    return f"row{'s' * (len(labels) > 1)} {listing(labels, _MOST_NAMED)}"


def refuse_far_repeats(schema: Schema, panel: Panel) -> None:
    """Only the user knows whether a far value that repeats is a code, or a floor or ceiling."""
    found, codes, domains = [], {}, {}
    for name, cells, judged, place in _undeclared(schema, panel):
        values = cells[judged & ~np.isnan(cells)]
        if not len(values) or not len(far := repeated_far_values(values)):
            continue
        codes[name] = [whole_if_possible(code[None]).item() for code in far]
        ends = {"lower": np.nanmin(cells), "upper": np.nanmax(cells)}
        domain = {"lower": 0} if ends["lower"] >= 0 else {}
        domain |= {end: code for end, at in ends.items() for code in codes[name] if code == at}
        domains[name] = domain | ({"integer": True} if not np.nansum(cells % 1) else {})
        rest = values[~np.isin(values, far)]
        where = place(np.flatnonzero(np.isin(cells, far) & judged))
        found.append(
            f"'{name}' is {' or '.join(map(str, codes[name]))} in {where}, "
            f"far from its other values ({rest.min():g} to {rest.max():g})."
        )
    if found:
        raise InputError(
            f"{' '.join(found)} A far value that repeats may be a code or a real floor or ceiling. "
            "Add one of these to your options.\n"
            f"If it means not measured: {missing_flag(schema.options, codes)}\n"
            f"If it is real: --data.domains {as_argument(domains)}"
        )


def _undeclared(
    schema: Schema, panel: Panel
) -> Iterator[tuple[str, Floats, Any, Callable[[Ints], str]]]:
    """Each column of numbers without a domain: its cells, those to judge, and where some are."""
    exact, pinned = panel.exact, pinned_cells(panel)
    for a, (name, domain) in enumerate(zip(schema.features, schema.domains, strict=True)):
        if not domain.declared:
            yield name, exact[:, a], ~pinned[:, a], partial(_rows, panel, feature=a)
    columns = [*recover_values(schema.covariates, panel.covariates)]
    columns += [] if panel.varying is None else [*panel.varying.T]
    for covariate, cells in zip((*schema.covariates, *schema.varying), columns, strict=True):
        if isinstance(covariate, NumericCovariate) and not covariate.has_domain:
            # Fixed ones have been through their encoding, and are off by its rounding.
            cells = cells.round(10 - int(np.log10(np.abs(covariate.knots).max() or 1))) + 0.0
            ids = panel.ids if covariate in schema.covariates else panel.ids[panel.owners]
            yield covariate.name, cells, True, partial(_subjects, ids)


def _subjects(ids: NDArray[Any], places: Ints) -> str:
    named = pd.unique(ids[places])
    return f"subject{'s' * (len(named) > 1)} {listing(named, _MOST_NAMED)}"


def list_cells(schema: Schema, panel: Panel, cells: Mask) -> list[dict[str, Any]]:
    """The `cells` [N, p] as plain JSON values."""
    owners = panel.owners
    return [
        {
            "row": None if panel.rows is None else str(panel.rows[visit, feature]),
            "subject": str(panel.ids[owners[visit]]),
            "time": schema.axis.text(panel.times[visit]),
            "feature": schema.features[feature],
            "value": float(panel.values[visit, feature]),
        }
        for visit, feature in zip(*np.nonzero(cells), strict=True)
    ]


def name_isolated(schema: Schema, cells: list[dict[str, Any]]) -> str:
    """A sentence on the first of these `list_cells`."""
    named = "; ".join(
        f"'{cell['feature']}' is {cell['value']:g} in row {cell['row']} "
        f"({schema.subject} {shorten(cell['subject'])})"
        for cell in cells[:_MOST_NAMED]
    )
    more = f"; and {len(cells) - _MOST_NAMED:,} more" * (len(cells) > _MOST_NAMED)
    return f"{counted(len(cells), 'isolated extreme value')}: {named}{more}."


def name_extremes(schema: Schema, panel: Panel, cells: Ints) -> list[str]:
    """One message for each feature among these flat `cells`, which the model has kept."""
    visits, features = np.divmod(cells, len(schema.features))
    messages = []
    for feature in np.unique(features):
        far = visits[features == feature]
        values = panel.values[far, feature]
        span = f"from {values.min():g} to " if np.ptp(values) else ""
        messages.append(
            f"'{schema.features[feature]}' has {counted(len(far), 'extreme value')}, "
            f"{span}{values.max():g} ({_rows(panel, far, feature)}). Other values "
            "are nearly as far out, or these go with a covariate or a visit, so they shape the "
            "model's spread too."
        )
    return messages
