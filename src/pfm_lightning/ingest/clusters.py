"""The column that nests subjects in clusters, and other columns that might."""

from collections.abc import Collection, Mapping
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.clusters import Clustering
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.categories import Level, as_floats, key_of, read_categories, warn_of_case
from pfm_lightning.io.names import counted

_ONE_CLUSTER = (
    "A subject belongs to one cluster. Give it the one that it was randomised or began in."
)
_FEWEST_CLUSTERS, _FEWEST_TO_SUGGEST, _MOST_COLUMNS = 3, 6, 200


def _read(rows: Rows, name: str) -> tuple[list[Level], Ints]:
    """The names in a column, and each subject's place among them; -1 where it has none."""
    column = rows.table.column(name, "the cluster")
    found = read_categories(column)
    warn_of_case(column, found)
    codes = rows.per_subject(column, as_floats(found.codes), _ONE_CLUSTER)
    return found.levels, np.nan_to_num(codes, nan=-1).astype(np.int64)


def _numbered(names: list[Level], codes: Ints, clustering: Clustering) -> Ints:
    """`codes` into `names`, as `Panel.clusters` has them."""
    named = enumerate(clustering.names)
    known = {key_of(name): place for place, name in named if name is not None}
    fresh = count(len(clustering.names))
    places = [
        known[key] if key in known else known.setdefault(key, next(fresh))
        for key in map(key_of, names)
    ]
    return np.array([*places, -1])[codes]


def fit_clusters(
    rows: Rows, subjects: Ints, values: Mapping[str, Floats]
) -> tuple[Clustering, Ints]:
    """Those of the training `subjects`, whose covariates and label have these `values`."""
    name = str(rows.table.options.cluster)
    names, codes = _read(rows, name)
    if (lacking := np.isin(rows.owners, subjects[codes[subjects] < 0])).any():
        raise rows.table.column(name, "the cluster").error(
            lacking.argmax(), "leaves a subject without a cluster. Fill it in, or name a new one."
        )
    codes = codes[subjects]
    if (found := len(np.unique(codes))) < _FEWEST_CLUSTERS:
        raise InputError(
            f"'{name}' has {counted(found, 'cluster')}, too few to tell how clusters differ. Give "
            "it in data.covariates instead."
        )
    if found == len(codes):
        raise InputError(
            f"Every subject has a '{name}' of its own, so nobody is nested. Leave out data.cluster."
        )
    clustering = Clustering.fit(name, names, codes, values)
    return clustering, _numbered(names, codes, clustering)


def read_clusters(rows: Rows, clustering: Clustering | None) -> Ints | None:
    """[n] those of a later table, if it has the column."""
    if clustering is None or not rows.table.has(clustering.column):
        return None
    return _numbered(*_read(rows, clustering.column), clustering)


def cluster_names(rows: Rows, clustering: Clustering | None) -> NDArray[Any]:
    """[n] as a later table writes them; None where it has none."""
    if clustering is None or not rows.table.has(clustering.column):
        return np.full(len(rows.ids), None)
    names, codes = _read(rows, clustering.column)
    return np.array([*names, None], dtype=object)[codes]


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
    return names, _numbered(list(distinct), codes, clustering)


def shared_within(values: Floats, drawn: Floats, clusters: Ints) -> Floats:
    """`values` with each gap filled alike in a cluster: from another member, or else as `drawn`."""
    stated, first = (pd.Series(own).groupby(clusters).transform("first") for own in (values, drawn))
    return pd.Series(values).fillna(stated).fillna(first).to_numpy()


def possible_clusters(rows: Rows, subjects: Ints, used: Collection[int]) -> dict[str, Ints]:
    """By name, the subjects' ranked values of each unused column that puts them into groups."""
    found, table = {}, rows.table
    firsts = np.unique(rows.owners, return_index=True)[1]
    for place in [place for place in range(len(table.headers)) if place not in used][
        :_MOST_COLUMNS
    ]:
        try:
            codes = pd.factorize(table.frame.iloc[:, place], sort=True)[0]
        except TypeError:
            # Cells such as lists name nothing.
            continue
        own = codes[firsts]
        if (own >= 0).all() and ((codes == own[rows.owners]) | (codes < 0)).all():
            groups, own = np.unique(own[subjects], return_inverse=True)
            if _FEWEST_TO_SUGGEST <= len(groups) <= len(subjects) / 1.5:
                found[table.headers[place]] = own
    return found
