"""A script that times a fit and its tasks. It uses only what every release has.

Its arguments are a CSV file with the columns id, time and label, and the tasks.
"""

import json
import sys
import time
import warnings

import pandas as pd

from pfm_lightning import PanelFlow


def main(path: str, *tasks: str) -> None:
    warnings.simplefilter("ignore")
    table = pd.read_csv(path)
    model, plain, times = PanelFlow(), table.drop(columns="label"), table["time"]
    middle, grid = [times.median()], times.quantile([k / 9 for k in range(10)]).tolist()
    calls = {
        "fit": lambda: model.fit(table, "id", "time", label="label"),
        "bands": lambda: model.bands(plain, middle, seed=0),
        "log_density": lambda: model.log_density(plain),
        "log_likelihood": lambda: model.log_likelihood(plain),
        "predict_proba": lambda: model.predict_proba(plain),
        "complete": lambda: model.complete(plain, middle, draws=20, seed=0),
        "sample": lambda: model.sample(5000, grid, seed=0),
        "scores": lambda: model.scores(plain),
    }
    seconds = {}
    for task in tasks:
        started = time.process_time()
        calls[task]()
        seconds[task] = time.process_time() - started
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
