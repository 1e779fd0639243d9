"""The last choices of a fit."""

import copy
from dataclasses import replace

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.evaluation.subsets import subsample
from pfm_lightning.model.panel_model import Frame, standard_log_density
from pfm_lightning.tasks.classification import class_scores, fit_temperature
from pfm_lightning.tasks.density import class_log_likelihoods
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.team import Team
from pfm_lightning.training.visits import map_visits

_MOST_SUBJECTS = _CHECKED_VISITS = 1000
# Nats a measured cell. Smaller gains in likelihood came with worse completion, not better.
_DECISIVE_GAIN = 0.1


def _some(subjects: Ints) -> Ints:
    return subjects[:: -(-len(subjects) // _MOST_SUBJECTS)]


def _gathered(member: Member, rows: Floats, count: int, team: Team) -> Floats:
    """All `count` rows, from each process's share of them."""
    whole = np.zeros((count, *rows.shape[1:]))
    whole[team.share(count)] = rows
    return team.total(member.fitted.tensor(whole)).cpu().numpy()


def choose_joint_form(ensemble: Ensemble, team: Team) -> None:
    """Tie a subject's visits through the flow only where that explains subjects far better.

    A flow bends the straight lines along which some data move within a subject, and can then
    improve the density at each time while it harms completion.
    """
    member = ensemble.twin or ensemble.final
    shape = member.model.architecture
    if not shape.gaussian_start or not (member.model.uses_flow or shape.kernel == "network"):
        return
    subjects = _some(member.held_out if ensemble.twin else member.train)
    panel = ensemble.cohort.panel.select(subjects[team.share(len(subjects))])
    copula, anchored = (
        class_log_likelihoods(member.fitted, panel, form, panel.labels).max(1)
        for form in ("copula", "anchored")
    )
    gain = float(np.nan_to_num(_gathered(member, copula - anchored, len(subjects), team).mean()))
    ensemble.findings["copula_gain"] = gain
    cells = (~np.isnan(ensemble.cohort.panel.select(subjects).values)).sum() / len(subjects)
    for chosen in ensemble.complete_members:
        chosen.model.copula = bool(gain > _DECISIVE_GAIN * cells)


def calibrate(ensemble: Ensemble, team: Team) -> None:
    """Set the temperature of the class probabilities from every fold's held-out subjects."""
    if not ensemble.calibrates:
        return
    panel, scores, labels = ensemble.cohort.panel, [], []
    for member in ensemble.members[1:]:
        subjects = _some(member.held_out)
        share = class_scores(member.fitted, panel.select(subjects[team.share(len(subjects))]))
        scores.append(_gathered(member, share, len(subjects), team))
        labels.append(panel.labels[subjects])
    priors = ensemble.final.fitted.frequencies
    temperature = fit_temperature(np.concatenate(scores), np.concatenate(labels), priors)
    for member in ensemble.complete_members:
        member.model.temperature = temperature


def choose_solver_steps(ensemble: Ensemble) -> int:
    """The fewest solver steps that leave the log-density of training visits as it is."""
    flow, model = ensemble.settings.flow, ensemble.final.model
    if not (model.uses_flow and flow.solver_tolerance):
        return flow.solver_steps
    points = subsample(ensemble.cohort.panel, _CHECKED_VISITS, 0)
    trial = replace(ensemble.final.fitted, model=copy.deepcopy(model))

    def densities(steps: int) -> Tensor:
        def transform(frame: Frame, warped: Tensor) -> Tensor:
            latent, log_det = frame.pull_back(warped)
            return (standard_log_density(latent) + log_det)[..., None]

        trial.model.architecture = replace(model.architecture, solver_steps=steps)
        return map_visits(trial, points, transform, (1, 1), 0, Team())

    reference = densities(flow.solver_steps)
    fewer = (steps for steps in (2, 3, 4, 6, 8, 12, 16, 32) if steps < flow.solver_steps)
    enough = (k for k in fewer if (densities(k) - reference).abs().mean() < flow.solver_tolerance)
    return next(enough, flow.solver_steps)
