import tracemalloc

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError


@pytest.fixture(scope="module")
def fitted(simulate, fit_briefly):
    table = simulate(20, features=1).assign(age=lambda own: own.id)
    return fit_briefly(table, covariates=["age"], **{"flow.max_steps": 0}), table


def copies(table, count):
    return pd.concat([table.assign(id=table.id + 20 * k) for k in range(count)])


@pytest.mark.parametrize(
    "ask",
    [
        lambda model, table: model.sample(40_000_000, [0.5]),
        lambda model, table: model.sample(40_000, np.linspace(0, 1, 1000)),
        lambda model, table: model.sample(10_000_000, follow_up=True),
        lambda model, table: model.sample(40_000_000, table[["id", "time"]].groupby("id").head(1)),
        lambda model, table: model.complete(copies(table, 20), np.linspace(0, 1, 10_000)),
        lambda model, table: model.bands(copies(table, 100), np.linspace(0, 1, 20_000)),
    ],
)
def test_a_request_past_the_limit_is_refused_before_it_takes_memory(fitted, ask):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="the limit is"):
            ask(*fitted)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
