"""The column of the subjects' weights."""

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.weights import Weighting
from pfm_lightning.ingest.rows import Rows
from pfm_lightning.io.numbers import read_numbers

_ONE_WEIGHT = "A weight is fixed for a subject. Of a survey's, take the longitudinal one."


def read_weights(rows: Rows, name: str, complete: bool = True) -> Floats:
    """[n] as they are written. Unless they must be `complete`, NaN where a subject has none."""
    column = rows.table.column(name, "data.weight")
    if (negative := (cells := read_numbers(column)) < 0).any():
        raise column.error(negative.argmax(), "is a negative weight. Give weights of 0 or more.")
    weights = rows.per_subject(column, cells, _ONE_WEIGHT)
    if complete and (lacking := np.isnan(weights[rows.owners])).any():
        raise column.error(
            lacking.argmax(), "leaves a subject without a weight. Fill it in; 0 leaves it out."
        )
    return weights


def later_weights(rows: Rows, weighting: Weighting | None) -> Floats | None:
    """[n] as `Panel.weights` has them. A prediction needs none, so a table may lack them."""
    if weighting is None or not rows.table.has(weighting.column):
        return None
    weights = read_weights(rows, weighting.column, complete=False)
    return weights / weighting.mean if weights.sum() > 0 else None
