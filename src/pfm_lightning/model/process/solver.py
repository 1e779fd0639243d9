"""Gaussian algebra on records, by whichever exact method is quicker for their shape.

Shapes are those of `state_space`. `site_var` [n, J, p] is further, independent variance of the seen
cells, by which a cell that is only known to lie in an interval is imitated.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.model.process.cholesky import CholeskySolver
from pfm_lightning.model.process.kalman import KalmanSolver
from pfm_lightning.model.process.state_space import StateSpace

# Beyond this, a record's covariance matrix is too large for a batch.
_MOST_DENSE_CELLS = 1200


class Solver(Protocol):
    """The covariance Σ of the seen cells of n records. Values are [n, J, p, S]."""

    def whiten(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Σ^(−1/2)·values as [n, ·, S], and the log-density [n, 1] of a record of zeros."""

    def weights(self, values: Tensor) -> Tensor:
        """Σ⁻¹·values, with zero in the cells that are not seen."""

    def diagonal(self) -> Tensor:
        """[n, J, p] that of Σ⁻¹. With `weights` it predicts each cell from all the others."""

    def regressed(self, weights: Tensor, wanted: np.ndarray, noise: bool) -> Tensor:
        """[M, p, S] the conditional mean for `weights`, at the visits `wanted` [n, J].

        It is that of the smooth curve, or with `noise` that of the measurements.
        """


def method_costs(cells: np.ndarray, visits: np.ndarray, features: int) -> np.ndarray:
    """[2, ...] roughly the microseconds of a record by Cholesky's method, and by Kalman's."""
    states = 4 * features + min(features + 4, 16)
    dense = 2 * visits + cells**2 * (0.02 + cells / 20_000)
    filtered = visits * (20 + states**2 * (0.006 + features / 2000))
    return np.stack([np.where(cells > _MOST_DENSE_CELLS, np.inf, dense), filtered])


def is_short(seen: np.ndarray) -> bool:
    """Whether records with the cells `seen` [n, J, p] are best solved whole."""
    cells, visits = np.array(seen.sum((1, 2)).max(initial=0)), np.array(seen.shape[1])
    return bool(method_costs(cells, visits, seen.shape[2]).argmin() == 0)


def solver_of(space: StateSpace, seen: np.ndarray, site_var: Tensor | None = None) -> Solver:
    """For the cells `seen` [n, J, p] of `space`."""
    return (CholeskySolver if is_short(seen) else KalmanSolver)(space, seen, site_var)


def log_likelihood(solver: Solver, values: Tensor) -> Tensor:
    """[n, S] the log-density of the seen cells of `values`."""
    white, constant = solver.whiten(values)
    return constant - white.square().sum(1) / 2


def conditioned(
    solver: Solver, prior: tuple[Tensor, Tensor], values: Tensor, wanted: np.ndarray, noise: bool
) -> tuple[Tensor, Tensor]:
    """Draws [M, p, S] at the visits `wanted`, given the seen `values`; and the weights used.

    A `prior` draw of curve and noise is moved by the conditional mean of what it missed
    (Matheron's rule).
    """
    measured = prior[0] + prior[1]
    weights = solver.weights(values - measured)
    places = torch.tensor(np.flatnonzero(wanted), device=values.device)
    start = (measured if noise else prior[0]).flatten(0, 1).index_select(0, places)
    return start + solver.regressed(weights, wanted, noise), weights


def unexplained(solver: Solver, curves: Tensor, wanted: np.ndarray, noise: bool) -> Tensor:
    """[M, p, S] what is left of known `curves`, added to a subject's, given the seen cells."""
    zero, (subjects, visits, features, count) = curves.new_zeros(()), curves.shape
    if count <= 2 * (cells := visits * features):
        return conditioned(solver, (curves, zero), zero, wanted, noise)[0]
    # It is linear in the curves, and there are more of those than cells.
    units = torch.eye(cells).to(curves).view(visits, features, -1).expand(subjects, -1, -1, -1)
    used = torch.tensor(
        np.sort(wanted)[:, ::-1][:, : wanted.sum(1).max()].copy(), device=zero.device
    )
    maps = curves.new_zeros(*used.shape, features, cells)
    maps[used] = unexplained(solver, units, wanted, noise)
    return (maps.flatten(1, 2) @ curves.flatten(1, 2)).unflatten(1, maps.shape[1:3])[used]
