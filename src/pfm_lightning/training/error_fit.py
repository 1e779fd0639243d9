"""The estimate of `ParameterError`: generalised least squares with a sandwich covariance.

Levels and slopes are not shrunk. Bends are, but never so far that their error vanishes. The
loadings' error joins in because, after dropout, the mean leans on the covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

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
from pfm_lightning.model.process import kalman, shrinkage
from pfm_lightning.model.process.hazard import NODES, forecast
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.parameter_error import Orders
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.tasks.batches import Batch, batches, by_class
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import node_context, node_kernel, paired_normals

_ORDERS_TRIED = (Orders(24, 8), Orders(24, 4), Orders(12, 4), Orders(8, 2), Orders(4, 2))
_USUAL_SIZE, _LARGEST_SIZE, _MOST_SHOCKS = 800, 2500, 512
_LOADING_ORDERS, _MOST_LOADINGS = 3, 600
# Cells times coefficients squared, which is the work of one pass.
_MOST_WORK, _FEWEST_SUBJECTS = 4e10, 1000
_PASSES_WITH_INTERVALS, _EVENT_DRAWS = 4, 128
# On a scale where the feature has variance 1, this is nearly flat.
_WIDE = 4.0
# The least prior variance of the first bend, in units of its sampling variance.
_FIRST_BEND, _CAUTION = 1.5, 2.0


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


class _White(NamedTuple):
    """n records of m cells, whitened."""

    residuals: Tensor  # [n, m, 1]
    design: Tensor  # [n, m, M·p]
    links: Tensor  # [n, m, k]: the covariance with the subject's scores
    by_events: Tensor | float  # [n, M·p] the gradient of the likelihood of how the record ends

    @property
    def scores(self) -> Tensor:
        """[n, M·p] each record's gradient."""
        return (self.design.mT @ self.residuals)[..., 0] + self.by_events


@dataclass(frozen=True)
class _Problem:
    fitted: Fitted
    panel: Panel
    orders: Orders

    def whitened(self, shift: Tensor) -> Iterator[_White]:
        fitted, model = self.fitted, self.fitted.model
        law = _Shifted(fitted, self.orders, shift)
        observation = Thresholded(fitted.schema.domains, model.warp, law)
        identity = torch.eye(shift.shape[1]).to(shift)
        for label, members in by_class(self.panel.labels, fitted.classes):
            for batch in batches(self.panel, members, shift.numel()):
                visits = batch.schedule(fitted, label)
                records = observation.observe(visits, batch.values, batch.sides, 0.5)[0]
                mean, space = law.before_flow(visits)
                design = torch.einsum("njm,ab->njamb", law.design(visits), identity).flatten(3)
                parts = (records.values - mean).mT, design, model.score_links(space, label)[1]
                seen = fitted.tensor(records.seen)
                white = kalman.whiten(space, torch.cat(parts, -1), seen, records.blur)[0]
                residuals, design, links = white.split([part.shape[-1] for part in parts], -1)
                ended = self._by_events(law, batch, records, design) if fitted.schema.kinds else 0.0
                yield _White(residuals, design, links, ended)

    def _by_events(self, law: _Shifted, batch: Batch, records: Records, design: Tensor) -> Tensor:
        """A change of the mean reaches the hazards as far as the visits do not take it back."""
        fitted, hazard, label = self.fitted, self.fitted.model.hazard, records.visits.label
        (mean, space), weights = law.before_flow(records.visits), hazard.weights()
        context = node_context(fitted, batch.panel, batch.subjects, label)
        nodes, seen = Visits(context, label, (len(design), NODES)), fitted.tensor(records.seen)
        residuals = (records.values - mean)[:, :, 0]
        found = forecast(
            node_kernel(fitted, label, Sizes()), weights, space, residuals, seen, records.blur
        )
        logs = hazard.expected(law.before_flow(nodes)[0], context)[:, None]
        drawn = found.draws(fitted.tensor(paired_normals(weights.shape[-1], _EVENT_DRAWS)))
        logs = logs + drawn.unflatten(2, logs.shape[2:])
        outcomes = hazard.outcomes(
            fitted.tensor(cast(Floats, batch.panel.outcomes)[batch.subjects])
        )
        pulls = outcomes.log_likelihood(logs).softmax(1)[:, None] @ outcomes.gradients(
            logs
        ).flatten(2)
        direct = torch.einsum("nqm,qaf,nf->nma", law.design(nodes), weights, pulls[:, 0]).flatten(1)
        taken = kalman.whiten(space, found.links @ pulls.mT[:, None], seen, records.blur)[0]
        return direct - (design.mT @ taken)[..., 0]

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
    centre, affordable = panel.covariates.mean(0), _MOST_WORK / size**2 / panel.values.size
    chosen = np.random.default_rng(seed).permutation(len(panel))
    panel = panel.select(np.sort(chosen[: max(int(affordable * len(panel)), _FEWEST_SUBJECTS)]))
    problem = _Problem(fitted, panel, orders)
    start = problem.fitted_coefficients()
    shift, coarse = torch.zeros_like(start), intervals(fitted.observation, panel.values).any()
    for _ in range(_PASSES_WITH_INTERVALS if coarse or panel.sides.any() else 1):
        information, score = start.new_zeros(size, size), start.new_zeros(size)
        for white in problem.whitened(shift):
            information += white.design.flatten(0, 1).T @ white.design.flatten(0, 1)
            score += white.scores.sum(0)
        pull = information @ (start + shift).flatten() + score
        prior = (1 / problem.prior_variances(information, pull)).diag()
        bread = _inverse(information + prior)
        shift = (bread @ pull).view_as(start) - start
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


def _joint_root(
    problem: _Problem, shift: Tensor, information: Tensor, prior: Tensor, bread: Tensor
) -> Tensor:
    """A root of the covariance of the mean's coefficients and, below them, of the loadings."""
    features, scores = shift.shape[1], problem.fitted.model.architecture.scores
    orders = min(_LOADING_ORDERS, problem.orders.trend, _MOST_LOADINGS // (features * scores))
    first = orders * features
    meat, cross = prior.clone(), prior.new_zeros(len(prior), first * scores)
    # Where a score explains little, only the square of a loading's change would show.
    own = torch.kron(information[:first, :first].contiguous(), torch.eye(scores).to(prior))
    own = own / len(problem.panel) ** 0.5 + torch.eye(len(own)).to(own) / _WIDE
    for white in problem.whitened(shift):
        design, leading, links = white.design, white.design[..., :first], white.links
        # A record's residuals are too small by its leverage, as those of a rare level show.
        reach, short = design @ bread, design.shape[1] < len(bread)
        lost = reach @ design.mT @ design if short else reach @ (design.mT @ design)
        meat += white.scores.T @ white.scores + design.flatten(0, 1).T @ lost.flatten(0, 1)
        expected, pulls = links.mT @ white.residuals, leading.mT @ white.residuals
        moved = leading[..., None] * expected.mT[:, None] + links[:, :, None] * pulls[:, None]
        cross += design.flatten(0, 1).T @ moved.flatten(0, 1).flatten(1)
        shared = leading.mT @ links
        fisher = torch.einsum("nde,nrs->dres", leading.mT @ leading, links.mT @ links)
        own += (fisher + torch.einsum("nds,ner->dres", shared, shared)).reshape_as(own)
    mean, loadings = bread @ _root(meat), _root(_inverse(own))
    above = torch.cat([mean, -bread @ cross @ loadings], dim=1)
    return torch.cat([above, pad(loadings, (len(mean), 0))])


def _root(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex((matrix + matrix.T) / 2).L


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(_root(matrix))
