"""The steps that climb the likelihood of the warps and the Gaussian process, a round a call."""

import math

import torch

from pfm_lightning.fitting.ascent import STEPS_A_ROUND, Round, ascend
from pfm_lightning.fitting.ladder import on_rung, rungs_of
from pfm_lightning.fitting.lbfgs import Memory
from pfm_lightning.fitting.process_objective import ProcessObjective
from pfm_lightning.fitting.steps.hazards import fit_hazards
from pfm_lightning.fitting.steps.interface import Report, Work
from pfm_lightning.tasks.convergence import CLIMBS

_WIDENINGS, _TOO_NARROW = 3, 20.0
_MOST_ROUNDS_FOR_PRIORS, _ROUGH_ROUNDS = 30, 4
# Tolerances in the log-likelihood, for each effective parameter. Sampling error alone costs a half.
_SETTLED, CONVERGED, ROUGHLY = 0.03, 0.0005, 0.1
# The curvature is approximate. If the priors went all the way to the evidence's choice, they would
# prune real factors and swing to and fro. So they go this far for so many rounds, and then less.
_TRUST, _STEADY_ROUNDS = 0.8, 3
_STUCK, _PLAIN_ROUNDS = 10, 1
_USUAL_CELLS, _MOST_A_CELL = 5000, 0.001


def first_steps(work: Work) -> Report:
    """A round under generous priors, since at a cold start the curvature cannot judge smoothness.

    A large cohort takes one on each lower rung of the `ladder`, and two on the lowest.
    """
    panel, done = work.fit.source.panel, int(work.carried.get("rounds", 0))
    lowest = rungs_of(work.subjects, panel) - 1
    rungs = [lowest, *range(lowest, 0, -1)]
    subjects = on_rung(work.subjects, panel, rungs[done])
    objective, steps = work.objective_of(subjects), _steps_left(work)
    if steps and not done:
        _make_room(objective)
    found = _round(work, objective, steps)
    # The next rung has other subjects, and so another curvature.
    del work.carried["memory"]
    finished = done + 1 == len(rungs) or not _steps_left(work)
    return Report(len(subjects), True, _taken(work), found.objective, finished)


def smoothness(
    work: Work, tolerance: float = _SETTLED, rounds: int = _MOST_ROUNDS_FOR_PRIORS
) -> Report:
    """The evidence chooses the priors anew in every round, until that hardly moves the fit."""
    objective, steps = work.objective, _steps_left(work)
    if steps and not work.carried and rungs_of(work.subjects, work.fit.source.panel) > 1:
        _make_room(objective)
    before = float(work.carried.get("freedom", math.inf))
    trust = _TRUST * min(1, _STEADY_ROUNDS / (int(work.carried.get("rounds", 0)) + 1))
    found = _round(work, objective, steps, trust=trust * bool(steps))
    moved = max(abs(found.change), abs(found.freedom - before))
    settled = steps > 0 and moved < max(
        tolerance * found.freedom + 0.5, _negligible(objective, found)
    )
    finished = settled or not _steps_left(work) or int(work.carried["rounds"]) >= rounds
    return Report(len(work.subjects), settled, _taken(work), found.objective, finished)


def roughly(work: Work) -> Report:
    """`smoothness` for a model that gives no estimate."""
    return smoothness(work, ROUGHLY, _ROUGH_ROUNDS)


def maximum(work: Work, tolerance: float | None = None) -> Report:
    """With the priors fixed, rounds until one gains next to nothing. Hazards take turns with it."""
    steps, gain = _steps_left(work), 0.0
    if work.fitted.schema.kinds:
        # Curves that the events have not yet corrected would call for slopes that are not there.
        done = int(work.carried.get("rounds", 0))
        gain = fit_hazards(work, choose=done in (0, _PLAIN_ROUNDS), plain=not done)[1]
        objective = work.objective_of(work.subjects, events=True)
    else:
        objective = work.objective
    if tolerance is None:
        objective.be_exact()
    found = _round(work, objective, steps)
    gain, enough = (
        gain + found.gain,
        max((tolerance or 0) * found.freedom, _negligible(objective, found)),
    )
    # Where no step gains any more, the approximations of the likelihood have been reached.
    stuck = steps > 0 and not gain > 0
    converged = steps == STEPS_A_ROUND and gain + found.promise < enough * (_STUCK if stuck else 1)
    finished = converged or stuck or not _steps_left(work)
    return Report(len(work.subjects), converged, _taken(work), found.objective, finished)


def _negligible(objective: ProcessObjective, found: Round) -> float:
    """A gain that is not worth another round.

    In a large cohort the last gains only share the variance out between the kernel's terms, and the
    means are solved for afterwards. There it is enough that predictions have stopped gaining.
    """
    cells, least = objective.extent.cells, CONVERGED * found.freedom
    return max(least, min(least * (cells / _USUAL_CELLS) ** 1.5, _MOST_A_CELL * cells))


def _taken(work: Work) -> int:
    return int(work.carried.get("steps", 0))


def _steps_left(work: Work) -> int:
    """For the next round, of those that `gaussian.max_steps` allows a model."""
    reports = work.member.reports
    taken = _taken(work) + sum(reports[name].iterations for name in CLIMBS if name in reports)
    return max(min(work.fit.settings.gaussian.max_steps - taken, STEPS_A_ROUND), 0)


def _round(work: Work, objective: ProcessObjective, steps: int, trust: float = 0.0) -> Round:
    carried, device = work.carried, work.fitted.model.device
    memory = Memory(*carried["memory"].to(device)) if "memory" in carried else None
    objective.damping = float(carried.get("damping", objective.damping))
    found = ascend(objective, steps, memory, trust)
    carried["damping"] = torch.tensor(objective.damping, dtype=torch.float64)
    carried["rounds"] = torch.tensor(int(carried.get("rounds", 0)) + 1)
    carried["steps"] = torch.tensor(_taken(work) + steps)
    carried["freedom"] = torch.tensor(found.freedom, dtype=torch.float64)
    carried["memory"] = torch.stack(found.memory)
    work.loss = -found.log_likelihood / objective.extent.records if steps else None
    return found


@torch.no_grad()
def _make_room(objective: ProcessObjective) -> None:
    """Widen a start that is far too narrow for some features, which would take many steps."""
    warp = objective.warp.fixed()
    for _ in range(_WIDENINGS):
        squares, expected = objective.totals(lambda batch: batch.surprise(warp))
        factors = (squares / expected).nan_to_num(1, 1)
        if not (factors > _TOO_NARROW).any():
            break
        objective.process.kernel.widen(torch.where(factors > _TOO_NARROW, factors, 1))
