"""The subjects that flows of scores are trained and judged on."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.model.flow.interface import FlowOfScores
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.tasks.costs import affordable
from pfm_lightning.tasks.score_posteriors import score_posteriors, static_inputs

if TYPE_CHECKING:
    from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel

_FEWEST_SUBJECTS, _MOST_SUBJECTS, _MOST_SECONDS = 300, 4000, 0.5


class ScoreCohort:
    """A row is a place among its `subjects`."""

    def __init__(self, fit: "CohortFit") -> None:
        self.fit = fit
        self._principal: list[Posterior] = []

    @cached_property
    def subjects(self) -> Ints:
        """All, or of very many a part that is taken evenly from every class."""
        panel, classes = self.fit.cohort.panel, self.fit.shape.classes
        labels = panel.labels
        most = len(affordable(panel, _MOST_SECONDS, _FEWEST_SUBJECTS, _MOST_SUBJECTS, 0))
        order = np.random.default_rng(self.fit.settings.seed).permutation(len(labels))
        each = (order[labels[order] == k][: most // classes] for k in range(classes))
        return np.sort(order if len(order) <= most else np.concatenate(list(each)))

    @cached_property
    def inputs(self) -> Tensor:
        """[n, ·] their covariates and classes."""
        return static_inputs(self.fit.final.fitted, self.fit.cohort.panel.select(self.subjects))

    def held_out(self, member: "FoldModel") -> np.ndarray:
        """[n] the rows that `member` never trains on."""
        return np.asarray(self.fit.cohort.folds[self.subjects] == member.fold)

    def rows(self, chosen: np.ndarray) -> Tensor:
        """The places at which `chosen` [n] holds."""
        return self.fit.final.fitted.tensor(np.flatnonzero(chosen))

    def principal_posteriors(self, group: ProcessGroup) -> list[Posterior]:
        """For each member, those of the principal scores, before their rotation."""
        flows = [member.fitted.subject_model.scores for member in self.fit.members]
        rotations = [flow.rotation for flow in flows]
        if not self._principal:
            for flow in flows:
                flow.rotation = torch.eye(len(flow.rotation)).to(flow.rotation)
            self._principal = self.posteriors([*flows], group, drawn=False)
            for flow, rotation in zip(flows, rotations, strict=True):
                flow.rotation = rotation
        return [Posterior(*(part.to(rotations[0]) for part in each)) for each in self._principal]

    def posteriors(
        self, flows: list[FlowOfScores], group: ProcessGroup, drawn: bool
    ) -> list[Posterior]:
        """For each member, the `score_posteriors` of its flow."""
        fit, count = self.fit, len(self.subjects)
        panel, found = fit.cohort.panel.select(self.subjects[group.share(count)]), list[Posterior]()
        for member, flow in zip(fit.members, flows, strict=True):
            if fit.has_own_process(member):
                rows = group.gathered(score_posteriors(member.fitted, panel, flow, drawn), count)
                found.append(Posterior(*rows.tensor_split([1], dim=1)))
            else:
                found.append(found[0])
        return found
