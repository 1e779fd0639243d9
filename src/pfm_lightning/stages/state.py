"""A stage's models and networks, and how they are stored."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit, Outline, architecture
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.forecast.model.network import ROLE
from pfm_lightning.legacy import unfinished
from pfm_lightning.model.own_network import check_own, describe_own, matched
from pfm_lightning.recipes import new_fit
from pfm_lightning.tensor_trees import as_tensor, from_tensor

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
            "cohorts": [fit.outline.to_json() for fit in self.fits],
            "networks": describe_own(self.fits[0].final.model),
            "steps_before": self.steps_before,
            "decisions": [fit.decisions for fit in self.fits],
        }
        state = {"description": as_tensor(description), "step": torch.tensor(self.step)}
        for index, fit in enumerate(self.fits):
            state |= prefixed(f"fit{index}", fit.snapshot())
        return state | prefixed("progress", self._progress())

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: own for name, own in self._besides_weights().items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The networks' sizes follow the table, so they are made here if they are not yet."""
        ours = tuple(prefix + name for name in _BESIDES_WEIGHTS)
        own = {k[len(prefix) :]: state.pop(k).clone() for k in list(state) if k.startswith(ours)}
        if "step" in own:
            described = from_tensor(own["description"]) if "description" in own else None
            self._open(described, lambda index: section(f"fit{index}", own))
            self.step, self._cache = int(own["step"]), {}
            for index, fit in enumerate(self.fits):
                fit.restore(section(f"fit{index}", own))
                fit.decisions = described["decisions"][index] if described else None
            self._restore_progress(section("progress", own))
        elif self.fits:
            missing_keys = rest[2]
            missing_keys.append(f"{prefix}step")
        super()._load_from_state_dict(state, prefix, *rest)

    def _open(self, described: dict[str, Any] | None, stored: Callable[[int], State]) -> None:
        """Have the models that were `stored`, or refuse them if these are other data."""
        sources: Iterable[Cohort | Outline] = [
            fit.source if fit.has_data else fit.outline for fit in self.fits
        ]
        if described:
            outlines = [Outline.from_json(text) for text in described["cohorts"]]
            if self.fits and [f.outline.digest for f in self.fits] != [o.digest for o in outlines]:
                raise InputError("The checkpoint is of another table, or of another split of it.")
            # The network of forecasts belongs to its stage, and not yet to the models.
            given = self.settings.networks
            own = matched(described["networks"], {k: v for k, v in given.items() if k != ROLE})
            self.settings = replace(self.settings, networks={**given, **own})
            sources, self.steps_before = sources or outlines, described["steps_before"]
        elif not self.fits:
            raise InputError(
                "This checkpoint does not describe its table, so it cannot be opened alone. Give "
                "it as ckpt_path to trainer.fit, with the module and the data that wrote it."
            )
        shapes = [architecture(s.schema, self.settings, stored(k)) for k, s in enumerate(sources)]
        if shapes != [fit.shape for fit in self.fits]:
            self.begin([new_fit(s, self.settings, stored(k)) for k, s in enumerate(sources)])
        if described:
            final = section("model-1", stored(0))
            check_own(self.fits[0].final.model, described["networks"], final)

    def refresh(self, checkpoint: dict[str, Any]) -> None:
        """Put the models into a Lightning checkpoint, whose weights may be a callback's copy."""
        ours = tuple(f"stage.{name}" for name in _BESIDES_WEIGHTS)
        weights = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith(ours)}
        checkpoint["state_dict"] = weights | prefixed("stage", self._besides_weights())

    def upgrade(self, checkpoint: dict[str, Any]) -> None:
        """Rewrite a Lightning checkpoint of formats 1 to 3. Any other stays as it is."""
        if (stored := unfinished.snapshot_in(checkpoint)) is not None:
            described = unfinished.description_in(checkpoint)
            self._open(described, lambda _: stored)
            state = unfinished.stage_state(stored, self.fits, self.name)
            state |= {"description": as_tensor(described)} if described else {}
            unfinished.replace_state(checkpoint, prefixed("stage", state))
