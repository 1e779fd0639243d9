"""Covariates that change over time. A value holds until the next one is given.

They travel as [N, v] floats, like static ones: the number, or the position of its level.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.covariates import Covariate, NumericCovariate, encode_covariates


def carried_forward(values: Floats, owners: Ints, times: Floats) -> Floats:
    """`values` [N, v] of rows in any order, with each gap filled from the subject's past."""
    filled = np.empty_like(values)
    for target, column in zip(filled.T, values.T, strict=True):
        # At one time, the rows with a value come first.
        order = np.lexsort((column, times, owners))
        target[order] = pd.Series(column[order]).groupby(owners[order]).ffill()
    return filled


def usual_start(covariate: Covariate, firsts: Floats) -> float:
    """The middle, or the commonest level, of the subjects' first values."""
    known = firsts[~np.isnan(firsts)]
    if isinstance(covariate, NumericCovariate):
        return float(np.quantile(known, 0.5, method="lower"))
    return float(np.bincount(known.astype(np.int64)).argmax())


def encode_plan(
    covariates: Sequence[Covariate], starts: Sequence[float], plan: Floats | None, visits: int
) -> Floats:
    """[visits, c]. What is not planned is at its usual start, unless it can be empty."""
    columns = [np.full(visits, start) for start in starts]
    if plan is not None:
        columns = [
            own if covariate.gaps else np.where(np.isnan(own), start, own)
            for covariate, start, own in zip(covariates, starts, plan.T, strict=True)
        ]
    return encode_covariates(covariates, columns, visits)
