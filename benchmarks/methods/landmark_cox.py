"""One Cox model on the last values, stacked over landmarks."""

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from benchmarks.harness.event_cohorts import EventCohort

LANDMARKS, LAST_CENTILE = 8, 0.7


class StackedCox:
    """Time counts from the landmark, which is a covariate too."""

    def __init__(self, cohort: EventCohort, table: pd.DataFrame) -> None:
        self._cohort, self._fill = cohort, table[list(cohort.features)].median()
        self._levels = {name: table[name].iloc[0] for name in cohort.covariates}
        self._scale = table.groupby("id")["end"].first().quantile(LAST_CENTILE)
        landmarks = np.linspace(0, self._scale, LANDMARKS)
        parts = [self._at(table[table["end"] > landmark], landmark) for landmark in landmarks]
        design, last = (pd.concat(each) for each in zip(*parts, strict=True))
        self._centre = design.mean()
        durations, design = last["end"] - self._scale * design["landmark"], design - self._centre
        self._slopes = PHReg(durations, design, last["event"] > 0, ties="efron").fit().params
        order = np.argsort(durations.to_numpy())
        later = np.exp(design.to_numpy() @ self._slopes)[order][::-1].cumsum()[::-1]
        self._durations = durations.to_numpy()[order]
        self._baseline = np.append(0, ((last["event"].to_numpy() > 0)[order] / later).cumsum())

    def _at(self, table: pd.DataFrame, landmark: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        last = table[table["time"] <= landmark].sort_values("time").groupby("id").last()
        design = last[list(self._cohort.features)].fillna(self._fill)
        design[list(self._cohort.logged)] = np.log(design[list(self._cohort.logged)])
        for name, level in self._levels.items():
            design[name] = 1.0 * (last[name] == level) if isinstance(level, str) else last[name]
        return design.assign(landmark=landmark / self._scale), last

    def risks(self, table: pd.DataFrame, landmark: float, horizon: float) -> pd.Series:
        design = self._at(table, landmark)[0] - self._centre
        baseline = self._baseline[np.searchsorted(self._durations, horizon - landmark, "right")]
        return -np.expm1(-baseline * np.exp(design @ self._slopes))
