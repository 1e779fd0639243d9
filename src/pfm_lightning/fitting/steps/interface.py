"""What a step of a fit works on, and how it says that it ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.fitting.joint_minibatch import JointMinibatch
from pfm_lightning.fitting.minibatch import Minibatch
from pfm_lightning.fitting.pieces import cut, own_share, piece_costs, record_groups
from pfm_lightning.fitting.process_objective import ProcessObjective
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.tasks.fitted import Fitted

if TYPE_CHECKING:
    from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel

# Long enough to hide a minibatch's overhead, and short enough for its arrays to stay small.
_MINIBATCH_MICROSECONDS, _EVENT_MICROSECONDS = 150_000, 100
_ENOUGH_FOR_CURVATURE, _LONGEST_STRIDE = 1200, 16


class Report(NamedTuple):
    """How a step ended. One that is not `finished` is called again, after a checkpoint."""

    subjects: int
    converged: bool = True
    iterations: int = 0
    objective: float = math.inf
    finished: bool = True

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Report":
        return cls(int(numbers[0]), bool(numbers[1]), int(numbers[2]), numbers[3])

    def to_json(self) -> dict[str, Any]:
        """Without what does not apply to the step."""
        found = {"subjects": self.subjects, "converged": self.converged}
        more = {"iterations": self.iterations, "objective": round(self.objective, 3)}
        return found | more if math.isfinite(self.objective) else found


@dataclass
class Work:
    """One step's work on one model, whose likelihood is that of `subjects`.

    Nothing here follows the seed: it chooses the held-out subjects, and never the final model.

    Attributes:
        carried: What the step hands to its own next call. A checkpoint holds it.
        loss: The latest negative log-likelihood of a record, if the step has one to show.
    """

    fit: "CohortFit"
    member: "FoldModel"
    subjects: Ints
    group: ProcessGroup
    carried: dict[str, Tensor] = field(default_factory=dict)
    loss: float | None = None

    @property
    def fitted(self) -> Fitted:
        return self.member.fitted

    @property
    def panel(self) -> Panel:
        return self.fit.cohort.panel.select(self.subjects)

    @cached_property
    def objective(self) -> ProcessObjective:
        """That of the visits alone."""
        return self.objective_of(self.subjects)

    def objective_of(self, subjects: Ints, events: bool = False) -> ProcessObjective:
        """With `events`, how each record ends counts too, under the hazards as they stand."""
        fit, fitted = self.fit, self.fitted
        pieces = cut(fit.cohort.panel, subjects, 0, fit.recipe.most_records(fit))
        share, extent = own_share(pieces, self.group)
        cost = (piece_costs(pieces)[share] + _EVENT_MICROSECONDS * events).sum()
        stride = int(np.clip(len(pieces) // _ENOUGH_FOR_CURVATURE, 1, _LONGEST_STRIDE))
        count = min(stride * max(round(cost / _MINIBATCH_MICROSECONDS / stride), 1), len(share))
        batches = []
        for chosen in np.array_split(np.random.default_rng(0).permutation(share), count):
            part = pieces.select(np.sort(chosen))
            records = record_groups(fitted, part, ~np.isnan(part.values))
            kind = JointMinibatch if events else Minibatch
            batches.append(kind(fitted, part, records, fit.recipe.ends(fit, part)))
        variances, fit_warp = self.member.variances, fit.settings.gaussian.warp
        return ProcessObjective(fitted, batches, extent, variances, fit_warp, stride)


Step = Callable[[Work], Report]
