"""The models that one fit trains side by side.

The final model sees every subject. Each of the others leaves out one fold, and together they say
when to stop the flow and how far to trust class probabilities. The one that leaves out the
validation subjects, the twin, gives the validation metrics.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.config.settings import Settings
from pfm_lightning.model.panel_model import Architecture, PanelModel
from pfm_lightning.model.process import start
from pfm_lightning.model.process.context import class_contrasts
from pfm_lightning.model.process.likelihood_fit import STEPS_A_ROUND, ProcessFit
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.cohort import Cohort
from pfm_lightning.training.team import Team, seeded
from pfm_lightning.training.visits import MOST_PIECES, cut, likelihood_sample

_MOST_FOR_QUANTILES = 20_000
_FINAL = -1


def architecture(cohort: Cohort, settings: Settings) -> Architecture:
    """The shape that `settings` give a model of `cohort`."""
    flow, kernel, features = settings.flow, settings.kernel, len(cohort.schema.features)
    structured = kernel.loss == "likelihood"
    return Architecture(
        features=features,
        covariates=cohort.schema.covariate_width,
        classes=max(len(cohort.schema.classes), 1),
        process_rank=kernel.rank if structured and kernel.rank else min(features + 4, 16),
        gaussian_start=settings.gaussian.start,
        share_classes=flow.share_classes,
        path=flow.path,
        activation=flow.activation,
        flow_width=flow.width,
        flow_depth=flow.depth,
        solver_steps=flow.solver_steps,
        kernel="structured" if structured else "network",
        kernel_rank=kernel.rank or features,
        kernel_width=kernel.width,
        kernel_depth=kernel.depth,
    )


@dataclass
class Member:
    """A model, and the subjects that it trains on and that it is scored on."""

    fitted: Fitted
    fold: int
    train: Ints
    held_out: Ints
    variances: dict[str, Tensor] = field(default_factory=dict)

    @property
    def model(self) -> PanelModel:
        return self.fitted.model

    def move_to(self, device: torch.device) -> None:
        """Put the model and its priors on `device`."""
        self.model.to(device)
        self.variances = {name: value.to(device) for name, value in self.variances.items()}

    def subjects_of(self, labels: Ints, network: int) -> Ints:
        """The training subjects of one of a stage's networks."""
        shared = self.model.architecture.share_classes
        return self.train if shared else self.train[labels[self.train] == network]

    def generator(self, seed: int, *key: int) -> torch.Generator:
        """Random numbers that do not depend on what else is trained beside this member."""
        return seeded(seed, self.fold - _FINAL, *key)


class Ensemble:
    """The members for one cohort; the final model comes first."""

    def __init__(self, cohort: Cohort, settings: Settings, device: torch.device) -> None:
        self.cohort, self.settings = cohort, settings
        shape = architecture(cohort, settings)
        # Only class probabilities need folds whose Gaussian process has not seen them either.
        self.calibrates = shape.classes > 1 and shape.gaussian_start
        scored = self.calibrates or (settings.flow.patience > 0 and settings.flow.max_steps > 0)
        folds = [fold for fold in np.unique(cohort.folds).tolist() if scored or fold == 0]
        self.members = [
            Member(
                Fitted(cohort.schema, PanelModel(shape).to(device)),
                fold,
                np.flatnonzero(cohort.folds != fold),
                np.flatnonzero(cohort.folds == fold),
            )
            for fold in (_FINAL, *folds)
        ]
        self.final = self.members[0]
        self.twin = self.members[1] if 0 in folds else None
        # How the fit went, for the saved model and the report.
        self.findings: dict[str, float] = {}

    @property
    def complete_members(self) -> list[Member]:
        """The members that go through stage two."""
        return [self.final] if self.twin is None else [self.final, self.twin]

    def has_own_process(self, member: Member) -> bool:
        """Whether the member's Gaussian process differs from the final model's."""
        # In a large cohort, having seen a subject makes no difference to its class scores.
        for_calibration = self.calibrates and len(self.cohort.panel) <= MOST_PIECES
        return self.settings.gaussian.start and (member is self.twin or for_calibration)

    def fit_processes(self, team: Team) -> None:
        """Fit the warps and Gaussian processes. The twin goes first, to stay held out."""
        first = self.twin if self.twin and self.has_own_process(self.twin) else self.final
        self._adapt(first)
        steps = self.settings.gaussian.max_steps
        self._fit_process(first, None, steps, team)
        if first is not self.final:
            self._fit_process(self.final, first, steps, team)
        for member in self.members[1:]:
            if member is not first:
                own = self.has_own_process(member)
                self._fit_process(member, self.final, min(steps, STEPS_A_ROUND) * own, team)

    @torch.no_grad()
    def _adapt(self, member: Member) -> None:
        """Fix the knots, the time basis and the class codes, which all members have in common."""
        panel, fitted, model = self.cohort.panel, member.fitted, member.model
        uniform = np.random.default_rng(self.settings.seed).random(panel.values.shape)
        unbounded = fitted.unbound(panel.values, uniform)[0]
        thinned = np.full((min(len(unbounded), _MOST_FOR_QUANTILES), unbounded.shape[1]), np.nan)
        for target, column in zip(thinned.T, unbounded.T, strict=True):
            kept = _thin(column[~np.isnan(column)])
            target[: len(kept)] = kept
        model.warp.adapt(fitted.tensor(thinned))
        model.process.kernel.basis.adapt(fitted.tensor(_thin(panel.times)))
        model.frequencies.copy_(fitted.tensor(np.bincount(panel.labels) / len(panel)))
        model.contrasts.copy_(class_contrasts(model.frequencies))

    def _fit_process(self, member: Member, origin: Member | None, steps: int, team: Team) -> None:
        model, seed = member.model, self.settings.seed
        if origin is not None:
            model.load_state_dict(origin.model.state_dict())
            member.variances = dict(origin.variances)
            if not steps:
                return
        pieces = cut(self.cohort.panel, member.train, seed)
        uniform = np.random.default_rng(seed).random(pieces.values.shape)
        values = member.fitted.tensor(member.fitted.unbound(pieces.values, uniform)[0])
        sample = likelihood_sample(member.fitted, pieces, values, team)
        if origin is None:
            start.initialise(model.warp, model.process, sample)
        warp = self.settings.gaussian.warp
        fit = ProcessFit(model.warp, model.process, sample, member.variances, warp)
        start.converge(fit, steps, cold=origin is None)
        member.variances = fit.variances
        model.adopt_process()

    def snapshot(self) -> dict[str, Tensor]:
        """Everything learned so far."""
        state = {
            f"finding.{k}": torch.tensor(v, dtype=torch.float64) for k, v in self.findings.items()
        }
        for member in self.members:
            state |= prefixed(f"model{member.fold}", member.model.state_dict())
            state |= prefixed(f"prior{member.fold}", member.variances)
        return {name: tensor.clone() for name, tensor in state.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """The inverse of `snapshot`."""
        self.findings = {name: float(value) for name, value in section("finding", state).items()}
        for member in self.members:
            member.model.load_state_dict(section(f"model{member.fold}", state))
            member.variances = section(f"prior{member.fold}", state)
            member.move_to(member.model.device)

    def export(self, member: Member) -> Fitted:
        """The member as a model of its own, with a record of how it was made."""
        record: dict[str, Any] = {
            "preset": self.settings.preset,
            "seed": self.settings.seed,
            "subjects": len(member.train),
            "visits": int(self.cohort.panel.counts[member.train].sum()),
        } | dict(sorted(self.findings.items()))
        model = copy.deepcopy(member.model).requires_grad_(False)
        return replace(member.fitted, model=model, record=record)


def _thin(values: np.ndarray) -> np.ndarray:
    """Evenly spaced order statistics of `values`."""
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_FOR_QUANTILES))
    return np.sort(values)[places.round().astype(int)]


def prefixed(prefix: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """`state` as one section of a larger one."""
    return {f"{prefix}.{name}": tensor for name, tensor in state.items()}


def section(prefix: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}
