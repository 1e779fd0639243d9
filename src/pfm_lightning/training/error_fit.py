"""The estimate of `ParameterError`: generalised least squares with a sandwich covariance.

Levels and slopes are not shrunk. Bends are, but never so far that their error vanishes. The
loadings' error joins in because, after dropout, the mean leans on the covariance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Records, Visits
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.process import shrinkage
from pfm_lightning.model.process.hazard import NODES, forecast
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.parameter_error import Orders
from pfm_lightning.model.process.solver import Solver
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.parallel import added_up, each_of
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.costs import record_costs
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import node_context, node_kernel, paired_normals

_ORDERS_TRIED = (Orders(24, 8), Orders(24, 4), Orders(12, 4), Orders(8, 2), Orders(4, 2))
_USUAL_SIZE, _LARGEST_SIZE, _MOST_SHOCKS = 800, 2500, 512
_LOADING_ORDERS, _MOST_LOADINGS = 3, 600
# Roughly the seconds of one pass.
_MOST_SECONDS, _FEWEST_SUBJECTS = 8.0, 1000
_PASSES_WITH_INTERVALS, _EVENT_DRAWS = 8, 128
# On a scale where the feature has variance 1, this is nearly flat.
_WIDE = 4.0
# The least prior variance of the first bend, in units of its sampling variance.
_FIRST_BEND, _CAUTION = 1.5, 2.0
# A change of the coefficients, in standard errors, after which the intervals need no further pass.
_SETTLED = 0.1

Result = TypeVar("Result")


class _Shifted(GaussianLaw):
    """The process with its mean moved, and without the error of its curves."""

    def __init__(self, fitted: Fitted, orders: Orders, shift: Tensor) -> None:
        super().__init__(fitted.model)
        self.orders, self.shift = orders, shift

    def design(self, visits: Visits) -> Tensor:
        basis = self.model.process.kernel.basis(visits.context.times)
        return self.orders.design(basis, visits.context).unflatten(0, visits.shape)

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        process = self.model.process
        mean = process.mean(visits.context).unflatten(0, visits.shape)
        mean = mean + self.design(visits) @ self.shift
        return mean[:, :, None], visits.by_subject(process.kernel(visits.context))


class _Residuals(NamedTuple):
    """n records under the shifted mean."""

    solver: Solver
    residuals: Tensor  # [n, J, p, 1]
    design: Tensor  # [n, J, M]
    links: Tensor  # [n, J, p, k]: the covariance with the subject's scores
    scores: Tensor  # [n, M·p]: each record's gradient

    def whitened(self) -> list[Tensor]:
        """The residuals [n, m, 1], the design [n, m, M·p] and the links [n, m, k]."""
        identity = torch.eye(self.residuals.shape[2]).to(self.design)
        design = (self.design[:, :, None, :, None] * identity[:, None]).flatten(3)
        return [self.solver.whiten(part)[0] for part in (self.residuals, design, self.links)]


@dataclass(frozen=True)
class _Problem:
    fitted: Fitted
    panel: Panel
    orders: Orders

    def each(self, shift: Tensor, compute: Callable[[_Residuals], Result]) -> Iterator[Result]:
        """`compute` of every batch of records."""
        fitted, law = self.fitted, _Shifted(self.fitted, self.orders, shift)
        observation = Thresholded(fitted.schema.domains, fitted.model.warp, law)

        def of_batch(labelled: tuple[int, Batch]) -> Result:
            label, batch = labelled
            visits = batch.schedule(fitted, label)
            records = observation.observe(visits, batch.values, batch.sides, 0.5)[0]
            (mean, space), design = law.before_flow(visits), law.design(visits)
            solver, residuals = records.solver(space), (records.values - mean).mT
            scores = (design.mT @ solver.weights(residuals)[..., 0]).flatten(1)
            if fitted.schema.kinds:
                scores = scores + self._by_events(law, batch, records, solver)
            links = fitted.model.score_links(space, label)[1]
            return compute(_Residuals(solver, residuals, design, links, scores))

        found = class_batches(self.panel, fitted.classes, shift.numel() // 4)
        return each_of(found, of_batch, "Standard errors", fitted.model.device)

    def _by_events(self, law: _Shifted, batch: Batch, records: Records, solver: Solver) -> Tensor:
        """A change of the mean reaches the hazards as far as the visits do not take it back."""
        fitted, hazard, label = self.fitted, self.fitted.model.hazard, records.visits.label
        (mean, space), weights = law.before_flow(records.visits), hazard.weights()
        context = node_context(fitted, batch.panel, batch.subjects, label)
        nodes = Visits(context, label, (len(mean), NODES))
        residuals = (records.values - mean)[:, :, 0]
        found = forecast(node_kernel(fitted, label, Sizes()), weights, space, residuals, solver)
        logs = hazard.expected(law.before_flow(nodes)[0], context)[:, None]
        drawn = found.draws(fitted.tensor(paired_normals(weights.shape[-1], _EVENT_DRAWS)))
        logs = logs + drawn.unflatten(2, logs.shape[2:])
        outcomes = hazard.outcomes(
            fitted.tensor(cast(Floats, batch.panel.outcomes)[batch.subjects])
        )
        chances = outcomes.log_likelihood(logs).softmax(1)[:, None]
        pulls = chances @ outcomes.gradients(logs).flatten(2)
        direct = torch.einsum("nqm,qaf,nf->nma", law.design(nodes), weights, pulls[:, 0])
        taken = solver.weights(found.links @ pulls.mT[:, None])[..., 0]
        return (direct - law.design(records.visits).mT @ taken).flatten(1)

    def fitted_coefficients(self) -> Tensor:
        """[M, p] those of the process, in the order of the design."""
        process, (trend, effect) = self.fitted.model.process, self.orders
        curves = (
            pad(part, (0, 0, 0, effect))[:, :effect] for part in (process.effects, process.shifts)
        )
        return torch.cat([process.trend[0, :trend], *(part.flatten(0, 1) for part in curves)])

    def by_curve(self, flat: Tensor) -> list[Tensor]:
        """Views [curves, p, orders] of the trend's and of the effects' part of `flat` [M·p]."""
        (trend, effect), table = self.orders, flat.view(-1, self.panel.values.shape[1])
        return [table[None, :trend].mT, table[trend:].view(-1, effect, table.shape[1]).mT]

    def prior_variances(self, information: Tensor, pull: Tensor) -> Tensor:
        """[M·p] by the evidence. `pull` is the information times the least-squares estimate."""
        visibility = cast(NaturalBasis, self.fitted.model.process.kernel.basis).visibility
        variances = torch.full_like(pull, _WIDE)
        for _ in range(3):
            covariance = _inverse(information + (1 / variances).diag())
            learned = (1 - covariance.diagonal() / variances).clamp(1e-9, 1 - 1e-12)
            errors = variances * (1 - learned) / learned
            excess = (covariance @ pull / learned) ** 2 - _CAUTION * errors
            for own, error, signal in zip(
                *map(self.by_curve, (variances, errors, excess)), strict=True
            ):
                if bends := own[..., 2:].shape[-1] * bool(len(own)):
                    error, signal = (part[..., 2:].flatten(0, 1) for part in (error, signal))
                    found = shrinkage.non_increasing(
                        signal, (own[..., 2:].flatten(0, 1) + error) ** -2
                    )
                    least = _FIRST_BEND * (2 / torch.arange(2, 2 + bends).to(own)) ** 3
                    found = found.maximum(least * error * visibility[2 : 2 + bends])
                    own[..., 2:] = found.clamp(1e-14, _WIDE).view(len(own), -1, bends)
        return variances


@torch.no_grad()
def fit_parameter_error(fitted: Fitted, panel: Panel, seed: int) -> None:
    """Every process does the same on the same records, so nothing is exchanged."""
    model, features = fitted.model, panel.values.shape[1]
    visible = int((cast(NaturalBasis, model.process.kernel.basis).visibility > 0).sum())
    curves = fitted.schema.covariate_width + fitted.classes - 1
    for tried in _ORDERS_TRIED:
        orders = Orders(*(min(count, visible) for count in tried))
        if (size := (orders.trend + curves * orders.effect) * features) <= _USUAL_SIZE:
            break
    if size > _LARGEST_SIZE:
        return
    seconds = record_costs(panel).sum() + panel.cell_counts.sum() * size**2 / 1e10
    centre, count = panel.covariates.mean(0), int(len(panel) * _MOST_SECONDS / seconds)
    chosen = np.random.default_rng(seed).permutation(len(panel))[: max(count, _FEWEST_SUBJECTS)]
    problem = _Problem(fitted, panel := panel.select(np.sort(chosen)), orders)
    start = problem.fitted_coefficients()
    shift, coarse = torch.zeros_like(start), intervals(fitted.observation, panel.values).any()
    for _ in range(_PASSES_WITH_INTERVALS if coarse or panel.sides.any() else 1):
        # Values on a floor say nothing until the mean nears it, so the information must be renewed.
        information, score = added_up(problem.each(shift, _information))
        pull = information @ (start + shift).flatten() + score
        prior = (1 / problem.prior_variances(information, pull)).diag()
        bread = _inverse(information + prior)
        move = bread @ pull - (start + shift).flatten()
        shift = shift + move.view_as(start)
        if move @ information @ move < _SETTLED**2 * size:
            break
    root = _joint_root(problem, shift, information, prior, bread)
    if root.shape[1] > _MOST_SHOCKS:
        normals = np.random.default_rng(seed).standard_normal((root.shape[1], _MOST_SHOCKS))
        root = root @ fitted.tensor(normals) / _MOST_SHOCKS**0.5
    if not (root.isfinite().all() and shift.isfinite().all()):
        return
    error = model.parameter_error
    error.counts, error.centre = start.new_tensor([*orders, len(panel)]), fitted.tensor(centre)
    error.shift, error.mean_root = shift, root[:size].unflatten(0, start.shape)
    error.loading_root = root[size:].unflatten(0, (-1, features, model.architecture.scores))


def _information(records: _Residuals) -> list[Tensor]:
    design = records.whitened()[1].flatten(0, 1)
    return [design.T @ design, records.scores.sum(0)]


def _joint_root(
    problem: _Problem, shift: Tensor, information: Tensor, prior: Tensor, bread: Tensor
) -> Tensor:
    """A root of the covariance of the mean's coefficients and, below them, of the loadings."""
    features, scores = shift.shape[1], problem.fitted.model.architecture.scores
    orders = min(_LOADING_ORDERS, problem.orders.trend, _MOST_LOADINGS // (features * scores))
    first = orders * features

    def moments(records: _Residuals) -> list[Tensor]:
        residuals, design, links = records.whitened()
        leading = design[..., :first]
        # A record's residuals are too small by its leverage, as those of a rare level show.
        reach, short = design @ bread, design.shape[1] < len(bread)
        lost = reach @ design.mT @ design if short else reach @ (design.mT @ design)
        meat = records.scores.T @ records.scores + design.flatten(0, 1).T @ lost.flatten(0, 1)
        expected, pulls = links.mT @ residuals, leading.mT @ residuals
        squares, overlaps = design.mT @ leading, design.mT @ links
        cross = squares.flatten(1).T @ expected[..., 0]
        cross = cross.view(-1, first, scores) + torch.einsum("ndk,ne->dek", overlaps, pulls[..., 0])
        shared = overlaps[:, :first]
        fisher = torch.einsum("nde,nrs->dres", squares[:, :first], links.mT @ links)
        return [meat, cross.flatten(1), fisher + torch.einsum("nds,ner->dres", shared, shared)]

    meat, cross, fisher = added_up(problem.each(shift, moments))
    # Where a score explains little, only the square of a loading's change would show.
    own = torch.kron(information[:first, :first].contiguous(), torch.eye(scores).to(prior))
    own = own / len(problem.panel) ** 0.5 + torch.eye(len(own)).to(own) / _WIDE
    meat, own = meat + prior, own + fisher.reshape_as(own)
    mean, loadings = bread @ _root(meat), _root(_inverse(own))
    above = torch.cat([mean, -bread @ cross @ loadings], dim=1)
    return torch.cat([above, pad(loadings, (len(mean), 0))])


def _root(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex((matrix + matrix.T) / 2).L


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(_root(matrix))
