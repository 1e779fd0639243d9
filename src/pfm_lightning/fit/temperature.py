"""The temperature of the class probabilities, from every fold's held-out subjects."""

import numpy as np

from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.tasks.batches import Cap, some_subjects
from pfm_lightning.tasks.classification import class_scores, fit_temperature

_SCORED_A_FOLD = Cap(100, 1000, values=15_000)


def temperature(fit: CohortFit, group: ProcessGroup) -> float:
    """The models stay as they are."""
    if not fit.calibrates:
        return 1.0
    panel, scores, scored = fit.cohort.panel, [], []
    for member in fit.members[1:]:
        subjects = fit.held_out(member)
        subjects = subjects[some_subjects(panel.select(subjects), _SCORED_A_FOLD)]
        share = class_scores(member.fitted, panel.select(subjects[group.share(len(subjects))]))
        scores.append(group.gathered(member.fitted.tensor(share), len(subjects)).cpu().numpy())
        scored.append(subjects)
    panel = panel.select(np.concatenate(scored))
    return fit_temperature(np.concatenate(scores), panel.labels, fit.final.fitted.log_priors(panel))
