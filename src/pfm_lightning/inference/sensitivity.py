"""A contrast under assumptions about those who left: multiple imputation, and Rubin's rules."""

import numbers
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.groups import Group
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.inference import caveats
from pfm_lightning.inference.completed import Imputations
from pfm_lightning.inference.correcting import with_drawn_classes
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.inference.regression import Regression
from pfm_lightning.inference.sandwich import Knot, surprise_of
from pfm_lightning.ingest import checks
from pfm_lightning.ingest.everyone import with_everyone
from pfm_lightning.ingest.populations import groups_of
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.ingest.time_lists import read_time_list
from pfm_lightning.io.names import counted, listing, with_columns
from pfm_lightning.tasks.assumptions import Leavers, check_arms, check_kind
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.convergence import convergence_warnings
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import summed
from pfm_lightning.tasks.screening import isolated_cells
from pfm_lightning.tasks.tables import check_level, seed_of

_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_CELLS = 1000, 50, 5_000_000
_MOST_TIMES, _MOST_DELTAS = 50, 200
# Fewer than this share of those who stayed have a value at a time that is no planned visit.
_ATTENDING = 0.5
_RESULTS = ("estimate", "standard_error", "lower", "upper", "df", "p_value")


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
    if not caveats.counts_isolated(fitted):
        visits = visits.blanked(isolated_cells(fitted, visits))
    visits = with_drawn_classes(fitted, visits)
    checks.warn_of_extrapolation(at, schema)
    leavers = Leavers(fitted, *merge(visits, visits.all_at(at), reuse_visits=True), groups[1])
    if set(kinds) != {"mar"} or deltas.any():
        _check_planned(leavers, at)
    cells = len(leavers.positions) * len(schema.features)
    draws = int(np.clip(_DRAWN_CELLS // cells, _FEWEST_DRAWS, _MOST_DRAWS))
    imputations = Imputations(leavers, draws, seed_of(seed))
    shifted = leavers.after & groups[0].visits(schema, leavers.panel)[leavers.positions]
    analysis, found = _Analysis(imputations, groups, len(at)), []
    messages = [*convergence_warnings(fitted.record), *caveats.of_model(fitted)]
    for kind in kinds:
        imputed = imputations.values(kind)
        found.append(analysis.pooled(imputed, shifted, deltas, level))
        messages += _impossible(fitted, imputed[shifted], deltas)
    warn_each(dict.fromkeys(messages), stacklevel=3)

    names = [column for column in schema.columns if column in schema.features]
    results = np.stack(found)[..., [schema.features.index(column) for column in names], :]
    keys = pd.MultiIndex.from_product([kinds, deltas, range(len(at)), names]).to_frame(index=False)
    added = dict(zip(("assume", "delta", "feature"), (keys[0], keys[1], keys[3]), strict=True))
    added |= dict(zip(_RESULTS, results.reshape(-1, len(_RESULTS)).T, strict=True))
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
    check_arms(fitted, visits, groups[0], needs_labels=False)
    for group, value in zip(groups, values, strict=True):
        if (count := int(group.members(schema, visits.covariates, visits.labels).sum())) < 2:
            raise InputError(
                f"The table has {counted(count, 'subject')} whose '{group.names(schema)[0]}' is "
                f"{value}. Give the trial's whole table, and two of its arms."
            )


class _Analysis:
    """At each time, the regression of the completed values on the correction's columns."""

    def __init__(self, imputations: Imputations, groups: list[Group], times: int) -> None:
        leavers, self.times = imputations.leavers, times
        fitted, panel = leavers.fitted, leavers.panel
        places = fitted.tensor(leavers.positions)
        self.fitted, model = fitted, fitted.subject_model
        regression = Regression(imputations.observed, panel.units[panel.owners], model.correction)
        self.columns, self.units = regression.columns[places], fitted.tensor(panel.units)
        self.instruments = [regression.instruments(a)[places] for a in range(panel.values.shape[1])]
        arms = (fitted.context_of(group.assigned(fitted.schema, panel)) for group in groups)
        first, second = (model.correction.columns(model.process, arm.take(places)) for arm in arms)
        self.differences, self.exact = first - second, panel.exact[leavers.positions]

    def pooled(self, imputed: Floats, shifted: Mask, deltas: Floats, level: float) -> Floats:
        """[deltas, T, p, results] of `imputed` [n·T, S, p], plus each delta where `shifted`."""
        found = np.empty((len(deltas), self.times, imputed.shape[2], len(_RESULTS)))
        for time, a in product(range(self.times), range(imputed.shape[2])):
            rows = slice(time, None, self.times)
            values, moved = (
                self.fitted.tensor(part) for part in (imputed[rows, :, a], shifted[rows])
            )
            for place, results in enumerate(self._each_delta(rows, a, values, moved, deltas)):
                found[place, time, a] = rubin(*results, level)
        return found

    def _each_delta(
        self, rows: slice, a: int, values: Tensor, shifted: Tensor, deltas: Floats
    ) -> Iterator[tuple[Floats, Floats, float]]:
        """[S] the estimates and their variances, and the complete data's degrees of freedom."""
        knot = Knot(self.columns[rows], self.instruments[a][rows], self.units)
        contrast, centre = self.differences[rows].mean(0), values.mean()
        weights, unshrunk = knot.weights(contrast)
        # Centred, since the ridge would else let the level of the values into the contrast.
        both = torch.cat([values - centre, shifted.to(values)[:, None]], dim=1)
        coefficients = knot.inverse @ knot.instruments.T @ both
        residuals = both - knot.columns @ coefficients
        estimates, influences = weights @ both, summed(unshrunk[:, None] * residuals, self.units)
        shares = (contrast**2 * knot.inverse.diagonal()).abs() + 1e-300
        freedom = float(shares.sum() / (shares / knot.freedom()).sum())
        squares, exact = residuals[:, :-1].square().mean(1), ~np.isnan(self.exact[rows, a])
        surprise = 0.0
        if exact.any():
            seen = squares.sqrt().cpu().numpy()[exact]
            surprise = surprise_of(self.exact[rows, a][exact], seen, 1)
        unseen = contrast @ knot.unseen(squares, float(squares.mean()), surprise) @ contrast
        # Where the effect differs by covariate, the sample's covariates are a source of error too.
        sampled = summed((self.differences[rows] - contrast) @ coefficients, self.units) / len(both)
        for delta in deltas:
            parts = (part[:, :-1] + delta * part[:, -1:] for part in (influences, sampled))
            variances = unseen + sum(part.square().sum(0) for part in parts)
            moved = estimates[:-1] + delta * estimates[-1]
            yield moved.cpu().numpy(), variances.cpu().numpy(), freedom


def rubin(estimates: Floats, variances: Floats, freedom: float, level: float) -> list[float]:
    """The `_RESULTS`, with Barnard and Rubin's degrees of freedom; `freedom` is the full data's."""
    from scipy.special import stdtr, stdtrit

    centre, between = estimates.mean(), (1 + 1 / len(estimates)) * estimates.var(ddof=1)
    if not (total := variances.mean() + between):
        return [centre, 0, centre, centre, np.nan, np.nan]
    observed = (freedom + 1) / (freedom + 3) * freedom * (1 - between / total)
    pooled = 1 / ((between / total) ** 2 / (len(estimates) - 1) + 1 / observed)
    error = np.sqrt(total)
    half, chance = stdtrit(pooled, (1 + level) / 2) * error, 2 * stdtr(pooled, -abs(centre) / error)
    return [centre, error, centre - half, centre + half, pooled, chance]


def _impossible(fitted: Fitted, shifted: Floats, deltas: Floats) -> list[str]:
    """Where a delta takes the mean of the `shifted` values [m, S, p] out of a feature's range."""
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


def _check_planned(leavers: Leavers, times: Floats) -> None:
    schema, shape = leavers.fitted.schema, (-1, len(times))
    seen = leavers.panel.measured[leavers.positions].reshape(shape).sum(0)
    rare = seen <= _ATTENDING * (~leavers.after).reshape(shape).sum(0)
    if rare.any():
        raise InputError(
            f"Few subjects have a visit at exactly {schema.time} "
            f"{listing([*map(schema.axis.text, times[rare])], 5)}, so a last visit just before it "
            "would count as leaving. Use the nominal times of planned visits, in the table too."
        )
