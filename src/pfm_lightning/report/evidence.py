"""The subjects behind a report, and what is measured on them at a bounded cost."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.evaluation.calibration import Scores
from pfm_lightning.evaluation.risk import evaluate_risks
from pfm_lightning.evaluation.subsets import absent_from, measured, relative_cost, subsample
from pfm_lightning.evaluation.support import Surprise, surprise
from pfm_lightning.evaluation.synthetic import check_synthetic
from pfm_lightning.evaluation.verdict import QUICK, Checked, check_bands
from pfm_lightning.ingest.suspects import list_cells, name_isolated
from pfm_lightning.io.names import counted
from pfm_lightning.tasks.classification import bayes_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.screening import isolated_cells

# Visits that a default model with a handful of features gets for each job.
_PREDICTED_VISITS = 1500
_CLASSIFIED_VISITS, _SCREENED_VISITS, _RISK_VISITS = 3000, 30_000, 20_000


def _present(panel: Panel | None) -> Panel | None:
    return (measured(panel) or None) if panel is not None else None


@dataclass(frozen=True)
class Evidence:
    """`judged` is the model that has not seen `held_out`: the final one, or the validation model.

    `notes` gathers what the reader must know about subjects that were left out.
    """

    fitted: Fitted
    training: Panel | None
    held_out: Panel | None
    judged: Fitted
    seed: int
    notes: list[str] = field(default_factory=list)
    checked: Checked | None = None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        training: Panel | None,
        held_out: Panel | None,
        judged: Fitted | None,
        seed: int,
    ) -> Self:
        """Drop what has no values, and test subjects that the model was in fact trained on."""
        training, held_out, notes = _present(training), _present(held_out if judged else None), []
        if judged is fitted and training and held_out:
            unseen = absent_from(held_out, training)
            if seen := len(held_out) - len(unseen):
                notes.append(
                    f"Left out of the test table: {counted(seen, 'subject')} that the training "
                    "table also holds."
                )
            held_out = held_out.select(unseen) or None
        return cls(fitted, training, held_out, judged or fitted, seed, notes)

    @cached_property
    def isolated(self) -> list[str]:
        """A sentence on the training table's isolated extreme values, if it has any."""
        if self.training is None:
            return []
        schema, cells = self.fitted.schema, isolated_cells(self.fitted, self.training)
        return [name_isolated(schema, list_cells(schema, self.training, cells))] * bool(cells.any())

    @property
    def cohort(self) -> Panel | None:
        """The subjects to show where it does not matter whether they were held out."""
        return self.training or self.held_out

    @property
    def cohort_name(self) -> str:
        """What `cohort` is, for a caption."""
        return "training subjects" if self.training else "held-out subjects"

    def _affordable(self, panel: Panel, visits: float, purpose: str) -> Panel:
        part = subsample(panel, visits / relative_cost(self.fitted), self.seed)
        self._note_part(purpose, len(part), len(part.times), panel)
        return part

    def _note_part(self, purpose: str, subjects: int, visits: int, whole: Panel) -> None:
        if visits < len(whole.times):
            self.notes.append(
                f"For speed, {purpose} uses {subjects:,} of {counted(len(whole), 'subject')} and "
                f"{visits:,} of {len(whole.times):,} visits."
            )

    @property
    def _class_cost(self) -> float:
        """A subject of unknown class is worked through once for every class."""
        return max(1.0, len(self.fitted.frequencies) / 2)

    @cached_property
    def predicted(self) -> Panel | None:
        """The held-out subjects whose visits are predicted."""
        visits = _PREDICTED_VISITS / self._class_cost
        return self.held_out and self._affordable(self.held_out, visits, "the check of the bands")

    @cached_property
    def _checked(self) -> Checked:
        if self.checked:
            return self.checked
        if self.predicted is None or self.cohort is None:
            return None, {}
        return check_bands(self.judged, self.predicted, self.fitted, self.cohort, QUICK, self.seed)

    @property
    def scores(self) -> Scores | None:
        """Predictions of hidden visits, if any held-out subject has two."""
        return self._checked[0]

    @property
    def bands(self) -> dict[str, Any] | None:
        """Coverage and CRPS of `scores`, and the verdict."""
        return self._checked[1] if self.scores else None

    @cached_property
    def classified(self) -> tuple[Floats, Ints] | None:
        """Class probabilities [n, K] and true classes [n] of held-out subjects."""
        if not (self.fitted.schema.classes and self.held_out and (self.held_out.labels >= 0).any()):
            return None
        labelled = self.held_out.select(np.flatnonzero(self.held_out.labels >= 0))
        part = self._affordable(labelled, _CLASSIFIED_VISITS / self._class_cost, "classification")
        return bayes_probabilities(self.judged, part, None), part.labels

    @cached_property
    def risks(self) -> list[dict[str, Any]]:
        """The accuracy of held-out subjects' risks."""
        if self.held_out is None or self.held_out.outcomes is None:
            return []
        return evaluate_risks(
            self.judged, self._affordable(self.held_out, _RISK_VISITS, "the check of risks")
        )

    @cached_property
    def synthetic(self) -> dict[str, Any] | None:
        """The check of synthetic data."""
        if self.held_out is None:
            return None
        judged = replace(self.judged, record=self.fitted.record)
        result = check_synthetic(judged, self.held_out, self.training, self.seed)
        self._note_part(
            "the check of synthetic data", result["subjects"], result["visits"], self.held_out
        )
        return result

    @property
    def screens_test_table(self) -> bool:
        """Whether unusual subjects are sought in a test table, not among the training subjects."""
        return self.held_out is not None and (self.judged is self.fitted or not self.training)

    @cached_property
    def screened(self) -> tuple[Panel, Surprise] | None:
        """The subjects searched for unusual ones, and how unusual each is."""
        panel = self.held_out if self.screens_test_table else self.training
        if panel is None:
            return None
        visits = _SCREENED_VISITS / relative_cost(self.fitted) ** 0.7
        visits /= self._class_cost if (panel.labels < 0).any() else 1
        part = self._affordable(panel, visits, "the search for unusual subjects")
        return part, surprise(self.fitted, part)
