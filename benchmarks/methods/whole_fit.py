"""A script that times a default fit with its checks. It uses only what every release has.

Its arguments are a CSV file with the columns id and time, and `fit`'s further arguments as JSON.
"""

import json
import statistics
import sys
import time
import warnings

import pandas as pd

from pfm_lightning import PanelFlow

_REPEATS = 3


def main(path: str, roles: str) -> None:
    warnings.simplefilter("ignore")
    table, seconds = pd.read_csv(path), []
    for _ in range(_REPEATS):
        started = time.process_time()
        PanelFlow().fit(table, "id", "time", **json.loads(roles))
        seconds.append(time.process_time() - started)
    # Only the first pays for imports.
    print(json.dumps({"fit": statistics.median(seconds)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
