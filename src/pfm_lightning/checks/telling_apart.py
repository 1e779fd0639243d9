"""Classifiers of real against synthetic subjects, on summaries of their records."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.checks.classification import FOLDS, stratified_folds
from pfm_lightning.checks.resemblance import PAIRED_FEATURES
from pfm_lightning.data.panel import Panel

_COVARIATES, _WAVES, _KEPT_WAVES, _FREQUENCY, _RIDGE = 10, 2048, 160, 2.0, 320.0
_TREES, _LEAF = 60, 3


def of_values(pooled: Panel, names: Sequence[str]) -> pd.DataFrame:
    """A row a subject, of its values and steps, and of when they begin and end."""
    cells = pd.DataFrame(pooled.values, columns=[*names]).iloc[:, :PAIRED_FEATURES]
    values = cells.groupby(owners := pooled.owners)
    steps = values.ffill().groupby(owners).diff().where(cells.notna())
    sizes, steps = steps.abs().groupby(owners), steps.groupby(owners)
    parts = {"mean": values.mean(), "spread": values.std(), "first value": values.first()}
    parts |= {"last value": values.last(), "whole change": steps.sum(), "least step": steps.min()}
    parts |= {"greatest step": steps.max(), "usual step": sizes.median()}
    table = pd.concat([x.add_prefix(f"{kind} of ") for kind, x in parts.items()], axis=1)
    return table.assign(**{"first time": pooled.first_times, "last time": pooled.last_times})


def of_design(pooled: Panel, names: Sequence[str]) -> pd.DataFrame:
    """The same of its visits and empty cells."""
    owners = pooled.owners
    empty = pd.DataFrame(np.isnan(pooled.values), columns=[*names]).groupby(owners).mean()
    gaps = pd.Series(pooled.times).groupby(owners).diff().groupby(owners)
    found = {"number of visits": pooled.counts, "least gap": gaps.min(), "greatest gap": gaps.max()}
    return empty.iloc[:, :PAIRED_FEATURES].add_prefix("empty share of ").assign(**found)


def of_subjects(known: Mapping[str, Floats]) -> pd.DataFrame:
    """The same of the first of its covariates."""
    return pd.DataFrame(dict([*known.items()][:_COVARIATES]))


def by_forest(table: pd.DataFrame, real: Mask, seed: int) -> tuple[Floats, pd.Series]:
    """[n] held-out scores for being `real`, and each summary's share in what tells them."""
    from sklearn.ensemble import RandomForestClassifier

    # Equal steps between different values differ in their last digits.
    rows = (table / table.std().replace(0, 1)).round(6).fillna(-1e6).clip(-1e6, 1e6).to_numpy()
    forest = RandomForestClassifier(
        _TREES, min_samples_leaf=_LEAF, class_weight="balanced", random_state=seed
    )
    found, shares = np.zeros(len(real)), np.zeros(rows.shape[1])
    for held_out in stratified_folds(1 * real, FOLDS, seed) == np.arange(FOLDS)[:, None]:
        found[held_out] = forest.fit(rows[~held_out], real[~held_out]).predict_proba(
            rows[held_out]
        )[:, 1]
        shares += forest.feature_importances_ / FOLDS
    return found, pd.Series(shares, table.columns).sort_values(ascending=False)


def by_waves(table: pd.DataFrame, real: Mask, seed: int) -> Floats:
    """The scores alone, by a ridge regression on random waves, which every fit has time for.

    Each wave runs along two summaries, and each fold keeps those that tell the most. That finds
    rings and branches about as well as a forest does, in a twentieth of the time.
    """
    # Clipped, so that no extreme value takes up a summary's whole range.
    table = table.clip(*(table.quantile(level) for level in (0.005, 0.995)), axis=1)
    table, rng = table.loc[:, table.std() > 1e-9], np.random.default_rng(seed)
    summaries = np.nan_to_num(((table - table.mean()) / table.std()).to_numpy(np.float32))
    if not summaries.size:
        return np.zeros(len(real))
    directions = np.zeros((summaries.shape[1], _WAVES), np.float32)
    along = rng.integers(len(directions), size=(2, _WAVES))
    directions[along, np.arange(_WAVES)] = rng.normal(0, _FREQUENCY, along.shape)
    waves = np.cos(summaries @ directions + 2 * np.pi * rng.random(_WAVES, np.float32))
    waves -= waves.mean(0)
    folds = stratified_folds(1 * real, FOLDS, seed)
    target, found = (real - real.mean()).astype(np.float32), np.zeros(len(real))
    for held_out in folds == np.arange(FOLDS)[:, None]:
        products = (target * ~held_out) @ waves
        kept = np.argsort(-np.abs(products))[:_KEPT_WAVES]
        training, test = (waves[:, kept][rows] for rows in (~held_out, held_out))
        gram = training.T @ training + _RIDGE * np.eye(_KEPT_WAVES)
        found[held_out] = test @ np.linalg.solve(gram, products[kept])
    return found
