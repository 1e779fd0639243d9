"""What subjects who left are assumed to have done, in terms of a reference arm."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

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
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import Changes, parameter_changes

ASSUMPTIONS = ("mar", "jump_to_reference", "copy_reference", "copy_increments")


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
        """[M] those that come after it."""
        times = self.panel.times
        return (self._last < 0) | (times[self.positions] > times[self._last])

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

    def mean_curves(self, arm: Panel, draws: int, seed: int) -> Floats:
        """[2·m, S, p] each draw's latent mean in that `context`."""
        model, context = self.fitted.subject_model, self.context(arm)
        changes = cast(Changes, parameter_changes(self.fitted, draws, seed))
        design = model.parameter_error.orders.design(model.process, context)
        moves = torch.tensordot(design, changes.coefficients, 1).mT
        return (model.process.mean(context)[:, None] + moves).cpu().numpy()

    def assuming(
        self,
        kind: str,
        drawn: Floats,
        draw: Callable[[Panel], Floats],
        curves: Callable[[Panel], Floats],
    ) -> Floats:
        """Latent values [M, ..., p] that are `drawn` as missing at random, under this `kind`.

        For a panel in either arm, `draw` gives such values, and `curves` their means at the
        `needed` positions. A value that moves to the reference arm's keeps its rank.
        """
        if kind == "mar" or not self.changed.any():
            return drawn
        moved, arms = drawn.copy(), (self.panel, self.in_reference)
        if kind == "copy_reference":
            moved[self.changed] = draw(self.in_reference)[self.changed]
            return moved
        between = tuple(range(1, drawn.ndim - 1))
        before, after = (self.fitted.model.covariance(self.context(arm)) for arm in arms)
        ratios = (after.variances() / before.variances()).sqrt().cpu().numpy()
        ratio, last_ratio = np.split(np.expand_dims(ratios, between), 2)
        (mean, last_mean), (reference, last_reference) = (np.split(curves(arm), 2) for arm in arms)
        if kind == "copy_increments":
            seen = np.expand_dims(self._last[self.changed, None] >= 0, between)
            reference = reference + seen * (last_mean - last_reference)
            ratio = ratio / np.where(seen, last_ratio, 1)
        moved[self.changed] = reference + ratio * (drawn[self.changed] - mean)
        return moved
