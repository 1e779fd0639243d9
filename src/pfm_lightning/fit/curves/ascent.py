"""One round up an `Objective`: measure the curvature, perhaps choose the priors, take steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.fit import lbfgs
from pfm_lightning.fit.curves.objective import Objective, Pieces, joined
from pfm_lightning.fit.curves.smoothness import Curves, likeliest_variances
from pfm_lightning.model.process.algebra import inverse_of

STEPS_A_ROUND = 8
_CUTS = 3
# A step that promises less than this in log-likelihood is not tried.
_NOTHING = 1e-4
# A change in the log-likelihood, an effective parameter, that leaves the curvature as it was.
_NEARBY = 0.3


class Round(NamedTuple):
    """Where a round ended.

    Attributes:
        log_likelihood: That of all records.
        objective: The same, less the priors' penalty.
        gain: In the `objective`, under the round's priors.
        promise: What a further step would gain, by the gradient and the curvature.
        change: In the `log_likelihood`.
        freedom: The effective number of parameters.
        memory: That of the log-likelihood alone, so that it outlasts a change of the priors.
    """

    log_likelihood: float
    objective: float
    gain: float
    promise: float
    change: float
    freedom: float
    steps: int
    memory: lbfgs.Memory


@torch.no_grad()
def ascend(
    objective: Objective,
    steps: int,
    memory: lbfgs.Memory | None = None,
    trust: float = 0.0,
    tolerance: float = 0.0,
) -> Round:
    """Up to `steps` steps, while they promise `tolerance` an effective parameter. None loses.

    First the priors' standard deviations go the share `trust` of the way to the evidence's choice.
    """
    anchor, before = objective.point(), objective.precisions()
    exact = objective.evaluate(anchor)
    information = objective.curvature or objective.information()
    if trust:
        _choose_priors(
            objective, trust, *objective.evidence(objective.split(exact[1]), information)
        )
    precisions = objective.precisions()
    inverses, freedom = _with_priors(objective, information)
    likelihood = _near(objective, anchor, exact, information)

    def precondition(gradient: Tensor) -> Tensor:
        return joined(objective.solve(inverses, objective.split(gradient)).values())

    def loss(point: Tensor, found: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        value, score = found or likelihood(point)
        return point @ (precisions * point) / 2 - value, precisions * point - score

    # A tightened prior has a known effect, so no steps are spent on finding it.
    first = anchor - precondition((precisions - before).clamp(min=0) * anchor)
    memory = memory and memory._replace(changes=memory.changes + memory.moves * precisions)
    enough = max(tolerance * freedom, _NOTHING)
    point, memory, taken = lbfgs.minimise(loss, first, precondition, steps, memory, enough)
    hoped = loss(anchor, exact)[0] - loss(point)[0]
    # Steps on the rough version may have overshot.
    for candidate in (
        *(anchor + (point - anchor) / 2**k if k else point for k in range(_CUTS)),
        anchor,
    ):
        found = objective.evaluate(candidate)
        if (gain := loss(anchor, exact)[0] - loss(candidate, found)[0]) >= 0:
            break
    value, gradient = loss(candidate, found)
    objective.curvature = information if abs(found[0] - exact[0]) < _NEARBY * freedom else None
    if objective.damping <= 1:
        objective.damping *= 0.5 if gain >= 0.75 * hoped else 1 if gain > hoped / 2 else 4
    return Round(
        log_likelihood=float(found[0]),
        objective=-float(value),
        gain=float(gain),
        promise=-float(gradient @ memory.direction(gradient, precondition)) / 2,
        change=float(found[0] - exact[0]),
        freedom=freedom,
        steps=taken,
        memory=memory._replace(changes=memory.changes - memory.moves * precisions),
    )


def _with_priors(objective: Objective, information: Pieces) -> tuple[Pieces, float]:
    """The inverse curvature of each block, and the effective number of parameters."""
    inverses = {
        name: inverse_of(information[name] + torch.diag_embed(prior.flatten(1)))
        for name, prior in objective.split(objective.precisions()).items()
    }
    return inverses, sum(float((inv * information[name]).sum()) for name, inv in inverses.items())


def _choose_priors(objective: Objective, trust: float, scores: Pieces, information: Pieces) -> None:
    for name, parameter, prior in objective.blocks.values():
        if prior.fixed:
            continue
        before, fisher = objective.variances[name], information[name]
        linear = (fisher @ parameter.flatten(1)[..., None])[..., 0] + scores[name].flatten(1)
        places = torch.arange(parameter.numel(), device=before.device).view_as(parameter)
        caution = [*prior.caution, *prior.caution[-1:] * before.shape[1]][: before.shape[1]]
        factor = 1 + prior.few_records / objective.extent.records
        curves = Curves(places[:, prior.wide :], factor * before.new_tensor(caution[prior.wide :]))
        variances = before[..., None].expand_as(parameter).flatten(1)
        found = likeliest_variances(fisher, linear, variances, [curves]).view_as(parameter)[..., 0]
        found = found.clamp(max=prior.most)
        moved = torch.lerp(before.sqrt(), found.sqrt(), trust) ** 2
        objective.variances[name] = found.maximum(before) if prior.stays else moved


def _near(
    objective: Objective, anchor: Tensor, exact: tuple[Tensor, Tensor], information: Pieces
) -> lbfgs.Function:
    """The rough log-likelihood, tilted to the `exact` value and gradient at `anchor`.

    Only its curvature is then rough. Where its few records lack what others have, such as outliers
    or a rare level, a little of the expected `information` keeps it bounded. Once that takes more
    than all of the information, the rough version has failed, and is given up.
    """
    if not objective.is_costly or objective.damping > 1:
        return objective.evaluate
    sampled = objective.evaluate(anchor, roughly=True)
    shift, tilt = (whole - part for whole, part in zip(exact, sampled, strict=True))

    def tilted(point: Tensor) -> tuple[Tensor, Tensor]:
        move = point - anchor
        value, score = objective.evaluate(point, roughly=True) if move.any() else sampled
        moves = objective.split(move).items()
        brake = objective.damping * joined(
            information[n] @ step.flatten(1)[..., None] for n, step in moves
        )
        return value + shift + (tilt - brake / 2) @ move, score + tilt - brake

    return tilted
