"""The subjects whom no likelihood takes, and an estimate must: unlabelled and unmeasured ones."""

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import Weighting
from pfm_lightning.errors import PanelWarning
from pfm_lightning.ingest.clusters import numbered, read_clusters
from pfm_lightning.ingest.covariates import read_labels, read_static
from pfm_lightning.ingest.panels import later_features, read_timed_rows, read_visits, visits_among
from pfm_lightning.ingest.rows import Rows, subject_rows
from pfm_lightning.ingest.schedules import blank_panel
from pfm_lightning.ingest.weights import read_weights
from pfm_lightning.io.categories import find_ids, level_array, read_categories
from pfm_lightning.io.choice import chosen
from pfm_lightning.io.files import Source, open_later_table
from pfm_lightning.io.table import Table


def with_everyone(panel: Panel, source: Source, schema: Schema) -> Panel:
    """`panel`, followed by the other subjects of its table. Unmeasured ones have no visit."""
    # The first reading of the table has said all that there is to say.
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        table = open_later_table(source, schema.options)
        listed, parts = _subjects(table), [panel]
        others = _without(listed, panel.ids)
        if (unlabelled := read_labels(others, schema, lenient=True) < 0).any() and schema.label:
            parts += _measured(
                table, replace(schema, label=None, classes=()), others.ids[unlabelled]
            )
        parts.append(_unmeasured(_without(others, parts[-1].ids), schema))
        lists = [listed]
        if isinstance(source, tuple):
            alone = replace(schema.options, time=None, features=None, wide=None)
            enrolled = _subjects(open_later_table(source[1], alone))
            lists.append(enrolled)
            visited = level_array(read_categories(table.column(schema.subject)).levels)
            parts.append(_unmeasured(_without(enrolled, visited), schema))
        if len(everyone := _joined([part for part in parts if len(part)])) == len(panel):
            return panel
        found = read_clusters(listed, schema.clustering)
    if schema.weighting is not None:
        everyone = _weighted(everyone, lists, schema.weighting)
    if found is None or schema.clustering is None:
        return replace(everyone, clusters=None)
    clusters = np.append(numbered(found, schema.clustering), -1)
    return replace(everyone, clusters=clusters[find_ids(everyone.ids, listed.ids)])


def with_empty_visits(source: Source, schema: Schema) -> Panel:
    """All subjects at all their times, also those at which only covariates are recorded."""
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        return read_visits(source, schema, lenient=True)


def _subjects(table: Table) -> Rows:
    return subject_rows(table.take(chosen(table)), table.options.subject)


def _weighted(panel: Panel, lists: list[Rows], weighting: Weighting) -> Panel:
    """Without those of weight 0. A subject who was never measured may have none, and is one."""
    weights = np.zeros(len(panel))
    for rows in lists:
        if rows.table.has(weighting.column):
            found = np.append(read_weights(rows, weighting.column, complete=False), np.nan)
            weights = np.fmax(weights, found[find_ids(panel.ids, rows.ids)])
    return replace(panel, weights=weights / weighting.mean).select(np.flatnonzero(weights))


def _without(rows: Rows, ids: Any) -> Rows:
    return rows.without(find_ids(rows.ids, ids)[rows.owners] >= 0)


def _measured(table: Table, schema: Schema, ids: Any) -> list[Panel]:
    """Those of the subjects `ids` who have a measurement, if there are any."""
    described = read_timed_rows(table, schema, schema.subject)
    cells = later_features(described, schema)
    owners = cells.rows.owners
    wanted = (find_ids(cells.rows.ids, ids) >= 0) & (np.bincount(owners, cells.filled) > 0)
    if not wanted.any():
        return []
    found = visits_among(described, cells.without(~wanted[owners]), schema, True, outcomes=True)
    return [found.keep_visits(found.measured)]


def _unmeasured(rows: Rows, schema: Schema) -> Panel:
    """Without those whose covariates the model cannot take, such as an arm that nobody had."""
    values, usable = read_static(rows, schema, lenient=True), np.ones(len(rows.ids), dtype=bool)
    for covariate, cells in zip(schema.covariates, values, strict=True):
        usable &= covariate.gaps | ~np.isnan(cells)
    panel = replace(
        blank_panel(
            rows.ids, np.zeros(len(usable) + 1, np.int64), np.zeros(0), np.zeros(0), schema
        ),
        covariates=encode_covariates(schema.covariates, values, len(usable)),
        labels=read_labels(rows, schema, lenient=True),
    )
    return panel.select(np.flatnonzero(usable))


def _joined(parts: list[Panel]) -> Panel:
    """What only some of the `parts` have is zero in the others: no limit, and no follow-up."""

    def joined(name: str) -> Any:
        if not (given := [array for part in parts if (array := getattr(part, name)) is not None]):
            return None
        by_subject = name in ("ids", "covariates", "labels", "outcomes", "clusters", "entered")
        arrays = [
            np.zeros((len(p if by_subject else p.times), *given[0].shape[1:]), given[0].dtype)
            if getattr(p, name) is None
            else getattr(p, name)
            for p in parts
        ]
        return np.concatenate([array for array in arrays if len(array)])

    found = {entry.name: joined(entry.name) for entry in fields(Panel) if entry.name != "weights"}
    found["entered"] = np.concatenate([part.entries for part in parts])
    found["offsets"] = offsets_from(np.concatenate([part.counts for part in parts]))
    return Panel(**found)
