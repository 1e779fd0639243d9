"""Forecasts past the fitted times, by whichever release is on the path.

Arguments: a CSV file of the visits to fit, one of the later visits, and a preset. It prints JSON.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd

from pfm_lightning import PanelFlow

DRAWS = 400


def scores(model: PanelFlow, earlier: pd.DataFrame, later: pd.DataFrame) -> dict[str, float]:
    """The CRPS, in standard deviations of all values, and the coverage of the 90% bands."""
    at = later[["id", "time"]]
    drawn = at.merge(model.complete(earlier, at, draws=DRAWS, seed=0), how="left")
    draws, truth = drawn["y"].to_numpy(float).reshape(len(at), DRAWS, 1), later[["y"]].to_numpy()
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1, method="weibull")
    # Releases keep their own CRPS in different modules.
    weights = (2 * np.arange(DRAWS) - DRAWS + 1) / (DRAWS * (DRAWS - 1))
    errors = np.abs(draws - truth[:, None]).mean(1) - weights @ np.sort(draws, axis=1)
    return {
        "crps": float(errors.mean() / pd.concat([earlier, later])["y"].std()),
        "coverage": float(((lower <= truth) & (truth <= upper)).mean()),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    earlier, later = map(pd.read_csv, sys.argv[1:3])
    groups = [*earlier.columns.intersection(["group"])]
    model = PanelFlow(sys.argv[3]).fit(earlier, "id", "time", ["y"], covariates=groups)
    print(json.dumps(scores(model, earlier, later)))
