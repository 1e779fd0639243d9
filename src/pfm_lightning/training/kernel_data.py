"""Pulled-back visits for stage two."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process.likelihood_fit import Sample
from pfm_lightning.model.process.network_kernel import NetworkKernel, kernel_inputs, nugget_profile
from pfm_lightning.tasks.batches import by_class
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.sampling import VisitSampler, gather
from pfm_lightning.training.team import Team
from pfm_lightning.training.visits import cut, likelihood_sample, pull_back

STAGE = 2


def latent_sample(ensemble: Ensemble, member: Member, team: Team) -> Sample:
    """The member's training records, pulled back, for the likelihood loss."""
    seed = ensemble.settings.seed
    pieces = cut(ensemble.cohort.targets, member.train, seed)
    return likelihood_sample(
        member.fitted, pieces, pull_back(member.fitted, pieces, seed, team), team
    )


class PairBatches:
    """Batches of within-subject visit pairs, for the moment loss."""

    def __init__(self, members: list[tuple[Ensemble, Member]], seed: int, team: Team) -> None:
        self.seed, self.team = seed, team
        self.streams: list[tuple[Member, int, VisitSampler]] = []
        pools: list[Tensor] = []
        for ensemble, member in members:
            panel, offset = ensemble.cohort.targets, sum(map(len, pools))
            inputs = kernel_inputs(member.fitted.tensor(panel.times))[:, None]
            pools.append(
                torch.cat([inputs, pull_back(member.fitted, panel, seed, team)], 1).float()
            )
            for network in range(member.model.architecture.copies):
                subjects = member.subjects_of(panel.labels, network)
                self.streams.append((member, network, VisitSampler(panel, subjects, offset)))
        self.pool = torch.cat(pools)

    def draw(self, step: int, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The network's inputs [steps, E, 1, 2·batch] and the pairs [steps, E, p, 2, batch]."""
        drawn = [
            sampler.draw(
                shape, 2, member.generator(self.seed, STAGE, network, self.team.rank, step)
            )
            for member, network, sampler in self.streams
        ]
        visits = torch.stack(drawn, dim=1).mT.to(self.pool.device)
        rows = gather(self.pool, visits.flatten(2))
        return rows[:, :, :1], rows[:, :, 1:].unflatten(3, (2, -1))


class NuggetSearch:
    """Chooses the one nugget under which a member's raw training visits are most likely."""

    def __init__(self, ensemble: Ensemble, member: Member, team: Team) -> None:
        self.member, seed = member, ensemble.settings.seed
        self.pieces = cut(ensemble.cohort.panel, member.train, seed)
        self.latent = pull_back(member.fitted, self.pieces, seed, team)

    @torch.no_grad()
    def __call__(self, kernel: NetworkKernel) -> None:
        fitted, pieces = self.member.fitted, self.pieces
        nuggets = fitted.tensor(np.geomspace(1e-5, 2, 80))
        profile = torch.zeros_like(nuggets)
        for network, subjects in by_class(pieces.labels, len(kernel.network)):
            part, visits = pieces.select(subjects), fitted.tensor(pieces.visits_of(subjects))
            factors = kernel(fitted.tensor(part.times), network).factors
            profile += nugget_profile(
                factors, self.latent[visits], fitted.tensor(part.owners), nuggets
            )
        kernel.nugget.copy_(nuggets[profile.argmax()])
