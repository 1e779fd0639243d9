"""A mixture of Gaussians for a subject's scores, as large as held-out subjects gain from."""

import torch
from torch import Tensor

from pfm_lightning.fit.networks.flow_training import STAGE
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import seeded
from pfm_lightning.fit.shape import mixtures
from pfm_lightning.fit.shape.mixtures import Pooling, mean_and_error
from pfm_lightning.fit.shape.score_cohort import ScoreCohort
from pfm_lightning.model.shape.mixture import Evidence, Mixture
from pfm_lightning.model.shape.score_mixture import SCORES

_SIZES, _SUBJECTS_A_COMPONENT = (2, 4, 8, 16, 32), 8
# Blocks start at random, and their mean is steadier than any. A large cohort needs fewer.
_SUBJECTS_IN_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_COMPONENTS = 1300, 2, 8, 64
_TRIAL_STEPS, _EM_STEPS = 12, 30


class MixtureSearch:
    """It sets which scores and covariates each model's mixture is of, and fits by EM.

    For a first look, all folds `share` the final model's process, which has seen their subjects.
    """

    def __init__(self, cohort: ScoreCohort, group: ProcessGroup, share: bool = False) -> None:
        self.cohort, self.fit = cohort, cohort.fit
        members, self._evidence = self.fit.members[: 1 if share else None], []
        for member in members:
            model = member.fitted.subject_model
            model.mixture.weights = model.functionals(SCORES)
            model.mixture.rotation = torch.eye(SCORES).to(model.mixture.weights)
            posterior = cohort.posterior(member, model.mixture, group, drawn=True)
            model.mixture.rotation = mixtures.informed(posterior)
            self._evidence.append(Evidence.of(posterior.turned(model.mixture.rotation)))
        self._evidence *= len(self.fit.members) // len(members)
        columns = mixtures.telling_columns(self._evidence[0], cohort.inputs)
        for member in members:
            member.fitted.subject_model.mixture.columns = columns
        self._design = self.fit.final.fitted.subject_model.mixture.design(cohort.inputs)

    def rough_gain(self) -> float:
        """What a held-out subject gains from a rough mixture of four."""
        return float(self._trial(_SIZES[1]).mean())

    def _trial(self, size: int) -> Tensor:
        folds = range(1, len(self.fit.members))
        return self._gains([self._fitted(k, self._blocks // 2, size, _TRIAL_STEPS) for k in folds])

    def best(self) -> tuple[list[Mixture], Tensor]:
        """Each model's mixture, or none if chance explains them; and held-out subjects' gains."""
        size, gains = self._best_size()
        gain, error = mean_and_error(gains)
        if gain < error:
            return [], gains
        blocks = min(self._blocks, _MOST_COMPONENTS // size)
        found = [self._fitted(k, blocks, size, _EM_STEPS) for k in range(len(self.fit.members))]
        return found, self._gains(found[1:])

    @property
    def _blocks(self) -> int:
        wanted = round(_SUBJECTS_IN_BLOCKS / len(self.cohort.subjects))
        return min(max(wanted, _FEWEST_BLOCKS), _MOST_BLOCKS)

    def _best_size(self) -> tuple[int, Tensor]:
        tried: dict[int, Tensor] = {}
        for size in _SIZES:
            if tried and size * _SUBJECTS_A_COMPONENT > len(self.cohort.subjects):
                break
            tried[size] = self._trial(size)
            best = max(tried, key=lambda each: float(tried[each].mean()))
            # Two components see little of a ring or of three branches, so four are always tried.
            if best != size:
                break
        return best, tried[best]

    def _fitted(self, place: int, blocks: int, size: int, steps: int) -> Mixture:
        member = self.fit.members[place]
        rows = self.cohort.rows(~self.cohort.held_out(member))
        data = self._evidence[place].take(rows), self._design[:, rows]
        generator = seeded(*self.fit.key(member, STAGE, size, blocks))
        start = mixtures.seeded_mixture(*data, blocks, size, generator)
        return mixtures.predictive(
            mixtures.climbed(start, [data[0]], data[1], steps, Pooling()), data[1]
        )

    def _gains(self, of_folds: list[Mixture]) -> Tensor:
        """What the mixtures of all members but the final one add for their held-out subjects."""
        gains = []
        for place, mixture in enumerate(of_folds, start=1):
            rows = self.cohort.rows(self.cohort.held_out(self.fit.members[place]))
            given = mixture.guarded(self._design[:, rows]).given(self._evidence[place].take(rows))
            gains.append(given.logs.logsumexp(0))
        return torch.cat(gains)
