import numpy as np
import pandas as pd
import pytest

from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.extremes import real_extremes
from pfm_lightning.ingest.reading import read_training

SCATTERED, ONE_ARM = [1, 6, 11, 12, 18, 23], [4, 13, 22, 31, 36, 45]


@pytest.mark.parametrize(
    ("rows", "change", "real"),
    [
        ([5], lambda y: 4 * y, False),
        (SCATTERED, lambda y: 10 * y, False),
        (SCATTERED, lambda y: -y, False),
        (SCATTERED, lambda y: 0 * y + 999, False),
        (SCATTERED, lambda y: 0 * y + 250, False),
        (SCATTERED, lambda y: 4 * y, True),
        (ONE_ARM, lambda y: 10 * y, True),
        ([2, 6, 10, 22], lambda y: 10 * y, True),
    ],
    ids=["alone", "decimal", "sign", "code", "one value", "recur", "one arm", "one visit"],
)
def test_extremes_are_real_if_they_recur_or_go_with_something(rows, change, real):
    rng, ids = np.random.default_rng(0), np.arange(100).repeat(4)
    values = 70 + 10 * rng.normal(size=100)[ids] + 2 * rng.normal(size=400)
    values[rows] = change(values[rows])
    table = pd.DataFrame({"id": ids, "time": np.tile(range(4), 100), "arm": ids % 2, "y": values})
    panel = read_training(table, DataOptions(subject="id", time="time", covariates=["arm"]))[1]
    suspects = np.isin(np.arange(400), rows)[:, None]
    assert (real_extremes(panel, suspects, panel.values - 70) == (suspects & real)).all()
