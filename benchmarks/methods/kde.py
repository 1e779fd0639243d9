"""Kernel density estimation on curves reconstructed by FPCA."""

import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde

from benchmarks.methods.fpca import MultivariateFPCA


class ReconstructionKDE:
    """At each time, a Gaussian kernel shaped by the curves' covariance, with Scott's bandwidth."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._fpca = MultivariateFPCA(table)
        self._scores = self._fpca.scores(table)

    def log_density(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        distinct = np.unique(times)
        curves = self._fpca.curves(self._scores, distinct)
        result = np.empty(len(times))
        for position, time in enumerate(distinct):
            rows = times == time
            result[rows] = gaussian_kde(curves[:, position].T).logpdf(values[rows].T)
        return result
