"""The estimating equations of the mean's coefficients, on whole records.

A point has M·p changes of those coefficients. With K kinds of event, M·K more follow: curves of the
same design that are added to the log-hazards. They stand for the baselines and the covariates'
hazard ratios, which would follow any change of the mean if they were fitted again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.process.hazard import NODES, Forecast, forecast
from pfm_lightning.model.process.parameter_error import Orders
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import (
    expected_channels,
    node_context,
    node_kernel,
    paired_normals,
)

_EVENT_DRAWS = 64

Result = TypeVar("Result")


class _Shifted(GaussianLaw):
    """The process with its mean moved, and without the error of its curves."""

    def __init__(self, fitted: Fitted, orders: Orders, shift: Tensor) -> None:
        super().__init__(fitted.model)
        self.orders, self.shift = orders, shift

    def design(self, visits: Visits) -> Tensor:
        return self.orders.design(self.model.process, visits.context).unflatten(0, visits.shape)

    def before_flow(self, visits: Visits) -> tuple[Tensor, StateSpace]:
        process = self.model.process
        mean = process.mean(visits.context).unflatten(0, visits.shape)
        mean = mean + self.design(visits) @ self.shift
        return mean[:, :, None], visits.by_subject(process.kernel(visits.context))


class Whitened(NamedTuple):
    """n records of m cells, with their covariance taken out, for a point of D numbers."""

    residuals: Tensor  # [n, m, 1]
    links: Tensor  # [n, m, k]: the covariance with the subject's scores
    design: Tensor  # [n, m or more, D]: its square is the information; further rows are events'
    scores: Tensor  # [n, D]: each record's gradient
    weights: Tensor  # [n, 1, 1] the subjects'


@dataclass(frozen=True)
class Equations:
    fitted: Fitted
    panel: Panel
    orders: Orders

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The curves and orders of each term."""
        return self.orders.shapes(self.fitted.model.process)

    @property
    def size(self) -> int:
        """M·p."""
        return sum(map(math.prod, self.shapes)) * self.panel.values.shape[1]

    def fitted_coefficients(self) -> Tensor:
        """[D] those of the process, which a point is added to."""
        process = self.fitted.model.process
        parts = zip(
            [process.trend, *(t.coefficients for t in process.effects)], self.shapes, strict=True
        )
        rows = torch.cat([pad(part, (0, 0, 0, k))[:, :k].flatten(0, 1) for part, (_, k) in parts])
        return pad(rows.flatten(), (0, len(rows) * len(self.fitted.schema.kinds)))

    def each(self, point: Tensor, compute: Callable[[Whitened], Result]) -> Iterator[Result]:
        """`compute` of every batch of records."""
        fitted, features = self.fitted, self.panel.values.shape[1]
        law = _Shifted(fitted, self.orders, point[: self.size].view(-1, features))
        observation = Thresholded(fitted.schema.domains, fitted.model.warp, law)

        def of_batch(labelled: tuple[int, Batch]) -> Result:
            label, batch = labelled
            visits = batch.schedule(fitted, label)
            records = observation.observe(visits, batch.values, batch.sides, 0.5)[0]
            mean, space = law.before_flow(visits)
            solver, centred = records.solver(space), (records.values - mean).mT
            columns = _for_each(law.design(visits), features)
            links = fitted.subject_model.score_links(space, label)
            residuals, links, design = (solver.whiten(x)[0] for x in (centred, links, columns))
            sampling = fitted.tensor(self.panel.subject_weights[batch.subjects, None, None])
            found = Whitened(residuals, links, design, (residuals.mT @ design)[:, 0], sampling)
            if fitted.schema.kinds:
                nodes = node_kernel(fitted, batch, label)
                weights = fitted.subject_model.hazard.weights()
                given = forecast(nodes, weights, space, centred[..., 0], solver)
                through = -solver.whiten(given.links)[0].mT @ design
                found = self._with_events(found, batch, label, given, through, point)
            return compute(found)

        draws = max(len(point) // 4, _EVENT_DRAWS * bool(fitted.schema.kinds))
        work = class_batches(self.panel, fitted.classes, draws)
        return each_of(work, of_batch, "Standard errors", fitted.model.device)

    def _with_events(
        self,
        found: Whitened,
        batch: Batch,
        label: int,
        given: Forecast,
        through: Tensor,
        point: Tensor,
    ) -> Whitened:
        """A change of the mean reaches the channels `through` [n, ·, M·p] the residuals."""
        fitted, hazard = self.fitted, self.fitted.subject_model.hazard
        context = node_context(fitted, batch.panel, batch.subjects, label)
        design = self.orders.design(fitted.model.process, context).unflatten(0, (-1, NODES))
        kinds, through = len(fitted.schema.kinds), through.unflatten(1, (NODES, -1))
        added = pad(_for_each(design, kinds), (0, 0, 0, through.shape[2] - kinds))
        drawn = given.draws(fitted.tensor(paired_normals(given.mean.shape[1], _EVENT_DRAWS)))
        channels = (
            expected_channels(fitted, batch, label) + drawn + (added @ point[self.size :])[:, None]
        )
        logs, ends = hazard.logs(channels), cast(Floats, batch.panel.outcomes)[batch.subjects]
        outcomes = hazard.outcomes(fitted.tensor(ends))
        chances = outcomes.log_likelihood(logs).softmax(1)[..., None, None]
        slopes = (chances * hazard.by_channel(outcomes.gradients(logs), channels)).sum(1)
        curvatures = (chances * outcomes.expected(logs)).sum(1)
        both, wider = torch.cat([through, added], dim=3), (0, added.shape[3])
        usual = (chances * channels).sum(1)[:, :, None].expand(-1, -1, kinds, -1)
        rows = hazard.by_channel(curvatures.sqrt().diag_embed(), usual) @ both
        return found._replace(
            design=torch.cat([pad(found.design, wider), rows.flatten(1, 2)], dim=1),
            scores=pad(found.scores, wider) + (slopes[..., None] * both).sum((1, 2)),
        )


def _for_each(design: Tensor, count: int) -> Tensor:
    """[n, J, count, M·count] from [n, J, M], with coefficients of its own for each of `count`."""
    return (design[:, :, None, :, None] * torch.eye(count).to(design)[:, None]).flatten(3)
