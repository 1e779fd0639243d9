"""Public cohorts whose follow-up ends in an event."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import ranked, read_file


class EventCohort(NamedTuple):
    """`windows` are landmarks and horizons, and the peer takes the features `logged`."""

    file: str
    time: str
    end: str
    event: str
    features: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    windows: tuple[tuple[float, float], ...] = ()
    logged: tuple[str, ...] = ()

    def load(self, folder: Path) -> pd.DataFrame:
        """With the columns `id`, `time`, `end` and `event`, and subjects ranked from 0."""
        names = {"subject": "id", self.time: "time", self.end: "end", self.event: "event"}
        table = read_file(folder / self.file)
        if "log_bili" in self.features:
            table["log_bili"] = np.log(table["bili"])
        return ranked(table[[*names, *self.features, *self.covariates]].rename(columns=names))

    @property
    def roles(self) -> dict[str, Any]:
        columns = {"features": list(self.features), "covariates": list(self.covariates)}
        return {"subject": "id", "time": "time", "event_time": "end", "event": "event"} | columns


YEAR = 365.25
EVENT_COHORTS = {
    "pbcseq": EventCohort(
        "pbcseq.csv",
        "day",
        "futime",
        "status",
        ("bili", "albumin", "protime", "ascites"),
        ("age", "sex", "trt"),
        ((2 * YEAR, 5 * YEAR), (5 * YEAR, 8 * YEAR)),
        ("bili", "protime"),
    ),
    "aids": EventCohort(
        "aids.csv", "obstime", "Time", "death", ("CD4",), ("drug", "prevOI"), ((2, 12), (6, 16))
    ),
    "pbcseq, log bilirubin": EventCohort("pbcseq.csv", "day", "futime", "status", ("log_bili",)),
    "epileptic": EventCohort(
        "epileptic.csv", "time", "with.time", "with.status2", ("dose",), ("treat",)
    ),
}
