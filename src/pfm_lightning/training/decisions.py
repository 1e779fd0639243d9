"""The last choices of a fit."""

import copy
from dataclasses import replace

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.evaluation.subsets import subsample
from pfm_lightning.model.flow.visit_map import VisitMap
from pfm_lightning.model.laws.copula import CopulaLaw
from pfm_lightning.model.laws.format1 import AnchoredLaw
from pfm_lightning.model.panel_model import LawName
from pfm_lightning.model.process.kalman import standard_log_density
from pfm_lightning.tasks.classification import class_scores, fit_temperature
from pfm_lightning.tasks.costs import affordable
from pfm_lightning.tasks.density import class_log_likelihoods
from pfm_lightning.training.cohort_fit import CohortFit, Decisions
from pfm_lightning.training.ranks import ProcessGroup
from pfm_lightning.training.visit_pool import map_visits

_MOST_SUBJECTS = _CHECKED_VISITS = 1000
# Seconds of `record_costs`, the fewest subjects and the most.
_SCORED_A_FOLD = 0.03, 100, 1000
# Nats a measured cell. Smaller gains in likelihood came with worse completion, not better.
_DECISIVE_GAIN = 0.1


def decide(fit: CohortFit, group: ProcessGroup) -> None:
    """Set the fit's decisions from its models as they stand, which are not changed."""
    fit.decisions = Decisions(_law(fit, group), _temperature(fit, group), _solver_steps(fit))


def _some(subjects: Ints) -> Ints:
    return subjects[:: -(-len(subjects) // _MOST_SUBJECTS)]


def _law(fit: CohortFit, group: ProcessGroup) -> LawName:
    """Tie a subject's visits through the flow only where that explains subjects far better.

    A flow bends the straight lines along which some data move within a subject, and can then
    improve the density at each time while it harms completion.
    """
    member = fit.validation or fit.final
    if member.model.law != "anchored":
        return member.model.law
    subjects = _some(fit.held_out(member) if fit.validation else fit.training(member))
    panel = fit.cohort.panel.select(subjects[group.share(len(subjects))])
    copula, anchored = (
        class_log_likelihoods(member.fitted, panel, law(member.model), panel.labels).max(1)
        for law in (CopulaLaw, AnchoredLaw)
    )
    gains = group.gathered(member.fitted.tensor(copula - anchored), len(subjects))
    gain = fit.findings["copula_gain"] = float(np.nan_to_num(gains.cpu().numpy().mean()))
    cells = (~np.isnan(fit.cohort.panel.select(subjects).values)).sum() / len(subjects)
    return "anchored classes" if gain > _DECISIVE_GAIN * cells else "anchored"


def _temperature(fit: CohortFit, group: ProcessGroup) -> float:
    """The temperature of the class probabilities, from every fold's held-out subjects."""
    if not fit.calibrates:
        return 1.0
    panel, scores, scored = fit.cohort.panel, [], []
    for member in fit.members[1:]:
        subjects = fit.held_out(member)
        if fit.shape.natural:
            subjects = subjects[affordable(panel.select(subjects), *_SCORED_A_FOLD, 0)]
        subjects = _some(subjects)
        share = class_scores(member.fitted, panel.select(subjects[group.share(len(subjects))]))
        scores.append(group.gathered(member.fitted.tensor(share), len(subjects)).cpu().numpy())
        scored.append(subjects)
    panel = panel.select(np.concatenate(scored))
    return fit_temperature(np.concatenate(scores), panel.labels, fit.final.fitted.log_priors(panel))


def _solver_steps(fit: CohortFit) -> int:
    """The fewest solver steps that leave the log-density of training visits as it is."""
    flow, model = fit.settings.flow, fit.final.model
    if fit.shape.moves_subjects or not (model.uses_flow and flow.solver_tolerance):
        return flow.solver_steps
    points = subsample(fit.cohort.panel, _CHECKED_VISITS, 0)
    trial = replace(fit.final.fitted, model=copy.deepcopy(model))

    def densities(steps: int) -> Tensor:
        def transform(visit_map: VisitMap, warped: Tensor) -> Tensor:
            latent, log_det = visit_map.pull_back(warped)
            return (standard_log_density(latent) + log_det)[..., None]

        trial.model.architecture = replace(model.architecture, solver_steps=steps)
        return map_visits(trial, points, transform, (1, 1), 0, ProcessGroup())

    reference = densities(flow.solver_steps)
    fewer = (steps for steps in (2, 3, 4, 6, 8, 12, 16, 32) if steps < flow.solver_steps)
    enough = (k for k in fewer if (densities(k) - reference).abs().mean() < flow.solver_tolerance)
    return next(enough, flow.solver_steps)
