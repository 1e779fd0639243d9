"""The subjects that flows of scores are trained and judged on."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.weights import representative
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.model.shape.interface import FlowOfScores
from pfm_lightning.model.shape.tabulated import Posterior
from pfm_lightning.tasks.batches import Cap, some_subjects
from pfm_lightning.tasks.components import score_posteriors, static_inputs

if TYPE_CHECKING:
    from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel

_SUBJECTS = Cap(300, 4000, values=250_000)


class ScoreCohort:
    """A row is a place among its `subjects`."""

    def __init__(self, fit: "CohortFit") -> None:
        self.fit = fit
        self._principal: dict[int, Posterior] = {}

    @cached_property
    def subjects(self) -> Ints:
        """All, or of very many a part that is taken evenly from every class."""
        panel, classes = self.fit.cohort.panel, self.fit.shape.classes
        labels = panel.labels
        most = len(some_subjects(panel, _SUBJECTS))
        order = np.random.default_rng(self.fit.settings.seed).permutation(representative(panel))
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

    def principal_posterior(self, member: "FoldModel", group: ProcessGroup) -> Posterior:
        """That of the member's principal scores, before their rotation."""
        flow = member.fitted.subject_model.scores
        rotation = flow.rotation
        if member.fold not in self._principal:
            flow.rotation = torch.eye(len(rotation)).to(rotation)
            self._principal[member.fold] = self.posterior(member, flow, group, drawn=False)
            flow.rotation = rotation
        return Posterior(*(part.to(rotation) for part in self._principal[member.fold]))

    def posterior(
        self, member: "FoldModel", flow: FlowOfScores, group: ProcessGroup, drawn: bool
    ) -> Posterior:
        """The `score_posteriors` of one of the member's flows."""
        count = len(self.subjects)
        panel = self.fit.cohort.panel.select(self.subjects[group.share(count)])
        rows = group.gathered(score_posteriors(member.fitted, panel, flow, drawn), count)
        return Posterior(*rows.tensor_split([1], dim=1))
