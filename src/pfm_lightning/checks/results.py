"""The checks of one model, each computed once for its metrics, its warnings and its report."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.checks.plain import plain_probabilities
from pfm_lightning.checks.risk import evaluate_risks
from pfm_lightning.checks.subsets import (
    FEWEST_SUBJECTS,
    absent_from,
    at_most,
    measured,
    some_subjects,
    some_visits,
)
from pfm_lightning.checks.support import Surprise, surprise
from pfm_lightning.checks.synthetic import disclosed, drawn_like, flagged, quick_utility
from pfm_lightning.checks.verdict import QUICK, Checked, Effort, check_bands
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.weights import representative
from pfm_lightning.io.names import counted
from pfm_lightning.tasks import density
from pfm_lightning.tasks.classification import stacked_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.sample_table import rare_levels

# The most subjects that a report gives to each job.
_FOR_BANDS, _FOR_CLASSES, _FOR_RISKS, _FOR_UNUSUAL = 200, 400, 2500, 3000
_FEW_FEATURES, _SOUGHT_AS_COPIES, _AS_CONTROLS = 2, 800, 200


@dataclass(frozen=True)
class Checks:
    """Of the `fitted` model, on its `training` subjects and on those `held_out` from `judged`.

    Attributes:
        judged: The validation model, or for a test table `fitted` itself.
        window: The user's landmark and horizons for the risks.
        capped: Whether only a part of many held-out subjects is used.
        notes: What the reader must know about subjects that were left out.
    """

    fitted: Fitted
    training: Panel | None
    held_out: Panel | None
    judged: Fitted
    seed: int = 0
    effort: Effort = QUICK
    window: tuple[Any, Any] = (None, None)
    capped: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_run(
        cls,
        fitted: Fitted,
        training: Panel,
        validation: Panel,
        judged: Fitted | None,
        seed: int = 0,
    ) -> Self:
        """On the validation subjects, if there is a model that has not seen them."""
        return cls(fitted, training, validation if judged else None, judged or fitted, seed)

    @classmethod
    def of_tables(
        cls, fitted: Fitted, training: Panel | None, test: Panel | None, seed: int
    ) -> Self:
        """Without what has no values, and test subjects that the model was in fact trained on."""
        training, test, notes = training and measured(training), test and measured(test), []
        if training and test:
            unseen = absent_from(test, training)
            if seen := len(test) - len(unseen):
                notes.append(
                    f"Left out of the test table: {counted(seen, 'subject')} that the training "
                    "table also holds."
                )
            test = test.select(unseen)
        return cls(fitted, training or None, test or None, fitted, seed, capped=True, notes=notes)

    @property
    def test(self) -> Panel | None:
        """The subjects that even the final model has not seen."""
        return self.held_out if self.judged is self.fitted else None

    def _part(self, panel: Panel, subjects: int, purpose: str) -> Panel:
        part = at_most(panel, subjects, self.seed)
        self._note_part(purpose, len(part), len(part.times), panel)
        return part

    def _note_part(self, purpose: str, subjects: int, visits: int, whole: Panel) -> None:
        if visits < whole.measured.sum():
            self.notes.append(
                f"For speed, {purpose} uses {subjects:,} of {counted(len(whole), 'subject')} and "
                f"{visits:,} of {len(whole.times):,} visits."
            )

    @cached_property
    def bands(self) -> Checked:
        """Predictions of hidden visits if any held-out subject has two, and their figures."""
        if (panel := self.held_out) is None:
            return None, {}
        if self.test:
            panel = panel.select(representative(panel))
        if self.capped:
            panel = self._part(panel, _FOR_BANDS, "the check of the bands")
        cohort = self.training or panel
        return check_bands(self.judged, panel, self.fitted, cohort, self.effort, self.seed)

    @cached_property
    def _others(self) -> Panel | None:
        """The training subjects that are not held out, for the plain models."""
        if not (self.training and self.held_out):
            return None
        return self.training.select(absent_from(self.training, self.held_out))

    @cached_property
    def _labelled(self) -> Panel | None:
        if not (self.fitted.schema.classes and self.held_out and (self.held_out.labels >= 0).any()):
            return None
        panel = self.held_out.select(np.flatnonzero(self.held_out.labels >= 0))
        return self._part(panel, _FOR_CLASSES, "classification") if self.capped else panel

    @cached_property
    def classified(self) -> tuple[Floats, Ints] | None:
        """Class probabilities [n, K] and true classes [n] of held-out subjects."""
        if (panel := self._labelled) is None:
            return None
        return stacked_probabilities(self.judged, panel, None), panel.labels

    @cached_property
    def plainly_classified(self) -> Floats | None:
        """The same subjects' probabilities by the plain model, if there is a table to fit it to."""
        known = self._others and self._others.select(np.flatnonzero(self._others.labels >= 0))
        if not (self._labelled and known and np.ptp(known.labels)):
            return None
        return plain_probabilities(
            self.fitted.schema, known, self._labelled, self.fitted.frequencies
        )

    @cached_property
    def risks(self) -> list[dict[str, Any]] | None:
        """The accuracy of held-out subjects' risks, if their outcomes are known."""
        if (panel := self.held_out) is None or panel.outcomes is None:
            return None
        if self.capped:
            panel = self._part(panel, _FOR_RISKS, "the check of risks")
        return evaluate_risks(self.judged, panel, self._others, *self.window)

    def figures(self) -> dict[str, Any]:
        """All of those as JSON values, with the likelihood of the held-out subjects."""
        panel = cast(Panel, self.held_out)
        visits = some_visits(panel, self.effort.densities, self.seed)
        result = self.bands[1] | {
            "subjects": len(panel),
            "visits": len(panel.times),
            "log_likelihood": float(density.log_likelihood(self.judged, panel).mean()),
            "log_density": float(density.log_density(self.judged, visits).mean()),
        }
        if self.classified:
            probabilities, labels = self.classified
            result["accuracy"] = float((probabilities.argmax(1) == labels).mean())
        return result | ({} if self.risks is None else {"risk": self.risks})

    @cached_property
    def _real_and_drawn(self) -> tuple[Panel, Panel]:
        real, few = cast(Panel, self.test or self.training), len(self.fitted.schema.features)
        most = self.effort.subjects // (1 if few <= _FEW_FEATURES else 2)
        part = measured(real.select(some_subjects(real, most, self.seed)))
        self._note_part("the check of synthetic data", len(part), len(part.times), real)
        return part, drawn_like(self.fitted, part, self.seed)

    @cached_property
    def synthetic(self) -> dict[str, Any]:
        """The final model's draws beside a test table, or else beside its own subjects.

        Those show a wrong shape better than the few validation subjects would, but no overfitting.
        """
        if not (self.test or self.training):
            return {}
        fitted, (real, drawn) = self.fitted, self._real_and_drawn
        result = quick_utility(fitted.schema, drawn, real, self.seed)
        # The fit's own check had many subjects, and so sees more than a few held-out ones do.
        if not result["flags"] and (earlier := fitted.record.get("synthetic", {}).get("flags")):
            flags = [f"Among the training subjects, {x[0].lower()}{x[1:]}" for x in earlier]
            result = flagged(result, flags)
        return result | {"rare_levels": rare_levels(fitted)}

    @cached_property
    def synthetic_and_copies(self) -> dict[str, Any]:
        """The same, with what the model that has not seen the held-out subjects gives away."""
        result, others = self.synthetic, self._others
        if "classifier" not in result or not (self.held_out and others):
            return result
        pairs = (others, _SOUGHT_AS_COPIES), (self.held_out, _AS_CONTROLS)
        training, test = (
            measured(x.select(some_subjects(x, most, self.seed))) for x, most in pairs
        )
        if min(len(training), len(test)) < FEWEST_SUBJECTS:
            return result
        drawn = self._real_and_drawn[1] if self.test else drawn_like(self.judged, test, self.seed)
        found = disclosed(self.fitted.schema, drawn, training, test)
        result = result | {"disclosure": found, "closeness": found["closeness"]}
        return flagged(result, result["flags"] + found["flags"])

    @cached_property
    def screened(self) -> tuple[Panel, Surprise] | None:
        """The subjects searched for unusual ones, and how unusual each is."""
        if (panel := self.test or self.training) is None:
            return None
        part = self._part(panel, _FOR_UNUSUAL, "the search for unusual subjects")
        return part, surprise(self.fitted, part)
