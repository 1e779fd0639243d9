"""The presets and ablations of `PanelFlow`, with answers as arrays like the rivals'."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness.cohorts import feature_names
from benchmarks.harness.settings import Settings
from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.checks.calibration import FAULTLESS
from pfm_lightning.checks.summary import band_warnings

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    # The paper's recipe trains for a fixed number of steps, so it has no use for validation.
    "paper": {"preset": "paper", "data": {"validation_fraction": 0}},
    "forecast": {"preset": "forecast"},
    "no-warp": {"gaussian": {"warp": False}},
    "no-flow": {"flow": {"max_steps": 0}},
    "moment-loss": {"kernel": {"loss": "moment", "max_steps": 5000}},
}
TINY_STEPS = 10


class Fitted:
    """A fitted `PanelFlow`."""

    def __init__(self, model: PanelFlow, features: list[str]) -> None:
        self._model, self._features = model, features

    def log_density(self, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        points = pd.DataFrame(values, columns=self._features).assign(time=times)
        return self._model.log_density(points).to_numpy()

    def curves(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        """Noise-free curves at increasing times, as [count, times, features]."""
        return self._sample(count, times, seed, noise=False)

    def measurements(self, count: int, times: np.ndarray, seed: int) -> np.ndarray:
        """The same with noise."""
        return self._sample(count, times, seed, noise=True)

    def counterparts(self, visits: pd.DataFrame, seed: int) -> pd.DataFrame:
        """A synthetic subject with the id and the times of each one in `visits`."""
        return self._model.sample(times=visits[["id", "time"]], seed=seed)

    @property
    def verdict(self) -> str:
        """What the fit said of its own bands, curves and draws."""
        bands = self._model.metrics["validation"]["bands"]
        return "draws differ" if bands in FAULTLESS and self.flagged else bands

    @property
    def is_checked(self) -> bool:
        return "validation" in self._model.metrics

    @property
    def flagged(self) -> bool:
        """Whether the fit found a fault with its bands, its curves or its draws."""
        metrics = self._model.metrics
        drawn = metrics["fit"].get("synthetic", {}).get("flags")
        return bool(band_warnings(metrics.get("validation", {})) or drawn)

    def _sample(self, count: int, times: np.ndarray, seed: int, noise: bool) -> np.ndarray:
        with warnings.catch_warnings():
            # The times 0 and 1 always lie just outside a sample of uniform visits.
            warnings.simplefilter("ignore", PanelWarning)
            drawn = self._model.sample(count, times=times.tolist(), noise=noise, seed=seed)
        values = drawn.sort_values(["id", "time"])[self._features].to_numpy(float)
        return values.reshape(count, len(times), -1)

    def complete(self, visits: pd.DataFrame, at: pd.DataFrame, draws: int, seed: int) -> np.ndarray:
        """[rows of `at`, draws, features]."""
        at = at[["id", "time"]]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* not for multiple imputation")
            drawn = at.merge(self._model.complete(visits, at, draws=draws, seed=seed), how="left")
        return drawn[self._features].to_numpy(float).reshape(len(at), draws, -1)

    def probabilities(self, visits: pd.DataFrame, method: str) -> np.ndarray:
        """Each subject's probability of class 1, in order of id."""
        table = self._model.predict_proba(visits.drop(columns="label"), method=method)
        return table[1].sort_index().to_numpy()


def configure(variant: str, seed: int, settings: Settings, **options: Any) -> PanelFlow:
    options = VARIANTS[variant] | options
    if settings.tiny:
        for stage in ("flow", "kernel", *["forecast"] * (variant == "forecast")):
            given = options.get(stage, {})
            options[stage] = given | {"max_steps": min(TINY_STEPS, given.get("max_steps", np.inf))}
    return PanelFlow(seed=seed, **options)


def column_roles(table: pd.DataFrame) -> dict[str, Any]:
    label = "label" if "label" in table else None
    return {"subject": "id", "time": "time", "features": feature_names(table), "label": label}


def fit_panel_flows(
    variant: str, tables: Sequence[pd.DataFrame], seed: int, settings: Settings
) -> list[Fitted]:
    """One model a table. Those with the paper's long stages are trained as one stacked network."""
    roles = column_roles(tables[0])
    if variant in ("paper", "moment-loss"):
        models = configure(variant, seed, settings).fit_many(list(tables), **roles)
    else:
        models = [configure(variant, seed, settings).fit(table, **roles) for table in tables]
    return [Fitted(model, roles["features"]) for model in models]
