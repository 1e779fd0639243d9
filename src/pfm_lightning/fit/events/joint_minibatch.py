"""The likelihood of the visits together with that of how each record ends."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.curves.minibatch import Minibatch
from pfm_lightning.model.observation.warp import CellWarp
from pfm_lightning.model.process.hazard import NODES, Outcomes, forecast
from pfm_lightning.model.process.record_groups import RecordGroups
from pfm_lightning.model.process.solver import solver_of
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import node_context, paired_normals

_DRAWS = 32


class JointMinibatch(Minibatch):
    """The hazards pull the curves of those who left towards high risk.

    The log-hazards of the mean curves stay as they are. A change of those is the baseline's and the
    covariates' coefficients' to follow, so it says nothing of the curves.
    """

    has_events = True

    @torch.no_grad()
    def __init__(self, fitted: Fitted, panel: Panel, records: RecordGroups, ends: Floats) -> None:
        super().__init__(fitted, panel, records, ends)
        hazard, self._owners = fitted.subject_model.hazard, fitted.tensor(panel.owners)
        nodes = node_context(fitted, panel, np.arange(len(panel)), panel.labels)
        self._expected = hazard.expected(self.process.mean(nodes), nodes)
        self._outcomes = hazard.outcomes(fitted.tensor(cast(Floats, panel.outcomes)))
        self._weights = hazard.weights()
        self._normals = fitted.tensor(paired_normals(self._weights.shape[-1], _DRAWS))
        # The kernel at the nodes is found once for all who share it.
        kinds = np.arange(len(panel)) if self.process.kernel.differs_at(nodes) else panel.labels
        _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
        places = (firsts[:, None] * NODES + np.arange(NODES)).ravel()
        self._nodes, self._kinds = nodes.take(fitted.tensor(places)), fitted.tensor(kinds)
        self._hazard = hazard

    def log_likelihood(self, warp: CellWarp) -> Tensor:
        *cells, log_weights, parts = self.residuals(warp)
        residuals, site_var = (self.records.table(x, len(self._owners)) for x in cells)
        space, nodes, found = parts.state_space(), self.process.kernel(self._nodes), []
        nodes = StateSpace(*(part.unflatten(0, (-1, NODES)) for part in nodes))
        for group in self.records.groups:
            places = group.positions
            subjects, records = self._owners[places[:, 0]], space.take(places)
            at = nodes if len(nodes.clock) == 1 else nodes.take(self._kinds[subjects])
            solver = solver_of(records, group.seen, site_var[places])
            given = forecast(at, self._weights, records, residuals[places], solver)
            logs = self._hazard.logs(self._expected[subjects] + given.draws(self._normals))
            each = Outcomes._make(part[subjects] for part in self._outcomes).log_likelihood(logs)
            found.append(given.log_likelihood + each.logsumexp(1) - math.log(_DRAWS))
        return self.records.in_order(found) + self.records.by_record(log_weights)
