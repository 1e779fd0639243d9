"""The same plain analyses of a real and a synthetic table. No figure rests on few subjects."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.checks.subsets import FEWEST_SUBJECTS
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import visit_windows
from pfm_lightning.data.schema import Schema

_WINDOWS, _OUTCOMES, _PREDICTORS, _NEWTON_STEPS = 8, 4, 3, 25
SIDES = ("real", "synthetic")


def over_time(schema: Schema, panels: Sequence[Panel]) -> list[dict[str, Any]]:
    """Each feature's mean and standard deviation around the real visits' times."""
    times, found = visit_windows(panels[0], _WINDOWS)[0], []
    windows = [np.searchsorted((times[1:] + times[:-1]) / 2, each.times) for each in panels]
    for a, name in enumerate(schema.summarised):
        for k, time in enumerate(times):
            sides = {}
            for side, panel, window in zip(SIDES, panels, windows, strict=True):
                seen = (window == k) & ~np.isnan(panel.values[:, a])
                if len(np.unique(panel.owners[seen])) >= FEWEST_SUBJECTS:
                    values = panel.values[seen, a]
                    sides[side] = {"mean": float(values.mean()), "spread": float(values.std())}
            if len(sides) == len(SIDES):
                place = schema.axis.start + time * (schema.axis.stop - schema.axis.start)
                found.append({"feature": name, "time": float(place)} | sides)
    return found


def regressions(
    schema: Schema, panels: Sequence[Panel], known: Sequence[pd.DataFrame]
) -> list[dict[str, Any]]:
    """Each feature on time, the `known` covariates and other features; and each event's hazard on
    those at the first visit. The `shift` is in the real table's standard errors."""
    found: list[dict[str, Any]] = []
    span = schema.axis.stop - schema.axis.start
    cells = [pd.DataFrame(panel.values, columns=schema.summarised) for panel in panels]
    names = [name for name in schema.summarised if name in schema.features]
    for name in names[:_OUTCOMES]:
        # Categories of one feature rule each other out.
        others = [x for x in names if x != name and x in schema.ordered][:_PREDICTORS]
        fits = []
        for panel, table, static in zip(panels, cells, known, strict=True):
            design = pd.concat(
                [static.iloc[panel.owners].reset_index(drop=True), table[others]], axis=1
            )
            design.insert(0, schema.time, span * panel.times, allow_duplicates=True)
            fits.append(_least_squares(design, table[name], panel.owners))
        found += _side_by_side(f"{name}, by least squares", *fits)
    outcomes = [panel.outcomes for panel in panels if panel.outcomes is not None]
    for code, kind in enumerate(schema.kinds if len(outcomes) == len(panels) else (), 1):
        firsts = (
            x[names[:_OUTCOMES]].groupby(p.owners).first()
            for p, x in zip(panels, cells, strict=True)
        )
        designs = (pd.concat(parts, axis=1) for parts in zip(known, firsts, strict=True))
        fits = [_cox(design, ends, code) for design, ends in zip(designs, outcomes, strict=True)]
        found += _side_by_side(f"event {kind}, by Cox's model", *fits)
    return found


def _side_by_side(
    model: str, real: pd.DataFrame, synthetic: pd.DataFrame
) -> Iterator[dict[str, Any]]:
    for term, (ours, error, theirs, _) in pd.concat([real, synthetic], axis=1).dropna().iterrows():
        if error > 1e-9 * abs(ours):
            figures = {"real": ours, "standard_error": error, "synthetic": theirs}
            yield {"model": model, "term": term, **figures, "shift": (theirs - ours) / error}


def _usable(design: pd.DataFrame, owners: Ints) -> pd.DataFrame:
    """Centred and whole, without a column in which only a few subjects differ from the rest."""
    differing = design.ne(design.median()).groupby(owners).any().sum().to_numpy()
    design = design.loc[:, differing >= FEWEST_SUBJECTS]
    return design - design.mean()


def _least_squares(design: pd.DataFrame, values: pd.Series, owners: Ints) -> pd.DataFrame:
    """Coefficients with errors that allow for subjects' repeated visits."""
    whole = (design.notna().all(axis=1) & values.notna()).to_numpy()
    design = _usable(design[whole], owners[whole])
    rows, targets = (
        (design / design.std()).to_numpy(),
        (values[whole] - values[whole].mean()).to_numpy(),
    )
    inverse = np.linalg.pinv(rows.T @ rows, hermitian=True)
    slopes = inverse @ rows.T @ targets
    scores = pd.DataFrame(rows * (targets - rows @ slopes)[:, None]).groupby(owners[whole]).sum()
    return _table(design, slopes, np.linalg.norm(scores.to_numpy() @ inverse, axis=0))


def _cox(design: pd.DataFrame, outcomes: Floats, code: int) -> pd.DataFrame:
    """Log hazard ratios over the time since entry, with Breslow's rule for ties."""
    whole = design.notna().all(axis=1).to_numpy()
    design, (entry, ends, codes) = _usable(design[whole], np.flatnonzero(whole)), outcomes[whole].T
    order = np.argsort(entry - ends)
    rows, struck = (design / design.std()).to_numpy()[order], codes[order] == code
    if struck.sum() < FEWEST_SUBJECTS:
        return pd.DataFrame(columns=["estimate", "error"], dtype=float)
    at_risk = np.searchsorted((entry - ends)[order], (entry - ends)[order][struck], "right") - 1
    slopes, inverse = np.zeros(rows.shape[1]), np.eye(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        sizes = np.exp(rows @ slopes)
        totals = sizes.cumsum()[at_risk]
        means = (rows * sizes[:, None]).cumsum(0)[at_risk] / totals[:, None]
        exposure = sizes * np.bincount(at_risk, 1 / totals, len(rows))[::-1].cumsum()[::-1]
        inverse = np.linalg.pinv((rows.T * exposure) @ rows - means.T @ means, hermitian=True)
        slopes += (inverse @ (rows[struck] - means).sum(0)).clip(-1, 1)
    return _table(design, slopes, np.sqrt(inverse.diagonal().clip(0)))


def _table(design: pd.DataFrame, slopes: Floats, errors: Floats) -> pd.DataFrame:
    return pd.DataFrame({"estimate": slopes, "error": errors}, design.columns).div(
        design.std(), axis=0
    )


def as_terms(schema: Schema, known: Mapping[str, Floats], count: int) -> pd.DataFrame:
    """`count` subjects' covariates and label: numbers, and yes/no for each level but the first."""
    levels = {c.name: getattr(c, "levels", ()) for c in schema.covariates}
    levels, found = levels | {str(schema.label): schema.classes}, {}
    for name, values in known.items():
        for k, level in [*enumerate(levels[name])][1:]:
            found[f"{name}: {level}"] = np.where(np.isnan(values), np.nan, values == k)
        found |= {} if levels[name] else {name: values}
    return pd.DataFrame(found, range(count))
