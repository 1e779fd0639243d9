"""How far each class probability is to be trusted, from every fold's held-out subjects."""

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.classifier.stack import bayes_odds
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.tasks.batches import Cap, some_subjects
from pfm_lightning.tasks.classification import class_scores, fit_temperature, posterior

_SCORED_A_FOLD = Cap(100, 1000, values=15_000)


def calibrate_classes(fit: CohortFit, group: ProcessGroup) -> float:
    """Give the exported models their stacked classifiers, and return PFM-Bayes' temperature."""
    if (classes := fit.shape.classes) == 1:
        return 1.0
    scored, scores = _held_out_scores(fit, group)
    temperature, odds, final = 1.0, np.zeros((0, classes)), fit.final.fitted
    if len(scored):
        panel = fit.cohort.panel.select(scored)
        temperature = fit_temperature(scores, panel.labels, priors := final.log_priors(panel))
        odds = bayes_odds(posterior(scores, priors, temperature), final.frequencies)
    for member in fit.exported_members:
        fold = None if member is fit.final else member.fold
        stack = fit.learners.stack(fold, scored, odds, temperature)
        member.model.classifier.hold(stack.to_arrays(), member.model.device)
    return temperature if fit.calibrates else 1.0


def _held_out_scores(fit: CohortFit, group: ProcessGroup) -> tuple[Ints, Floats]:
    """Some subjects, and their `class_scores`. The paper's recipe has at most one whole fold."""
    panel, scored, scores = fit.cohort.panel, [np.zeros(0, np.int64)], []
    for member in (fit.members if fit.calibrates else fit.exported_members)[1:]:
        subjects = fit.held_out(member)
        subjects = subjects[some_subjects(panel.select(subjects), _SCORED_A_FOLD)]
        share = class_scores(member.fitted, panel.select(subjects[group.share(len(subjects))]))
        scores.append(group.gathered(member.fitted.tensor(share), len(subjects)).cpu().numpy())
        scored.append(subjects)
    return np.concatenate(scored), np.concatenate([np.zeros((0, fit.shape.classes)), *scores])
