import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def lines():
    """Makes subjects x1 = t + level + 0.5·√12·(t − ½)·slope + 0.2·noise, all three standard normal.

    The two terms are orthogonal on [0, 1], so the eigenvalues are 1 and 0.25.
    """

    def make(subjects, seed, visits=6):
        random = np.random.default_rng(seed)
        times = np.sort(random.random((subjects, visits)))
        level, slope = random.standard_normal((2, subjects, 1))
        values = times + level + np.sqrt(3) * (times - 0.5) * slope
        values += 0.2 * random.standard_normal(times.shape)
        ids = np.repeat(np.arange(subjects), visits)
        return pd.DataFrame({"id": ids, "time": times.ravel(), "x1": values.ravel()})

    return make
