"""What a step of a fit works on, and how it says that it ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.weights import representative
from pfm_lightning.fit.curves.minibatch import Minibatch
from pfm_lightning.fit.curves.pieces import SAMPLE, cut, own_share, record_groups
from pfm_lightning.fit.curves.process_objective import ProcessObjective
from pfm_lightning.fit.events.joint_minibatch import JointMinibatch
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.tasks.fitted import Fitted

if TYPE_CHECKING:
    from pfm_lightning.fit.cohort_fit import CohortFit, FoldModel

# Enough to hide a minibatch's overhead, and few enough for its arrays to stay small.
_VALUES_A_MINIBATCH = 30_000
_VALUES_FOR_CURVATURE, _LONGEST_STRIDE = 12_000, 32


class Report(NamedTuple):
    """How a step ended."""

    subjects: int
    converged: bool = True
    iterations: int = 0
    objective: float = math.inf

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
        on_round: Hears of a climb's steps so far, and the negative log-likelihood of a record.
    """

    fit: "CohortFit"
    member: "FoldModel"
    subjects: Ints
    group: ProcessGroup
    on_round: Callable[[int, float], None] = lambda *_: None

    @property
    def fitted(self) -> Fitted:
        return self.member.fitted

    @property
    def panel(self) -> Panel:
        return self.fit.cohort.panel.select(self.subjects)

    @property
    def representative(self) -> Ints:
        """The `subjects`, for a step that counts each once."""
        return self.subjects[representative(self.panel)]

    def objective_of(
        self, subjects: Ints, events: bool = False, fit_warp: bool = True
    ) -> ProcessObjective:
        """With `events`, how each record ends counts too, under the hazards as they stand."""
        fit, fitted = self.fit, self.fitted
        pieces = cut(fit.cohort.panel, subjects, 0, fit.recipe.most_records(fit))
        share, extent = own_share(pieces, self.group)
        samples = min(len(pieces) // SAMPLE.most, extent.cells // _VALUES_FOR_CURVATURE)
        stride = int(np.clip(samples, 1, _LONGEST_STRIDE))
        wanted = pieces.cell_counts[share].sum() / _VALUES_A_MINIBATCH
        count = min(stride * max(round(wanted / stride), 1), len(share))
        batches = []
        for chosen in np.array_split(np.random.default_rng(0).permutation(share), count):
            part = pieces.select(np.sort(chosen))
            records = record_groups(fitted, part, ~np.isnan(part.values))
            kind = JointMinibatch if events else Minibatch
            batches.append(kind(fitted, part, records, fit.recipe.ends(fit, part)))
        variances, fit_warp = self.member.variances, fit_warp and fit.settings.gaussian.warp
        return ProcessObjective(fitted, batches, extent, variances, fit_warp, stride)


Step = Callable[[Work], Report]
