"""The estimate of `ParameterError`: generalised least squares with a sandwich covariance.

Levels and slopes are not shrunk. Bends are, but never so far that their error vanishes. The
loadings' error joins in because, after dropout, the mean leans on the covariance.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.fit.curves.smoothness import Curves, likeliest_variances
from pfm_lightning.fit.steps.estimating_equations import Equations, Whitened
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.model.priors import WIDE
from pfm_lightning.model.process.parameter_error import Orders
from pfm_lightning.parallel import added_up
from pfm_lightning.tasks.batches import Cap, some_subjects

_ORDERS_TRIED = (Orders(24, 8), Orders(24, 4), Orders(12, 4), Orders(8, 2), Orders(4, 2))
_USUAL_SIZE, _LARGEST_SIZE, _MOST_SHOCKS = 800, 2500, 512
_LOADING_ORDERS, _MOST_LOADINGS = 3, 600
# Of values times coefficients.
_MOST_NUMBERS, _FEWEST_SUBJECTS = 150_000_000, 1000
_MOST_PASSES, _PASSES_FOR_PRIORS = 30, 6
# The least prior variance of the first bend, in units of its sampling variance.
_FIRST_BEND, _CAUTION = 1.5, 2.0
# The prior variance of what is added to a log-hazard: ample for following the mean.
_FOLLOWING = 0.1
# A typical change of the coefficients, in standard errors, after which no further pass is needed.
_SETTLED = 0.03


@torch.no_grad()
def standard_errors(work: Work) -> Report:
    """Every process does the same on the same records, so nothing is exchanged.

    Where they cannot be had, the model is left without, and the report counts no subject.
    """
    fitted, panel, model = work.fitted, work.panel, work.fitted.subject_model
    features, visible = panel.values.shape[1], int((model.basis.visibility > 0).sum())
    for tried in _ORDERS_TRIED:
        equations = Equations(fitted, panel, Orders(*(min(count, visible) for count in tried)))
        if (size := equations.size) <= _USUAL_SIZE:
            break
    if size > _LARGEST_SIZE:
        return Report(0)
    chosen = some_subjects(panel, Cap(_FEWEST_SUBJECTS, math.inf, _MOST_NUMBERS / size))
    equations = replace(equations, panel=panel.select(chosen))
    try:
        shift, information, prior, report = _solve(equations)
        root = _joint_root(equations, shift, information, prior.diag())
    except torch.linalg.LinAlgError:
        return Report(0, converged=False)
    if root.shape[1] > _MOST_SHOCKS:
        normals = np.random.default_rng(0).standard_normal((root.shape[1], _MOST_SHOCKS))
        root = root @ fitted.tensor(normals) / _MOST_SHOCKS**0.5
    if not (root.isfinite().all() and shift.isfinite().all()):
        return Report(0, converged=False)
    error = model.parameter_error
    error.counts = shift.new_tensor([*equations.orders, len(chosen)])
    error.centre = fitted.tensor(np.average(panel.covariates, 0, panel.subject_weights))
    error.shift, error.mean_root = (
        part[:size].unflatten(0, (-1, features)) for part in (shift, root)
    )
    error.loading_root = root[len(shift) :].unflatten(0, (-1, features, model.score_count))
    return report


def _solve(equations: Equations) -> tuple[Tensor, Tensor, Tensor, Report]:
    """The root by Fisher scoring, with the information and the prior's precisions there."""
    fitted, panel, start = equations.fitted, equations.panel, equations.fitted_coefficients()
    coarse = intervals(fitted.observation, panel.values).any() or panel.sides.any()
    shift, move, prior = start.new_zeros(3, len(start))
    promised, settled, passes = math.inf, False, 0
    while passes < _MOST_PASSES and not settled:
        # Values on a floor say nothing until the mean nears it, so the information is renewed.
        (found, score), passes = added_up(equations.each(shift + move, _information)), passes + 1
        slope = float(move @ (score - prior * (start + shift + move)))
        if passes > 1 and not slope > -promised / 2:
            # The move went far past the maximum.
            share = max(promised / (promised - slope), 0.1) if math.isfinite(slope) else 0.1
            move, promised = share * move, share * promised
            continue
        shift, information = shift + move, found
        if passes <= _PASSES_FOR_PRIORS:
            prior = _prior(equations, information, information @ (start + shift) + score)
        gradient = score - prior * (start + shift)
        move = _inverse(information + prior.diag()) @ gradient
        promised = float(move @ gradient)
        settled = move @ information @ move < _SETTLED**2 * len(start)
        settled = bool(settled) or not (coarse or fitted.schema.kinds)
    return shift + move * settled, information, prior, Report(len(panel), settled, passes)


def _information(records: Whitened) -> list[Tensor]:
    design = (records.weights.sqrt() * records.design).flatten(0, 1)
    return [design.T @ design, records.weights.flatten() @ records.scores]


def _prior(equations: Equations, information: Tensor, linear: Tensor) -> Tensor:
    """[D] precisions, by the evidence for each feature's own bends."""
    visibility, shapes, curves = (
        equations.fitted.subject_model.basis.visibility,
        equations.shapes,
        [],
    )
    places = torch.arange(equations.size, device=linear.device).view(
        -1, equations.panel.values.shape[1]
    )
    for indices, shape in zip(places.split([*map(math.prod, shapes)]), shapes, strict=True):
        bends = indices.unflatten(0, shape).mT.flatten(0, 1)[:, 2:, None]
        order = torch.arange(2, 2 + bends.shape[1], device=linear.device)
        curves.append(Curves(bends, _CAUTION, _FIRST_BEND * (2 / order) ** 3 * visibility[order]))
    variances = torch.full_like(linear, WIDE)
    variances[equations.size :] = _FOLLOWING
    return 1 / likeliest_variances(information[None], linear[None], variances[None], curves)[0]


def _joint_root(equations: Equations, shift: Tensor, information: Tensor, prior: Tensor) -> Tensor:
    """A root of the covariance of the point and, below it, of the loadings."""
    features, scores = equations.panel.values.shape[1], equations.fitted.subject_model.score_count
    orders = min(_LOADING_ORDERS, equations.orders.trend, _MOST_LOADINGS // (features * scores))
    first, bread = orders * features, _inverse(information + prior)

    def moments(records: Whitened) -> list[Tensor]:
        residuals, links, design, gradients, weights = records
        # A record's residuals are too small by its leverage, as those of a rare level show.
        reach, short = design @ bread, design.shape[1] < len(bread)
        lost = reach @ design.mT @ design if short else reach @ (design.mT @ design)
        gradients, lost = weights[:, 0] * gradients, weights**2 * lost
        meat = gradients.T @ gradients + design.flatten(0, 1).T @ lost.flatten(0, 1)
        design = design[:, : residuals.shape[1]]
        leading = design[..., :first]
        expected, slopes = links.mT @ residuals, leading.mT @ residuals
        squares, overlaps = design.mT @ leading, design.mT @ links
        cross = squares.flatten(1).T @ expected[..., 0]
        cross = cross.view(-1, first, scores) + torch.einsum(
            "ndk,ne->dek", overlaps, slopes[..., 0]
        )
        shared = overlaps[:, :first]
        fisher = torch.einsum("nde,nrs->dres", squares[:, :first], links.mT @ links)
        return [meat, cross.flatten(1), fisher + torch.einsum("nds,ner->dres", shared, shared)]

    meat, cross, fisher = added_up(equations.each(shift, moments))
    # Where a score explains little, only the square of a loading's change would show.
    hessian = torch.kron(information[:first, :first].contiguous(), torch.eye(scores).to(prior))
    hessian = hessian / len(equations.panel) ** 0.5 + torch.eye(len(hessian)).to(hessian) / WIDE
    meat, hessian = meat + prior, hessian + fisher.reshape_as(hessian)
    mean, loadings = bread @ _root(meat), _root(_inverse(hessian))
    above = torch.cat([mean, -bread @ cross @ loadings], dim=1)
    return torch.cat([above, pad(loadings, (len(mean), 0))])


def _root(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky((matrix + matrix.T) / 2)


def _inverse(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(_root(matrix))
