"""The column that nests subjects in clusters, and other columns that might."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.clusters import Clustering
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.covariates import read_labels, read_static
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import Categories, as_floats, check_case, key_of
from pfm_lightning.io.names import counted

_ONE_CLUSTER = (
    "A subject belongs to one cluster. Give it the one that it was randomised or began in."
)
_FEWEST_CLUSTERS, _FEWEST_TO_SUGGEST, _MOST_COLUMNS = 3, 6, 200


def read_clusters(rows: Rows, clustering: Clustering | None) -> Categories | None:
    """The names of the [n] subjects' clusters, if the model and the table have any."""
    if clustering is None or not rows.table.has(clustering.column):
        return None
    try:
        check_case(column := rows.table.column(clustering.column))
    except InputError as clash:
        warnings.warn(str(clash), PanelWarning, stacklevel=2)
    return rows.categories(column, _ONE_CLUSTER)


def numbered(found: Categories, clustering: Clustering) -> Ints:
    """[n] clusters as `Panel.clusters` has them."""
    named = enumerate(clustering.names)
    known = {key_of(name): place for place, name in named if name is not None}
    fresh = count(len(clustering.names))
    keys = map(key_of, found.levels)
    return found.by_row(
        [known[k] if k in known else known.setdefault(k, next(fresh)) for k in keys], -1
    )


def fit_clusters(rows: Rows, schema: Schema) -> Clustering:
    """Those of a training table, whose covariates and label the `schema` has."""
    column = rows.table.column(rows.table.options.cluster)
    found = rows.categories(column, _ONE_CLUSTER)
    if (lacking := found.codes[rows.owners] < 0).any():
        raise column.error(
            lacking.argmax(), "leaves a subject without a cluster. Fill it in, or name a new one."
        )
    if len(found.levels) < _FEWEST_CLUSTERS:
        raise InputError(
            f"'{column.name}' has {counted(len(found.levels), 'cluster')}, too few to tell how "
            "clusters differ. Give it in data.covariates instead."
        )
    if len(found.levels) == len(found.codes):
        raise InputError(
            f"Every subject has a '{column.name}' of its own, so nobody is nested. Leave out "
            "data.cluster."
        )
    values = dict(zip((c.name for c in schema.covariates), read_static(rows, schema), strict=True))
    values |= {schema.label: as_floats(read_labels(rows, schema))} if schema.label else {}
    return Clustering.fit(column.name, found.levels, found.codes, values)


def synthetic_clusters(
    given: NDArray[Any], clustering: Clustering, rng: np.random.Generator
) -> tuple[NDArray[Any], Ints]:
    """The names and codes of synthetic subjects. Those who are `given` none fill new clusters."""
    names, lacking = given.copy(), pd.isna(given)
    used = (*clustering.names, *pd.unique(given[~lacking]))
    taken = {key_of(name) for name in used if name is not None}
    drawn = clustering.draw(int(lacking.sum()), rng)
    fresh = (name for number in count(1) if (name := f"new {number}") not in taken)
    names[lacking] = np.array(list(islice(fresh, drawn.max(initial=0) + 1)), dtype=object)[drawn]
    codes, distinct = pd.factorize(names)
    return names, numbered(Categories(list(distinct), codes), clustering)


def shared_within(values: Floats, drawn: Floats, clusters: Ints) -> Floats:
    """`values` with each gap filled alike in a cluster: from another member, or else as `drawn`."""
    stated, first = (
        pd.Series(cells).groupby(clusters).transform("first") for cells in (values, drawn)
    )
    return pd.Series(values).fillna(stated).fillna(first).to_numpy()


def possible_clusters(rows: Rows, used: Collection[int]) -> dict[str, Ints]:
    """By name, the subjects' ranked values of each unused column that puts them into groups."""
    found, table = {}, rows.table
    firsts = np.unique(rows.owners, return_index=True)[1]
    for place in sorted({*range(len(table.headers))} - {*used})[:_MOST_COLUMNS]:
        # Cells such as lists name nothing.
        with suppress(TypeError):
            codes, groups = pd.factorize(table.frame.iloc[:, place], sort=True)
            fixed = (codes[firsts] >= 0).all() and (
                (codes == codes[firsts][rows.owners]) | (codes < 0)
            ).all()
            if fixed and _FEWEST_TO_SUGGEST <= len(groups) <= len(rows.ids) / 1.5:
                found[table.headers[place]] = codes[firsts]
    return found
