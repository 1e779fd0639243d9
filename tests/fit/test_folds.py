"""A model that judges a fold's subjects has unlearned them."""

import numpy as np

from pfm_lightning.config.settings import resolve
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.process import fit_process
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.recipes import new_fit
from pfm_lightning.tasks.density import log_likelihood


def test_a_folds_model_scores_its_subjects_as_a_fit_that_never_saw_them(simulate):
    settings = resolve("default", 0, {"data": {"subject": "id", "time": "time"}})
    fit = new_fit(Cohort.read(simulate(60), settings.data, 0), settings)
    fit_process(fit, ProcessGroup())

    def scored(fitted, member):
        return log_likelihood(fitted, fit.cohort.panel.select(fit.held_out(member))).sum()

    def never_saw(member):
        other = new_fit(fit.source, settings)
        others = fit.training(member)
        other.training = lambda _: others
        other.members, other.validation = other.members[:1], None
        other.has_flow = False
        fit_process(other, ProcessGroup())
        return other.final.fitted

    models = (lambda _: fit.final.fitted), (lambda member: member.fitted), never_saw
    seen, unlearned, unseen = (
        np.sum([scored(model(member), member) for member in fit.members[2:]]) for model in models
    )
    assert seen - unseen > 30
    assert abs(unlearned - unseen) < (seen - unseen) / 3
