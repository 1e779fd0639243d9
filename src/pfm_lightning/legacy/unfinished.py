"""Finishing the runs that formats 1 and 2 began."""

from typing import Any

import numpy as np
import torch

from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.fitting.cohort import Cohort
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.state import State, prefixed, section
from pfm_lightning.fitting.steps.interface import Report
from pfm_lightning.legacy.format1 import AnchoredClassesLaw, AnchoredLaw
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.paper.fitting.recipe import VisitRecipe
from pfm_lightning.paper.model.copula import CopulaLaw
from pfm_lightning.tasks.density import class_log_likelihoods

_MOST_SUBJECTS = 1000
# Nats a measured cell. Smaller gains in likelihood came with worse completion, not better.
_DECISIVE_GAIN = 0.1


class Format1Recipe(VisitRecipe):
    """Its first checkpoint came after the Gaussian process, so no step of that is left."""

    def schema(self, cohort: Cohort) -> Schema:
        return cohort.schema

    def covariate_model(self, schema: Schema, panel: Panel) -> None:
        return None

    def cohort(self, fit: CohortFit) -> Cohort:
        return fit.source

    def needs_kernel(self, model: PanelModel) -> bool:
        return not isinstance(model.law(), GaussianLaw)

    def decide(self, fit: CohortFit, group: ProcessGroup) -> dict[str, Any]:
        law = "anchored classes" if _copula_wins(fit, group) else "as it is"
        return super().decide(fit, group) | {"law": law}


def _copula_wins(fit: CohortFit, group: ProcessGroup) -> bool:
    """Whether tying a subject's visits through the flow explains subjects far better."""
    member = fit.validation or fit.final
    if not isinstance(law := member.model.law(), AnchoredLaw):
        return isinstance(law, AnchoredClassesLaw)
    subjects = fit.held_out(member) if fit.validation else fit.training(member)
    subjects = subjects[:: -(-len(subjects) // _MOST_SUBJECTS)]
    panel = fit.cohort.panel.select(subjects[group.share(len(subjects))])
    copula, anchored = (
        class_log_likelihoods(member.fitted, panel, each, panel.labels).max(1)
        for each in (CopulaLaw(law.model), law)
    )
    gains = group.gathered(member.fitted.tensor(copula - anchored), len(subjects))
    gain = fit.findings["copula_gain"] = float(np.nan_to_num(gains.cpu().numpy().mean()))
    cells = (~np.isnan(fit.cohort.panel.select(subjects).values)).sum() / len(subjects)
    return bool(gain > _DECISIVE_GAIN * cells)


def snapshot(stored: State, fits: list[CohortFit]) -> State:
    """A stage's snapshot as today's, for `fits` that have been made anew.

    Format 2 counted through jobs: the validation model's if it had a process of its own, the final
    one's, and then the other folds'. If any is left, the models go on from what they had reached.
    """
    state = dict(stored)
    for index, fit in enumerate(fits):
        rounds, ensemble = f"gaussian{index}", f"ensemble{index}"
        if f"{rounds}.progress" in state:
            continue
        own = [member for member in fit.members if fit.has_own_process(member)]
        job, _, steps, *_ = state.get(f"{rounds}.position", torch.tensor([len(own), 0, 0])).tolist()
        state = {k: v for k, v in state.items() if not k.startswith(f"{rounds}.")}
        state[f"{rounds}.progress"] = torch.tensor([steps, job >= len(own)])
        if job < len(own):
            for kind in ("model", "prior") if job == 0 and fit.validation in own else ():
                state |= prefixed(f"{ensemble}.{kind}-1", section(f"{ensemble}.{kind}0", state))
            state[f"{ensemble}.report-1.start"] = torch.tensor(Report(0))
    return state
