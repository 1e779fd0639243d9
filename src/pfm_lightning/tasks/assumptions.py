"""What subjects who left are assumed to have done, in terms of a reference arm."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.io.names import listing
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.convergence import why_no_errors
from pfm_lightning.tasks.expectations import expected_cells
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import Changes

ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
_LEAD_STEPS = 7


class Assumption(NamedTuple):
    kind: str
    reference: Group


def read_assumption(fitted: Fitted, visits: Panel, kind: Any, reference: Any) -> Assumption | None:
    """None where values are missing at random."""
    check_kind(kind)
    if kind == "mar" and reference is None:
        return None
    if not isinstance(reference, Mapping) or len(reference) != 1:
        raise InputError(
            "Give reference as one covariate, or the label, with its value in the reference arm: "
            "{arm: placebo}."
        )
    ((name, value),) = reference.items()
    (group,) = groups_of(fitted.schema, name, [value])
    check_arms(fitted, visits, group, needs_labels=True)
    return None if kind == "mar" else Assumption(kind, group)


def check_kind(kind: Any) -> None:
    if not isinstance(kind, str) or kind not in ASSUMPTIONS:
        raise InputError(f"assume must be one of {listing(ASSUMPTIONS)}, not {kind!r}.")


def check_arms(fitted: Fitted, visits: Panel, arm: Group, needs_labels: bool) -> None:
    """Refuse a model or a table in which subjects cannot be moved to another `arm`."""
    schema, (name,) = fitted.schema, arm.names(fitted.schema)
    if fitted.parameter_error is None:
        raise InputError(why_no_errors(fitted.record))
    arm.check_common(schema)
    if any(covariate.name == name for covariate in schema.varying):
        raise InputError(
            f"'{name}' changes over time, so it marks no arm. For what would have happened under "
            "another value of it, give that value in the table of times."
        )
    names = [covariate.name for covariate in schema.covariates]
    values = dict(zip(names, recover_values(schema.covariates, visits.covariates), strict=True))
    unknown = {name: np.isnan(values[name])} if name in values else {}
    if schema.classes and (needs_labels or arm.label is not None):
        unknown[str(schema.label)] = visits.labels < 0
    for column, empty in unknown.items():
        if empty.any():
            raise InputError(
                f"What follows a last visit depends on '{column}', which is missing for "
                f"{schema.subject} {listing(visits.ids[empty], 5)}. Fill it in."
            )


@dataclass(frozen=True)
class Leavers:
    """The `positions` [M] of `panel`, which has the visits and the times that are asked for."""

    fitted: Fitted
    panel: Panel
    positions: Ints
    reference: Group

    @cached_property
    def in_reference(self) -> Panel:
        """The `panel`, had everyone been in the reference arm."""
        return self.reference.assigned(self.fitted.schema, self.panel)

    @cached_property
    def _last(self) -> Ints:
        """[M] the position of the subject's last visit with a value, or -1."""
        last, measured = np.full(len(self.panel), -1), np.flatnonzero(self.panel.measured)
        np.maximum.at(last, self.panel.owners[measured], measured)
        return last[self.panel.owners[self.positions]]

    @cached_property
    def after(self) -> Mask:
        """[M] those that come after it by over half the gap between visits. One that is a few days
        early is still that visit."""
        times, knots = self.panel.times, self.fitted.subject_model.correction.times
        gaps = np.diff(knots, prepend=knots[:1]) if len(knots) else np.zeros(1)
        gaps = gaps.clip(min=float(self.fitted.subject_model.basis.resolution))
        leeway = (
            gaps[np.searchsorted(knots, times[self.positions] - 1e-9).clip(max=len(gaps) - 1)] / 2
        )
        return (self._last < 0) | (times[self.positions] > times[self._last] + leeway)

    @cached_property
    def changed(self) -> Mask:
        """[M] those of them that are outside the reference arm."""
        return self.after & ~self.reference.visits(self.fitted.schema, self.panel)[self.positions]

    @cached_property
    def needed(self) -> Ints:
        """[2·m] the `changed` positions, and then the last visit before each."""
        return np.concatenate([self.positions[self.changed], self._last[self.changed]])

    def context(self, arm: Panel) -> Context:
        """Of the `needed` positions, in the `panel` or `in_reference`."""
        return self.fitted.context_of(arm).take(self.fitted.tensor(self.needed))

    @property
    def were_seen(self) -> Mask:
        """[m, 1] whether there is such a visit."""
        return self._last[self.changed, None] >= 0

    def assuming(
        self, kind: str, drawn: Floats, draw: Callable[[Panel], Floats], changes: Changes
    ) -> Floats:
        """Latent values [M, S, p] that are `drawn` as missing at random, under this `kind`.

        `draw` gives such values for a panel in either arm, and the draws have these `changes` of
        the parameters. A value that moves to the reference arm's keeps its rank.
        """
        if kind == "mar" or not self.changed.any():
            return drawn
        moved, model, count = drawn.copy(), self.fitted.subject_model, int(self.changed.sum())
        if kind == "copy_reference":
            moved[self.changed] = draw(self.in_reference)[self.changed]
            return moved
        contexts, means, spreads = [*map(self.context, (self.panel, self.in_reference))], [], []
        for context in (each.take(slice(count)) for each in contexts):
            design = model.parameter_error.orders.design(model.process, context)
            moves = torch.tensordot(design, changes.coefficients, 1).mT
            means.append((model.process.mean(context)[:, None] + moves).cpu().numpy())
            spreads.append(model.covariance(context).variances().sqrt()[:, None].cpu().numpy())
        if kind == "copy_increments":
            means[1] += self._lead(*contexts)[:, None]
        moved[self.changed] = means[1] + spreads[1] / spreads[0] * (drawn[self.changed] - means[0])
        return moved

    def _lead(self, own: Context, reference: Context) -> Floats:
        """[m, p] what to add to the reference arm's latent mean, for its mean in the user's units
        to gain what the subject's arm was ahead at the last visit."""
        fitted, count = self.fitted, len(own.times) // 2
        at_last = expected_cells(fitted, own.take(slice(count, None))).mean
        then, reference_at_last = np.split(expected_cells(fitted, reference).mean, 2)
        wanted, shift = then + self.were_seen * (at_last - reference_at_last), 0 * then
        # Newton's method. Its steps are bounded, since a bounded mean may never get there.
        for step in range(_LEAD_STEPS):
            found, most = (
                expected_cells(fitted, reference.take(slice(count)), shift),
                2 / (1 + step),
            )
            shift += ((wanted - found.mean) / found.slope.clip(min=1e-300)).clip(-most, most)
        return np.asarray(shift)
