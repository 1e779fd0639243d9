"""A contrast under assumptions about those who left: what those add to `contrast`'s own estimate.

A subject's shift counts as known. So the error is what Rubin's rules would give after many
imputations, and an assumption never adds information.
"""

import copy
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.data.groups import Group
from pfm_lightning.data.invariants import uninformative
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.completed import Completed
from pfm_lightning.inference.correcting import correct, with_drawn_classes
from pfm_lightning.inference.errors import Errors
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import answers
from pfm_lightning.inference.intervals import Estimates, summarise
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.inference.regression import Regression
from pfm_lightning.inference.sandwich import Knot
from pfm_lightning.inference.tables import check_compared
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.everyone import with_everyone
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import counted, listing, with_columns
from pfm_lightning.model.process.context import Context
from pfm_lightning.tasks.assumptions import Leavers, check_arms, check_kind
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.convergence import convergence_warnings, explaining_algebra
from pfm_lightning.tasks.expectations import through_warp
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import unshrunk
from pfm_lightning.tasks.residuals import summed
from pfm_lightning.tasks.screening import isolated_cells
from pfm_lightning.tasks.tables import check_level, seed_of

_MOST_TIMES, _MOST_DELTAS = 50, 200


@torch.no_grad()
def sensitivity(
    fitted: Fitted,
    table: Any,
    name: str,
    values: Sequence[Any],
    times: Any,
    assume: Any,
    delta: Any,
    seed: int | None,
    level: float,
) -> pd.DataFrame:
    """One row for each assumption, delta, time and feature."""
    schema, kinds, deltas = fitted.schema, _listed(assume, "assume"), _deltas(delta)
    for kind in kinds:
        check_kind(kind)
    stamps, groups = np.unique(read_time_list(times, schema)), groups_of(schema, name, values)
    if len(stamps) > _MOST_TIMES:
        raise InputError(f"{len(stamps):,} times are too many. Give at most {_MOST_TIMES}.")
    at, level = schema.axis.to_model(stamps), check_level(level)
    visits = with_everyone(read_visits(table, schema, outcomes=True), table, schema)
    _check(fitted, visits, groups, values)
    checks.check_times(at, schema)
    # The model's corrections are estimated again, from this table.
    fitted, estimand = replace(fitted, model=copy.deepcopy(fitted.model)), Estimand(groups, at)
    if not caveats.counts_isolated(fitted):
        visits = visits.blanked(isolated_cells(fitted, visits))
    visits = visits if schema.classes else replace(visits, labels=0 * visits.labels)
    panel = visits.keep_visits(visits.measured)
    panel = panel.blanked(uninformative(schema.domains, panel.times, panel.values))
    with explaining_algebra("the correction of the means"):
        errors = correct(fitted, panel, visits if schema.varying else None, for_subgroups=False)[-1]
    (answer,) = answers(fitted, estimand, level=level)
    check_compared(schema, estimand, [answer])
    visits = with_drawn_classes(fitted, visits)
    leavers = Leavers(fitted, *merge(visits, visits.all_at(at), reuse_visits=True), groups[1])
    shifted = leavers.after & groups[0].visits(schema, leavers.panel)[leavers.positions]
    key = () if seed is None else (seed_of(seed),)
    shifts, analysis = _Shifts(leavers, key), _Analysis(leavers, answer.wanted, errors)
    by_delta, found = analysis.of(np.outer(shifted, np.ones(len(schema.features)))), []
    messages = convergence_warnings(fitted.record)
    for kind in kinds:
        assumed = analysis.of(moves := shifts.under(kind))
        for each in deltas:
            moved, influences = (a + each * b for a, b in zip(assumed, by_delta, strict=True))
            results = analysis.including(moved, influences, level)
            found.append(np.where(answer.blank, np.nan, [*vars(results).values()]))
        values = shifts.observed.given_record[0][leavers.positions] + moves
        messages += _impossible(fitted, values[shifted], deltas)
    warn_each(dict.fromkeys(messages), stacklevel=3)

    names = [column for column in schema.ordered if column in schema.features]
    table = np.stack(found, 1)[..., [schema.features.index(column) for column in names]]
    keys = pd.MultiIndex.from_product([kinds, deltas, range(len(at)), names]).to_frame(index=False)
    added = dict(zip(("assume", "delta", "feature"), (keys[0], keys[1], keys[3]), strict=True))
    added |= dict(zip(vars(answer.found), table.reshape(len(table), -1), strict=True))
    frame = pd.DataFrame(with_columns({schema.time: stamps[keys[2]]}, added))
    return frame.iloc[:, [1, 2, 0, *range(3, frame.shape[1])]]


def _listed(given: Any, name: str) -> list[Any]:
    if not (found := list(given) if pd.api.types.is_list_like(given) else [given]):
        raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
    return found


def _deltas(given: Any) -> Floats:
    found = _listed(given, "delta")
    usable = all(isinstance(delta, numbers.Real) and np.isfinite(float(delta)) for delta in found)
    if not usable or len(found) > _MOST_DELTAS:
        raise InputError(f"delta takes up to {_MOST_DELTAS} numbers, such as [0, 1, 2].")
    return np.array(found, dtype=np.float64)


def _check(fitted: Fitted, visits: Panel, groups: list[Group], values: Sequence[Any]) -> None:
    schema = fitted.schema
    if reason := caveats.why_no_means(fitted):
        raise InputError(reason)
    nested, weighted = schema.clustering, schema.weighting
    for role, found in (nested, visits.clusters), (weighted, visits.weights):
        if role is not None and (found is None or (found < 0).any()):
            raise InputError(
                f"The model was fitted with '{role.column}', which its estimates need. "
                "Give it for every subject of the table."
            )
    check_arms(fitted, visits, groups[0], needs_labels=False)
    for group, value in zip(groups, values, strict=True):
        if (count := int(group.members(schema, visits.covariates, visits.labels).sum())) < 2:
            raise InputError(
                f"The table has {counted(count, 'subject')} whose '{group.names(schema)[0]}' is "
                f"{value}. Give the trial's whole table, and two of its arms."
            )


class _Shifts:
    """What an assumption adds to the expected values of the `leavers`."""

    def __init__(self, leavers: Leavers, key: tuple[int, ...]) -> None:
        self.leavers, self.fitted = leavers, leavers.fitted
        arms = (replace(arm, clusters=None) for arm in (leavers.panel, leavers.in_reference))
        self.observed, self._reference = (Completed(self.fitted, arm, key) for arm in arms)

    def _points(self, arm: Panel) -> Floats:
        """[M, 2, p] the latent values a standard deviation to either side of their mean."""
        completed = self.observed if arm is self.leavers.panel else self._reference
        _, means, spreads = completed.given_record[:, self.leavers.positions]
        return np.stack([means - spreads, means + spreads], axis=1)

    def _corrected(self, context: Context) -> Tensor:
        """[N, p] what the correction adds to the model's mean."""
        model = self.fitted.subject_model
        columns, hats = (
            model.correction.columns(model.process, context),
            model.correction.hats(context.times),
        )
        return torch.einsum("nak,nc,akc->na", hats, columns, model.correction.coefficients)

    def under(self, kind: str) -> Floats:
        """[M, p] in the user's units."""
        leavers, fitted, changed = self.leavers, self.fitted, self.leavers.changed
        found = np.zeros((len(changed), len(fitted.schema.features)))
        if kind == "mar" or not changed.any():
            return found
        before = self._points(leavers.panel)
        after = leavers.assuming(kind, before, self._points, unshrunk(fitted))
        both = np.stack([before, after])[:, changed]
        found[changed] = np.diff(through_warp(fitted, both.mean(2), both.std(2))[0], axis=0)[0]
        places = leavers.positions[changed]
        if kind == "copy_reference":
            moves = [
                each.moved(places, self._corrected) for each in (self.observed, self._reference)
            ]
            found[changed] += moves[1] - moves[0]
        else:
            own, other = (
                self._corrected(leavers.context(arm))
                for arm in (leavers.panel, leavers.in_reference)
            )
            then, at_last = np.split((other - own).cpu().numpy(), 2)
            found[changed] += then - at_last * leavers.were_seen * (kind == "copy_increments")
        return found * [not domain.static for domain in fitted.schema.domains]


class _Analysis:
    """At each time, the regression of shifts on the columns behind the `wanted` contrast."""

    def __init__(self, leavers: Leavers, wanted: Means, errors: list[Errors]) -> None:
        fitted, panel, self.wanted = leavers.fitted, leavers.panel, wanted
        completed = Completed(fitted, replace(panel, clusters=None))
        units, places = panel.units[panel.owners], fitted.tensor(leavers.positions)
        regression = Regression(completed, units, wanted.correction)
        (times, features), self.tensor = wanted.value.shape, fitted.tensor
        self.knots, self.influences = {}, np.zeros((times, features, units.max() + 1))
        subjects = fitted.tensor(panel.units), fitted.tensor(panel.subject_weights)
        for a, (influences, _) in enumerate(errors):
            columns, instruments = regression.columns[places], regression.instruments(a)[places]
            self.influences[:, a, : len(influences)] = (
                wanted.design[:, a] @ influences.T.cpu().numpy()
            )
            for t in range(times):
                self.knots[t, a] = Knot(columns[t::times], instruments[t::times], *subjects)

    def of(self, shifts: Floats) -> tuple[Floats, Floats]:
        """[T, p] the contrast of `shifts` [n·T, p], and [T, p, units] the influences on it."""
        moves, influences = np.zeros(self.influences.shape[:2]), np.zeros(self.influences.shape)
        for (t, a), knot in self.knots.items():
            values = self.tensor(shifts[t :: len(moves), a])
            contrast = self.tensor(self.wanted.design[t, a]).view(-1, knot.columns.shape[1]).sum(0)
            residuals = values - knot.columns @ (coefficients := knot.coefficients(values))
            each = summed(knot.instruments * residuals[:, None], knot.units) @ knot.inverse.T
            moves[t, a] = contrast @ coefficients
            influences[t, a] = (knot.unshrunk(each) @ contrast).cpu().numpy()
        return moves, influences

    def including(self, moves: Floats, influences: Floats, level: float) -> Estimates:
        """The contrast, with what `of` has given."""
        added = (influences * (influences + 2 * self.influences)).sum(-1)
        found = replace(self.wanted, value=self.wanted.value + moves)
        return summarise(found, level, errors=np.sqrt(found.errors**2 + added))


def _impossible(fitted: Fitted, shifted: Floats, deltas: Floats) -> list[str]:
    """Where a delta takes the mean of the `shifted` values [m, p] out of a feature's range."""
    schema, found = fitted.schema, []
    for a, domain in enumerate(schema.domains if len(shifted) else ()):
        (lower, upper), means = bounds_of(domain), shifted[..., a].mean() + deltas
        if len(beyond := deltas[(deltas != 0) & ((means < lower) | (means > upper))]):
            found.append(
                f"With a delta of {listing([f'{delta:g}' for delta in beyond], 3)}, those who left "
                f"would have a mean of '{schema.features[a]}' that it cannot take: its values are "
                f"{domain.describe()}."
            )
    return found
