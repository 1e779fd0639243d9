"""The last choices of a fit, made on held-out subjects."""

import numpy as np

from pfm_lightning.data.panel import Floats, Ints
from pfm_lightning.tasks.classification import class_scores, fit_temperature
from pfm_lightning.tasks.density import class_log_likelihoods
from pfm_lightning.training.ensemble import Ensemble, Member
from pfm_lightning.training.team import Team

_MOST_SUBJECTS = 1000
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
