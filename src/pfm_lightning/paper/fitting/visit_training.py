"""Training examples and held-out scores for flows that move single visits."""

from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fit.networks.batches import VisitTable
from pfm_lightning.fit.networks.flow_training import FlowTraining
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.model.shape.transport import Transport
from pfm_lightning.paper.fitting.mapped_visits import map_visits
from pfm_lightning.paper.model.visit_map import VisitMap
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.tasks.batches import by_class

# Fillings of the empty cells and intervals that the flow trains on.
_VERSIONS = 4
_MOST_SCORED_VISITS = 10_000
# Keeps one outlying visit from deciding when to stop.
_LARGEST_GAIN = 10.0
_SCORING_SOLVER_STEPS = 4


def flow_rows(
    member: FoldModel, panel: Panel, versions: int, seed: int, group: ProcessGroup
) -> Tensor:
    """[N, versions, p + k] what the flow is to reach at each visit, then its conditions."""

    def row(visit_map: VisitMap, warped: Tensor) -> Tensor:
        conditions = visit_map.conditions()[:, None].expand(-1, warped.shape[1], -1)
        return torch.cat([visit_map.flow_targets(warped), conditions], dim=-1)

    width = cast(VisitModel, member.model).inputs - 1
    return map_visits(member.fitted, panel, row, (versions, width), seed, group).float()


class VisitTraining(FlowTraining):
    """One network for each model, or for each of its classes, that moves whole visits."""

    def __init__(self, fit: CohortFit, first_network: int) -> None:
        super().__init__(fit, first_network)
        self.dimensions = fit.shape.features

    def prepare(self, group: ProcessGroup, step: int) -> None:
        fit, panel = self.fit, self.fit.cohort.targets
        uncertain = np.isnan(panel.values) | fit.final.fitted.observation.sampled(panel.values)
        versions, self._group = _VERSIONS if uncertain.any() else 1, group
        self._tables: list[VisitTable] = []
        for member in fit.members:
            if member is fit.final or fit.settings.gaussian.start:
                rows = flow_rows(member, panel, versions, fit.settings.seed, group)
                values, conditions = rows.tensor_split([self.dimensions], 2)
                table = VisitTable.of(fit.outline.schema, panel, values, conditions[:, 0])
            else:
                table = self._tables[0]
            self._tables += [table] * fit.shape.copies
        vars(self).pop("_gain", None)

    @cached_property
    def _gain(self) -> "HeldOutGain":
        return HeldOutGain(self.fit, self.first_network, self._group)

    def tables(self, step: int) -> list[VisitTable]:
        return self._tables

    def install(self, trained: NetworkStack, step: int) -> None:
        self._install(trained, step)

    def review(self, trained: NetworkStack, step: int) -> float | None:
        if not self.patience.steps:
            return None
        gain, error = self._gain(trained)
        # The Gaussian has seen most of these subjects, so merely beating it is evidence.
        if self.patience.note(step, gain):
            self.fit.findings |= {"flow_gain": gain, "flow_gain_error": error}
            self._install(trained, step)
        return gain


class HeldOutGain:
    """How much a flow adds to the log-density of a visit of the subjects that it left out."""

    def __init__(self, fit: CohortFit, first_network: int, group: ProcessGroup) -> None:
        self.shape, self.group = fit.shape, group
        self.parts: list[tuple[int, Tensor, Tensor]] = []
        self.device, seed = fit.final.model.device, fit.settings.seed
        for index, member in enumerate(fit.members):
            panel = fit.cohort.panel.select(fit.held_out(member))
            if not len(panel):
                continue
            luck = np.random.default_rng(seed).random(len(panel.times))
            panel = panel.keep_visits(luck < _MOST_SCORED_VISITS / len(luck))
            scored = np.flatnonzero(panel.counts)
            panel = panel.select(scored[group.share(len(scored))])
            for network, subjects in by_class(panel.labels, self.shape.copies):
                part = panel.select(subjects)
                rows = flow_rows(member, part, 1, seed, ProcessGroup())[:, 0]
                copy = first_network + index * self.shape.copies + network
                self.parts.append((copy, rows, member.fitted.tensor(part.counts)))

    def __call__(self, network: NetworkStack) -> tuple[float, float]:
        """The mean over subjects, in nats a visit, and its standard error."""
        features, steps = self.shape.features, min(self.shape.solver_steps, _SCORING_SOLVER_STEPS)
        sums = torch.zeros(3, dtype=torch.float64, device=self.device)
        for copy, rows, counts in self.parts:
            points, transport = rows[:, :features], Transport(network, copy, self.shape.path, steps)
            latent, log_det = transport.pull_back(points, rows[:, features:])
            gains = standard_log_density(latent) + log_det[:, 0] - standard_log_density(points)
            running = gains.clamp(-_LARGEST_GAIN, _LARGEST_GAIN).double().cumsum(0)
            means = running[counts.cumsum(0) - 1].diff(prepend=running.new_zeros(1)) / counts
            sums += torch.stack([torch.ones_like(means), means, means**2]).sum(1)
        count, total, squares = self.group.total(sums).tolist()
        return total / count, (max(squares - total**2 / count, 0) / (count * (count - 1))) ** 0.5
