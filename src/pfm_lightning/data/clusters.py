"""Subjects who are nested in sites, schools or families."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.io.categories import Level

_SIZES_KEPT = 20


@dataclass(frozen=True)
class Clustering:
    """What a model remembers of the clusters.

    Attributes:
        column: The column that names them.
        names: Those with several subjects, in the order of their effects. A model has None in
            place of one that it takes as new.
        sizes: Evenly spaced quantiles of the numbers of subjects.
        shared: The covariates, and the label, that never differ within a cluster.
    """

    column: str
    names: tuple[Level | None, ...]
    sizes: tuple[int, ...]
    shared: tuple[str, ...]

    def __post_init__(self) -> None:
        if min(self.sizes, default=0) < 1:
            raise ValueError("a cluster has no subject")

    @classmethod
    def fit(
        cls, column: str, names: Sequence[Level], codes: Ints, values: Mapping[str, Floats]
    ) -> "Clustering":
        """From each subject's place among `names`, and its `values` by name."""
        counts = np.bincount(codes, minlength=len(names))
        kept = min(int(np.count_nonzero(counts)), _SIZES_KEPT)
        ranks = (np.arange(kept) + 0.5) / kept
        sizes = np.quantile(counts[counts > 0], ranks, method="inverted_cdf")
        return cls(
            column,
            tuple(name for name, count in zip(names, counts, strict=True) if count > 1),
            tuple(map(int, sizes)),
            tuple(name for name, cells in values.items() if _never_differs(cells, codes)),
        )

    def naming(self, kept: Mask) -> "Clustering":
        """With only the names of the `kept` clusters, in the places that a panel gives them."""
        names = [name if keep else None for name, keep in zip(self.names, kept, strict=False)]
        while names and names[-1] is None:
            names.pop()
        return replace(self, names=tuple(names))

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        """[count] new clusters, numbered from 0, for so many subjects in a row."""
        rounds = -(-count // sum(self.sizes))
        sizes = rng.permuted(np.tile(self.sizes, (rounds, 1)), axis=1).ravel()
        return np.searchsorted(sizes.cumsum(), np.arange(count), side="right")


def _never_differs(values: Floats, codes: Ints) -> bool:
    known = ~np.isnan(values)
    pairs = np.unique(np.column_stack([codes, values])[known], axis=0)
    return len(pairs) == len(np.unique(codes[known]))
