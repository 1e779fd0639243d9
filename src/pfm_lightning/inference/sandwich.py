"""The errors of one feature's correction, from each independent unit's influence on it.

The allowances for small samples are those of least squares at each knot, on the measured values.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.model.process.correction import RIDGE
from pfm_lightning.tasks.residuals import summed

# Of the series for (1 − leverage)^(−1/2).
_SERIES = (1 / 2, 3 / 8, 5 / 16, 35 / 128)
_MOST_LEVERAGE, _NUMBERS_AT_ONCE = 0.95, 2_000_000
# Squares beyond so many times the largest normal ones are spikes.
_HEAVY = 4.0


class Knot(NamedTuple):
    """The M measured values near a knot: [M, C] `columns` and weighted `instruments`, with
    their `units` [M] and their subjects' `sampling` weights [M]."""

    columns: Tensor
    instruments: Tensor
    units: Tensor
    sampling: Tensor

    @property
    def inverse(self) -> Tensor:
        gram = self.instruments.T @ self.columns
        return torch.linalg.inv(gram + RIDGE * torch.eye(len(gram)).to(gram))

    def coefficients(self, values: Tensor) -> Tensor:
        """[C] of `values` [M]."""
        return self.inverse @ (values @ self.instruments)

    def unshrunk(self, influences: Tensor) -> Tensor:
        """`influences` [units, C] are too small by each unit's leverage (Bell and McCaffrey)."""
        pulls, term, total = self.instruments @ self.inverse.T, influences, influences
        for factor in _SERIES:
            along = (self.columns * term[self.units]).sum(1, keepdim=True)
            term = torch.zeros_like(term).index_add_(0, self.units, pulls * along)
            total = total + factor * term
        return total

    def unseen(self, squares: Tensor, variance: float, surprise: float) -> Tensor:
        """[C, C] the covariance that the residuals, with their `squares` [M], cannot show.

        A value that has a coefficient nearly to itself gets the usual `variance`. And each of two
        groups might have had one more value that is off by the root of `surprise`. That counts the
        less, the more of it the group's own residuals show.
        """
        pulls = self.instruments @ self.inverse.T
        leverages = (pulls * self.columns).sum(1).clamp(1e-12, 1)
        of_unit = summed(leverages[:, None], self.units)[self.units, 0].clamp(max=1)
        shares = leverages * 2 / leverages.sum().clamp(min=2)
        shown = (self.columns @ self.coefficients(squares)).clamp(min=0) / shares
        further = surprise * shares * (surprise / (surprise + shown).clamp(min=1e-300))
        return pulls.T * (variance * of_unit ** (len(_SERIES) + 1) + further) @ pulls

    def shares(self, directions: Tensor) -> Tensor:
        """[units, J] those of the units in the variance of each of `directions` [J, C], raised so
        that their squares add up to the inverse of Bell and McCaffrey's degrees of freedom."""
        inverse, ones = self.inverse, torch.ones_like(self.sampling)
        weights = summed(self.sampling, self.units) / summed(ones, self.units).clamp(min=1)
        found = []
        for part in directions.split(_NUMBERS_AT_ONCE // self.columns.numel() + 1):
            pulls = (self.instruments @ inverse.T @ part.T)[..., None] * self.columns[:, None]
            sums = summed(pulls, self.units).transpose(0, 1)
            solved = sums @ inverse
            variances, overlaps = (
                (solved * part[:, None]).sum(2).abs(),
                (solved * sums).sum(2).abs(),
            )
            raised = weights / (1 - (overlaps / (variances + 1e-300)).clamp(max=_MOST_LEVERAGE))
            # The squared covariances of a unit's part of the sandwich with those of the others.
            across = (solved @ (sums.mT * raised[:, None] @ sums) * solved).sum(2)
            across = raised * (across - raised * overlaps**2).clamp(min=0)
            found.append(((weights * variances) ** 2 + across).sqrt().T / (variances @ weights))
        return torch.cat(found, dim=1)


def surprise_of(values: Floats, residuals: Floats, knots: int) -> float:
    """The square of how far off a further value could be, beyond what a normal law would give.

    Where most values are the same, it is the step to another. Else it is what the largest of the
    `residuals`, one for each of the `knots`, have beyond any usual tail.
    """
    distinct, counts = np.unique(values, return_counts=True)
    steps = (values - distinct[counts.argmax()]) ** 2
    tied = min(2 * counts.max() / len(values), 1) ** 2 * steps.sum() / max((steps > 0).sum(), 1)
    squares = np.sort(residuals**2)
    largest = squares[-knots:].mean()
    normal = squares.mean() * 2 * np.log(max(len(squares) / knots, np.e))
    return float(max(tied, largest - _HEAVY * normal))
