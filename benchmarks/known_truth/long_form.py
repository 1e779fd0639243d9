"""From arrays of visits to the tables that methods are given."""

import numpy as np
import pandas as pd


def long_table(times: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """Columns id, time, x1, x2…, from [subjects, visits] and [subjects, visits, features]."""
    subjects, visits, features = values.shape
    columns = {f"x{f + 1}": values[..., f].ravel() for f in range(features)}
    return pd.DataFrame({"id": np.arange(subjects).repeat(visits), "time": times.ravel()} | columns)
