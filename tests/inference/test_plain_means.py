"""On complete planned visits, with any values at all, `mean` is the plain mean or the fit stops."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfm_lightning import InputError
from tests.inference.trials import WEEKS, fit, said, trial

SUBJECTS = 30
SHAPES = {
    "normal": lambda t, z: 70 + 5 * z,
    "skewed": lambda t, z: np.exp(1.5 * z),
    "counts": lambda t, z: np.floor(np.exp(1 + z)),
    "yes/no": lambda t, z: 1.0 * (z > 0.5),
    "scale": lambda t, z: (3 + z).round().clip(1, 5),
    "zeros": lambda t, z: np.exp(z) * (z > 0),
    "change": lambda t, z: z * t.week,
    "stable": lambda t, z: (100 + 15 * t.age).round(1) * 0.75 ** (t.week > 4 * (t.id % 7)),
}
ROWS = st.lists(st.integers(0, SUBJECTS * len(WEEKS) - 1), min_size=1, max_size=12, unique=True)
VALUES = st.sampled_from([0.0, -1.0, 9.0, 180.0, 999.0, -999.0]) | st.floats(-1e9, 1e9)


@pytest.mark.slow
@settings(max_examples=15)
@given(
    shape=st.sampled_from(list(SHAPES)),
    seed=st.integers(0, 9),
    written=st.lists(
        st.tuples(ROWS, VALUES) | st.tuples(ROWS.map(lambda r: r[:1]), VALUES), max_size=3
    ),
    declared=st.booleans(),
    copies=st.integers(1, 2),
)
def test_the_mean_is_the_plain_mean_or_the_fit_stops(shape, seed, written, declared, copies):
    table = trial(SHAPES[shape], SUBJECTS, seed)
    for rows, value in written:
        table.loc[rows, "y"] = value
    table = table.loc[table.index.repeat(copies)].reset_index(drop=True)
    try:
        model = said(lambda: fit(table, (), domains={"y": {}} if declared else {}))[0]
    except InputError as error:
        assert "A far value that repeats" in str(error) and not declared
        return
    found, visits = said(lambda: model.mean(WEEKS))[0], table.groupby("week").y
    plain = visits.mean().to_numpy()
    assert found.estimate.to_numpy() == pytest.approx(plain, abs=1e-9 * table.y.abs().max())
