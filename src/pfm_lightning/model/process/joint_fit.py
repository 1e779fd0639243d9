"""The likelihood of the visits together with that of how each record ends."""

import math
from typing import NamedTuple

from torch import Tensor

from pfm_lightning.model.observation.power_warp import CellWarp
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.hazard import Hazard, forecast
from pfm_lightning.model.process.minibatch import Minibatch
from pfm_lightning.model.process.solver import solver_of
from pfm_lightning.model.process.state_space import StateSpace


class Ends(NamedTuple):
    """Of a minibatch's n records: `outcomes` [n, 3], and the context of their `nodes` [n·Q].

    `owners` [N] has each visit's record, and `normals` [Q·K, S] integrate over the curves.
    """

    hazard: Hazard
    outcomes: Tensor
    nodes: Context
    owners: Tensor
    normals: Tensor


class JointMinibatch(Minibatch):
    """The hazards stay as they are. They pull the curves of those who left towards high risk."""

    ends_of_records: Ends

    def log_likelihood(self, warp: CellWarp) -> Tensor:
        hazard, outcomes, context, owners, normals = self.ends_of_records
        (values, blur, _), (mean, terms) = self.cells(warp), self.model()
        residuals, blur = (self.records.table(own, len(owners)) for own in (values - mean, blur))
        space = terms.state_space()
        expected, count = hazard.expected(self.process.mean(context), context), len(hazard.nodes)
        # Only a class changes the kernel.
        shared = not context.contrasts.shape[1]
        nodes = self.process.kernel(context.take(slice(count if shared else None)))
        nodes = StateSpace(*(part.unflatten(0, (-1, count)) for part in nodes))
        total, weights = super().log_likelihood(warp), hazard.weights()
        for group in self.records.groups:
            visits = group.positions
            own, records = owners[visits[:, 0]], space.take(visits)
            at = nodes if shared else nodes.take(own)
            solver = solver_of(records, group.seen, blur[visits])
            found = forecast(at, weights, records, residuals[visits], solver)
            logs = expected[own, None] + found.draws(normals).unflatten(2, expected.shape[1:])
            each = hazard.outcomes(outcomes[own]).log_likelihood(logs)
            total = total + (each.logsumexp(1) - math.log(each.shape[1])).sum()
        return total
