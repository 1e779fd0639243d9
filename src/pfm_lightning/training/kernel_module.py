"""Stage two: the latent kernel."""

import copy
import os
from dataclasses import replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor, nn

from pfm_lightning.errors import InputError
from pfm_lightning.model.network import StackedMLP, stack, unstack
from pfm_lightning.model.process.gaussian import StructuredKernel
from pfm_lightning.model.process.likelihood_fit import CorrelationFit, Sample
from pfm_lightning.model.process.network_kernel import NetworkKernel, moment_loss
from pfm_lightning.model.process.start import TOLERANCE
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training import decisions
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.flow_module import FlowMatchingModule
from pfm_lightning.training.kernel_data import STAGE, NuggetSearch, PairBatches, latent_sample
from pfm_lightning.training.stage import Stage


class KernelFittingModule(Stage):
    """Pulls the visits back through a trained flow, and fits their correlation over time.

    Args:
        flow: Stage one, already fitted. Its `kernel` options apply here.
    """

    _name = "kernel"
    network: StackedMLP
    converged: Tensor
    latest: Tensor

    def __init__(self, flow: FlowMatchingModule) -> None:
        super().__init__(flow._settings)
        if not flow._ensembles:
            raise InputError("Fit the FlowMatchingModule first, then make the KernelFittingModule.")
        self._ensembles, self._steps_before = flow._ensembles, flow._step
        self._members: list[tuple[Ensemble, Member]] = [
            (ensemble, member)
            for ensemble in self._ensembles
            for member in ensemble.complete_members
        ]
        self._by_moments = self._settings.kernel.loss == "moment"
        models = [member.model for _, member in self._members]
        # Without a flow, the Gaussian start's own correlation is already the answer.
        done = [
            m.architecture.gaussian_start and not (m.uses_flow or self._by_moments) for m in models
        ]
        self.register_buffer("converged", torch.tensor(done))
        self.register_buffer("latest", torch.zeros(len(done)))
        if self._by_moments:
            networks = [
                copy.deepcopy(cast(NetworkKernel, model.kernel).network) for model in models
            ]
            for (_, member), network in zip(self._members, networks, strict=True):
                network.initialise(member.generator(self._settings.seed, STAGE))
            self.network = stack(networks)
        else:
            self.kernels = nn.ModuleList(model.kernel for model in models)

    def setup(self, stage: str) -> None:
        for _, member in self._members:
            member.move_to(self.trainer.strategy.root_device)
        if self._resume is not None:
            self._restore(self._resume)

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        if not self._by_moments:
            # The likelihood has its own L-BFGS, in float64, which no gradient scaler may touch.
            return None
        return self._adam(self.network.parameters(), self._settings.kernel.learning_rate, 0.0)

    @property
    def _finished(self) -> bool:
        return bool(self.converged.all()) or super()._finished

    @cached_property
    def _batches(self) -> PairBatches:
        return PairBatches(self._members, self._settings.seed, self._team)

    @cached_property
    def _nuggets(self) -> list[NuggetSearch]:
        return [NuggetSearch(*pair, self._team) for pair in self._members]

    @cached_property
    def _samples(self) -> dict[int, Sample]:
        pending = [index for index, done in enumerate(self.converged.tolist()) if not done]
        return {index: latent_sample(*self._members[index], self._team) for index in pending}

    def _losses(self, inputs: Tensor, latent: Tensor) -> Tensor:
        """[E] each network's moment loss on pairs of visits `latent` [E, p, 2, batch]."""
        with self._network_precision():
            outputs = self.network(inputs)
        return moment_loss(latent, outputs.float().view(*latent.shape[:2], -1, *latent.shape[2:]))

    def _train_block(self, steps: int) -> Tensor:
        if not self._by_moments:
            return torch.stack(
                [self._likelihood_round(i, steps) for i in range(len(self._members))]
            )
        losses: list[Tensor] = []
        for first, shape in self._draws(steps):
            losses += self._descend(
                zip(*self._batches.draw(first, shape), strict=True), self._losses
            )
        return torch.stack(losses).mean(0)

    def _likelihood_round(self, index: int, steps: int) -> Tensor:
        """One round of L-BFGS for a member; returns its negative log-likelihood a record."""
        if self.converged[index]:
            return self.latest[index]
        member, sample = self._members[index][1], self._samples[index]
        fit = CorrelationFit(cast(StructuredKernel, member.model.kernel), sample, member.variances)
        value, gain = fit.round(steps, adapt_priors=self._step > 0)
        fit.allow_for_overfitting()
        member.variances = fit.variances
        self.converged[index] = gain < TOLERANCE * sample.records * sample.values.shape[1]
        self.latest[index] = -value / sample.records
        return self.latest[index]

    def _after_block(self) -> None:
        if self._by_moments:
            for index, (_, member) in enumerate(self._members):
                kernel = cast(NetworkKernel, member.model.kernel)
                unstack(
                    list(self.network.parameters()), index * len(kernel.network), kernel.network
                )
                self._nuggets[index](kernel)

    def _current(self, member: Member) -> Fitted:
        fitted = replace(member.fitted, model=copy.deepcopy(member.model))
        fitted.model.copula |= fitted.model.uses_flow or self._by_moments
        return fitted

    def on_train_end(self) -> None:
        for ensemble in self._ensembles:
            decisions.choose_joint_form(ensemble, self._team)
            decisions.calibrate(ensemble, self._team)
            steps = decisions.choose_solver_steps(ensemble)
            for member in ensemble.complete_members:
                member.model.architecture = replace(member.model.architecture, solver_steps=steps)

    def teardown(self, stage: str) -> None:
        # Lightning has moved this module, and the kernels with it, back to the CPU.
        for _, member in self._members:
            member.move_to(torch.device("cpu"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the finished model, for `PanelFlow.load`."""
        ensemble = self._ensembles[0]
        ensemble.export(ensemble.final).save(folder)
