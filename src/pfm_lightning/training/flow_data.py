"""Training batches and held-out scores for a stack of vector fields."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.model.flow.field import Path, bridge, envelope, field_inputs
from pfm_lightning.model.flow.transport import Transport
from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.panel_model import Frame, standard_log_density
from pfm_lightning.tasks.batches import by_class
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.sampling import VisitSampler, gather
from pfm_lightning.training.team import Team
from pfm_lightning.training.visits import map_visits

STAGE = 1
# Fillings of the empty cells and intervals that the flow trains on.
_VERSIONS = 4
_MOST_SCORED_VISITS = 10_000
# Keeps one outlying visit from deciding when to stop.
_LARGEST_GAIN = 10.0
_SCORING_SOLVER_STEPS = 4


def flow_rows(member: Member, panel: Panel, versions: int, seed: int, team: Team) -> Tensor:
    """[N, versions, p + k] what the flow is to reach at each visit, then its conditions."""

    def row(frame: Frame, warped: Tensor) -> Tensor:
        white, axes = frame.whiten(warped)[0], frame.axes()
        conditions = frame.conditions()[:, None].expand(-1, white.shape[1], -1)
        return torch.cat([white if axes is None else white @ axes.mT, conditions], dim=-1)

    width = member.model.field.weights[0].shape[2] - 1
    return map_visits(member.fitted, panel, row, (versions, width), seed, team).float()


class FlowBatches:
    """Batches for all networks of all members, indexed from one pool of visits."""

    def __init__(self, ensembles: list[Ensemble], path: Path, seed: int, team: Team) -> None:
        self.path, self.seed, self.team = path, seed, team
        self.features = ensembles[0].final.model.architecture.features
        self.streams: list[tuple[Member, int, VisitSampler]] = []
        uncertain = any(
            np.isnan(e.cohort.targets.values).any()
            or e.final.fitted.intervals(e.cohort.targets.values).any()
            for e in ensembles
        )
        pools: list[Tensor] = []
        for ensemble in ensembles:
            panel, common = ensemble.cohort.targets, sum(map(len, pools))
            for member in ensemble.members:
                offset = common
                if member is ensemble.final or ensemble.has_own_process(member):
                    offset = sum(map(len, pools))
                    pools.append(
                        flow_rows(member, panel, _VERSIONS if uncertain else 1, seed, team)
                    )
                for network in range(len(member.model.field)):
                    subjects = member.subjects_of(panel.labels, network)
                    self.streams.append((member, network, VisitSampler(panel, subjects, offset)))
        self.pool = torch.cat(pools)

    def draw(self, step: int, shape: tuple[int, int]) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, output factors and target velocities, each [steps, E, ·, batch]."""
        drawn, versions = [], self.pool.shape[1]
        for member, network, sampler in self.streams:
            generator = member.generator(self.seed, STAGE, network, self.team.rank, step)
            visits = sampler.draw(shape, 1, generator)[..., 0]
            noise = torch.randn((shape[0], self.features, shape[1]), generator=generator)
            u = torch.rand((shape[0], 1, shape[1]), generator=generator)
            if versions > 1:
                visits = visits * versions + torch.randint(versions, shape, generator=generator)
            drawn.append((visits, noise, u))
        parts = zip(*drawn, strict=True)
        visits, noise, u = (torch.stack(part, dim=1).to(self.pool.device) for part in parts)
        rows = gather(self.pool.flatten(0, 1), visits)
        point, velocity = bridge(self.path, noise, rows[:, :, : self.features], u)
        return field_inputs(point, u, rows[:, :, self.features :]), envelope(self.path, u), velocity


class HeldOutGain:
    """How much a flow adds to the log-density of a visit of the subjects that it left out."""

    def __init__(self, ensemble: Ensemble, first_network: int, seed: int, team: Team) -> None:
        self.shape, self.team = ensemble.final.model.architecture, team
        self.parts: list[tuple[int, Tensor, Tensor]] = []
        self.device = ensemble.final.model.device
        for index, member in enumerate(ensemble.members):
            panel = ensemble.cohort.panel.select(member.held_out)
            if not len(panel):
                continue
            luck = np.random.default_rng(seed).random(len(panel.times))
            panel = panel.keep_visits(luck < _MOST_SCORED_VISITS / len(luck))
            scored = np.flatnonzero(panel.counts)
            panel = panel.select(scored[team.share(len(scored))])
            for network, subjects in by_class(panel.labels, self.shape.copies):
                part = panel.select(subjects)
                rows = flow_rows(member, part, 1, seed, Team())[:, 0]
                copy = first_network + index * self.shape.copies + network
                self.parts.append((copy, rows, member.fitted.tensor(part.counts)))

    def __call__(self, network: StackedMLP) -> tuple[float, float]:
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
        count, total, squares = self.team.total(sums).tolist()
        return total / count, (max(squares - total**2 / count, 0) / (count * (count - 1))) ** 0.5
