"""The law of subjects who fall into groups that move more or less."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Purpose, Randomness, Records, Visits
from pfm_lightning.model.process.state_space import StateSpace

# Then it is quicker to keep what is known of all the records than to pick some out.
_NEARLY_ALL = 0.6


class _Remembered:
    """Every group takes the same random numbers, which are made once."""

    def __init__(self, random: Randomness) -> None:
        self._normal, self._for_subject = map(functools.cache, (random.normal, random.for_subject))

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._normal(purpose, shocks, draws)

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._for_subject(purpose, shocks, draws)


class _Some:
    """The random numbers of some `subjects`."""

    def __init__(self, random: Randomness, subjects: Tensor) -> None:
        self._random, self._subjects = random, subjects

    def normal(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._rows(self._random.normal(purpose, shocks, draws))

    def for_subject(self, purpose: Purpose, shocks: int, draws: int) -> Tensor:
        return self._rows(self._random.for_subject(purpose, shocks, draws))

    def _rows(self, numbers: Tensor) -> Tensor:
        return numbers if len(numbers) == 1 else numbers[self._subjects]


class MixtureLaw(Law):
    """A subject follows one of the `laws`, with probabilities `shares`. `average` is Gaussian."""

    def __init__(self, shares: Sequence[float], laws: Sequence[Law], average: GaussianLaw) -> None:
        self.shares, self.laws, self.average = shares, laws, average
        self.has_flow, self.cost = laws[0].has_flow, laws[0].cost * len(laws) / 2

    @property
    def gaussian(self) -> Law:
        return self.average

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        return self.average.before_flow(visits)

    def _joint(self, score: Callable[[Law], Tensor]) -> Tensor:
        """[n, G] the log-density of each record together with each group."""
        pairs = zip(self.shares, self.laws, strict=True)
        return torch.cat([math.log(share) + score(law) for share, law in pairs], dim=1)

    def score(self, records: Records, fillings: int) -> Tensor:
        return self._joint(lambda law: law.score(records, 1)).logsumexp(1, keepdim=True)

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        random = _Remembered(random)
        groups = _groups(visits.tensor(np.array([self.shares])), draws, random)
        groups, mean = groups.expand(visits.shape[0], -1), self.average.model.process.trend
        drawn = mean.new_zeros(*visits.shape, draws, mean.shape[-1])
        for group, law in enumerate(self.laws):
            if len(subjects := np.flatnonzero((groups == group).any(1).cpu().numpy())):
                rows = visits.tensor(subjects)
                found = law.draw(visits.of(subjects), draws, noise, _Some(random, rows))
                drawn[rows] = torch.where(groups[rows, None, :, None] == group, found, drawn[rows])
        return drawn

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        random, tensor, owners = _Remembered(random), records.visits.tensor, np.nonzero(wanted)[0]
        probabilities = self._joint(lambda law: law.score_roughly(records)).softmax(1)
        groups = _groups(probabilities, draws, random)
        drawn = records.values.new_zeros(len(owners), draws, records.values.shape[-1])
        for group, law in enumerate(self.laws):
            # A record rules most groups out.
            subjects = np.flatnonzero((groups == group).any(1).cpu().numpy())
            if len(subjects) > _NEARLY_ALL * len(wanted):
                found = law.draw_given(records, wanted, draws, noise, random)
                drawn = torch.where((groups == group)[tensor(owners), :, None], found, drawn)
            elif len(subjects):
                rows, own = tensor(np.isin(owners, subjects)), _Some(random, tensor(subjects))
                found = law.draw_given(records.of(subjects), wanted[subjects], draws, noise, own)
                ours = (groups == group)[tensor(owners)[rows], :, None]
                drawn[rows] = torch.where(ours, found, drawn[rows])
        return drawn


def _groups(probabilities: Tensor, draws: int, random: Randomness) -> Tensor:
    """[n or 1, draws] groups by `probabilities` [n or 1, G]."""
    uniform = torch.special.ndtr(random.for_subject(Purpose.GROUP, 1, draws))
    return (uniform > probabilities.cumsum(1)[:, :-1, None]).sum(1)
