"""The likelihood of the visits together with that of how each record ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.hazard import Hazard, forecast
from pfm_lightning.model.process.interval_fit import IntervalFit
from pfm_lightning.model.process.state_space import StateSpace


class Ends(NamedTuple):
    """Of a sample's n records: `outcomes` [n, 3], and the context of their `nodes` [n·Q].

    `owners` [N] has each visit's record, and `normals` [Q·K, S] integrate over the curves.
    """

    hazard: Hazard
    outcomes: Tensor
    nodes: Context
    owners: Tensor
    normals: Tensor


class JointFit(IntervalFit):
    """The hazards stay as they are. They pull the curves of those who left towards high risk."""

    ends_of_records: Ends

    def log_likelihood(self) -> Tensor:
        hazard, outcomes, context, owners, normals = self.ends_of_records
        values, blur, _ = self._cells()
        residuals = values - self.process.mean(self.sample.context, self.basis)
        space = self.kernel.terms(self.sample.context, self.basis).state_space()
        expected, count = hazard.expected(self.process.mean(context), context), len(hazard.nodes)
        # Only a class changes the kernel.
        shared = not context.contrasts.shape[1]
        nodes = self.kernel(context.take(slice(count if shared else None)))
        nodes = StateSpace(*(part.unflatten(0, (-1, count)) for part in nodes))
        total, weights = super().log_likelihood(), hazard.weights()
        for visits, seen in self.sample.groups:
            own = owners[visits[:, 0]]
            at = nodes if shared else nodes.take(own)
            found = forecast(at, weights, space.take(visits), residuals[visits], seen, blur[visits])
            logs = expected[own, None] + found.draws(normals).unflatten(2, expected.shape[1:])
            each = hazard.outcomes(outcomes[own]).log_likelihood(logs)
            total = total + (each.logsumexp(1) - torch.tensor(each.shape[1]).log()).sum()
        return total
