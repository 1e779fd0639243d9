"""The subjects whom no likelihood takes, and an estimate must: unlabelled and unmeasured ones."""

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Mask
from pfm_lightning.data.covariates import encode_covariates
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import PanelWarning
from pfm_lightning.ingest.clusters import read_clusters
from pfm_lightning.ingest.plans import read_static
from pfm_lightning.ingest.reading import read_visits, subject_keys
from pfm_lightning.ingest.rows import Rows, timed_rows
from pfm_lightning.io.categories import as_floats, find_level, key_of, read_categories
from pfm_lightning.io.choice import chosen
from pfm_lightning.io.files import Source, open_later_table
from pfm_lightning.io.table import Table

_ANY_TIME = "\0time"


def with_everyone(panel: Panel, source: Source, schema: Schema) -> Panel:
    """`panel`, followed by the other subjects of its table. Unmeasured ones have no visit."""
    # The first reading of the table has said all that there is to say.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        table = open_later_table(source, schema.options)
        listed, parts = _subjects(table, schema), [panel]
        others = _without(listed, panel.ids)
        if (unlabelled := _labels(others, schema) < 0).any() and schema.label:
            parts += _measured(table, schema, others.ids[unlabelled])
        parts.append(_unmeasured(_without(others, parts[-1].ids), schema))
        if isinstance(source, tuple):
            alone = replace(schema.options, time=None, features=None, wide=None)
            enrolled = _subjects(open_later_table(source[1], alone), schema)
            parts.append(_unmeasured(_without(enrolled, subject_keys(table.frame, alone)), schema))
        everyone = _joined([part for part in parts if len(part)])
        if len(everyone) == len(panel):
            return panel
        if (clusters := read_clusters(listed, schema.clustering)) is None:
            return replace(everyone, clusters=None)
    places = _keys(listed.ids).get_indexer(_keys(everyone.ids))
    return replace(everyone, clusters=np.append(clusters, -1)[places])


def _keys(ids: Any) -> pd.Index:
    return pd.Index([key_of(own) for own in ids.tolist()], dtype=object)


def _among(ids: Any, others: Any) -> Mask:
    return np.asarray(_keys(ids).isin(_keys(pd.unique(others[pd.notna(others)]))))


def _subjects(table: Table, schema: Schema) -> Rows:
    """The chosen rows that have a subject, with a time or without."""
    table = table.take(chosen(table))
    table = replace(table, frame=table.frame.assign(**{_ANY_TIME: 0}))
    rows = timed_rows(table, schema.subject, _ANY_TIME, None)
    return _without(rows, np.array([schema.subject]))


def _without(rows: Rows, ids: Any) -> Rows:
    return rows.without(_among(rows.ids, ids)[rows.owners], "already read")


def _labels(rows: Rows, schema: Schema) -> Any:
    """[n] the classes; -1 for none, and for one that no measured subject has."""
    if schema.label is None or not rows.table.has(schema.label):
        return np.full(len(rows.ids), -1)
    found = read_categories(rows.table.column(schema.label, "the label"))
    known = np.array([*(find_level(own, schema.classes) for own in found.levels), -1])
    first = pd.Series(as_floats(known[found.codes])).groupby(rows.owners).first()
    return first.fillna(-1).to_numpy(np.int64)


def _measured(table: Table, schema: Schema, ids: Any) -> list[Panel]:
    """Those of the unlabelled subjects `ids` who have a measurement, if there are any."""
    unlabelled = replace(schema, label=None, classes=())
    keys = subject_keys(table.frame, schema.options)
    keys = np.where(pd.isna(keys), schema.subject, keys.astype(object))
    found = read_visits(table.frame, unlabelled, lenient=True)
    if not (
        rows := _among(keys, found.ids[_among(found.ids, ids) & (found.cell_counts > 0)])
    ).any():
        return []
    found = read_visits(table.frame[rows], unlabelled, lenient=True, outcomes=True)
    return [found.keep_visits(found.measured)]


def _unmeasured(rows: Rows, schema: Schema) -> Panel:
    """Without those whose covariates the model cannot take, such as an arm that nobody had."""
    values, count = [read_static(rows, own, True) for own in schema.covariates], len(rows.ids)
    lacking = [
        np.isnan(own) for c, own in zip(schema.covariates, values, strict=True) if not c.gaps
    ]
    encoded, none = encode_covariates(schema.covariates, values, count), np.zeros(0)
    panel = Panel(
        rows.ids,
        np.zeros(count + 1, np.int64),
        none,
        none,
        np.zeros((0, len(schema.features))),
        encoded,
        _labels(rows, schema),
    )
    return panel.select(np.flatnonzero(~np.any([np.zeros(count, bool), *lacking], axis=0)))


def _joined(parts: list[Panel]) -> Panel:
    """What only some of the `parts` have is zero in the others: no limit, and no follow-up."""

    def joined(name: str) -> Any:
        if not (given := [own for part in parts if (own := getattr(part, name)) is not None]):
            return None
        by_subject = name in ("ids", "covariates", "labels", "outcomes", "clusters")
        arrays = [
            np.zeros((len(p if by_subject else p.times), *given[0].shape[1:]), given[0].dtype)
            if getattr(p, name) is None
            else getattr(p, name)
            for p in parts
        ]
        return np.concatenate([own for own in arrays if len(own)])

    found = {own.name: joined(own.name) for own in fields(Panel)}
    found["offsets"] = offsets_from(np.concatenate([part.counts for part in parts]))
    return Panel(**found)
