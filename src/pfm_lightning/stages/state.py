"""A stage's models and networks, and how they are stored."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.state import State, prefixed, section
from pfm_lightning.forecast.model.network import ROLE
from pfm_lightning.model.own_network import check_own, describe_own, matched
from pfm_lightning.recipes import begun_fit, new_fit, state_of
from pfm_lightning.storage.checkpoints import as_tensor, from_tensor

_BESIDES_WEIGHTS = "description", "step", "fit", "progress."


class StageState(nn.Module):
    """Its parameters are its networks'. Its `state_dict` also has the models that they go into.

    Attributes:
        name: Its section of the config.
        fits: The models of each cohort.
        step: Optimiser steps so far, after `steps_before` in the earlier stages.
    """

    name: str

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.fits: list[CohortFit] = []
        self.step = self.steps_before = 0
        # What follows from the models and the data, and is found again after either changes.
        self._cache: dict[str, Any] = {}

    def begin(self, fits: Sequence[CohortFit]) -> None:
        """Make the networks for these models."""
        self.fits, self._cache = list(fits), {}
        self._build()

    def attach(self, cohorts: Sequence[Cohort]) -> None:
        """Take the data. Models that were begun on others refuse them."""
        if not self.fits:
            self.begin([new_fit(cohort, self.settings) for cohort in cohorts])
        for fit, cohort in zip(self.fits, cohorts, strict=True):
            fit.attach(cohort)

    def _build(self) -> None:
        raise NotImplementedError

    def _progress(self) -> State:
        """What is needed to go on, besides the networks and the models."""
        return {}

    def _restore_progress(self, state: State) -> None:
        pass

    def _besides_weights(self) -> State:
        """The entries of its `state_dict` that are no parameter or buffer."""
        if not self.fits:
            return {}
        description = {
            "networks": describe_own(self.fits[0].final.model),
            "steps_before": self.steps_before,
            "decisions": [fit.decisions for fit in self.fits],
        }
        state = {"description": as_tensor(description), "step": torch.tensor(self.step)}
        for index, fit in enumerate(self.fits):
            state |= prefixed(f"fit{index}", state_of(fit))
        return state | prefixed("progress", self._progress())

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + k: v for k, v in self._besides_weights().items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The networks' sizes follow the table, so they are made here if they are not yet."""
        ours = tuple(prefix + name for name in _BESIDES_WEIGHTS)
        keys = [key for key in state if key.startswith(ours)]
        if stored := {key.removeprefix(prefix): state.pop(key).clone() for key in keys}:
            self._restore(stored)
        elif self.fits:
            missing_keys = rest[2]
            missing_keys.append(f"{prefix}step")
        super()._load_from_state_dict(state, prefix, *rest)

    def _restore(self, stored: State) -> None:
        """The inverse of `_besides_weights`. The models of other data are refused."""
        described = from_tensor(stored["description"]) if "description" in stored else {}
        if described:
            # The network of forecasts belongs to its stage, and not yet to the models.
            given = self.settings.networks
            found = matched(described["networks"], {k: v for k, v in given.items() if k != ROLE})
            self.settings = replace(self.settings, networks={**given, **found})
            self.steps_before = described["steps_before"]
        decisions = described.get("decisions") or [None] * max(len(self.fits), 1)
        states = [section(f"fit{index}", stored) for index in range(len(decisions))]
        cohorts = {index: fit.source for index, fit in enumerate(self.fits) if fit.has_data}
        fits = [begun_fit(state, self.settings, cohorts.get(k)) for k, state in enumerate(states)]
        if self.fits and [f.outline.digest for f in self.fits] != [f.outline.digest for f in fits]:
            raise InputError("The checkpoint is of another table, or of another split of it.")
        if [fit.shape for fit in fits] != [fit.shape for fit in self.fits]:
            self.begin(fits)
        if described:
            check_own(
                self.fits[0].final.model, described["networks"], section("model-1", states[0])
            )
        for fit, state, decided in zip(self.fits, states, decisions, strict=True):
            fit.restore(state)
            fit.decisions = decided
        self.step, self._cache = int(stored["step"]), {}
        self._restore_progress(section("progress", stored))

    def refresh(self, checkpoint: dict[str, Any]) -> None:
        """Put the models into a Lightning checkpoint, whose weights may be a callback's copy."""
        ours = tuple(f"stage.{name}" for name in _BESIDES_WEIGHTS)
        weights = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith(ours)}
        checkpoint["state_dict"] = weights | prefixed("stage", self._besides_weights())
