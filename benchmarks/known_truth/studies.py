"""Study designs beyond the simple trial, each with what is asked of it and the true answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from pfm_lightning import PanelFlow


class Study(NamedTuple):
    """`roles` are arguments of `fit`, and `data` options. A question gives one row."""

    table: pd.DataFrame
    roles: dict[str, Any]
    data: dict[str, Any]
    questions: dict[str, tuple[Callable[[PanelFlow], pd.DataFrame], float]]


def _grid(subjects: int, visits: int) -> pd.DataFrame:
    ids = np.arange(subjects).repeat(visits)
    return pd.DataFrame({"id": ids, "time": np.tile(np.arange(visits, dtype=float), subjects)})


def _stayed(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """About a tenth leave after each visit, the more after a high value."""
    leaves = pd.Series(
        rng.random(len(table)) < expit(-2.4 + (table.y - table.y.mean()) / table.y.std())
    )
    return table[leaves.groupby(table.id).cumsum() == leaves]


def numeric_effect(rng: np.random.Generator) -> Study:
    """A cohort at irregular times, with skewed levels and a confounded, skewed exposure."""
    table, smokes = _grid(200, 5), rng.random(200) < 0.3
    exposure, levels = rng.gamma(4, 1, 200) + 2 * smokes, rng.gamma(2, 0.7, 200)
    table["time"] += rng.uniform(0, 0.8, len(table)) * (table.time > 0)
    table = table.assign(
        exposure=exposure[table.id], smokes=np.where(smokes, "yes", "no")[table.id]
    )
    course = (0.2 + rng.normal(0, 0.15, 200))[table.id] * table.time
    table["y"] = (
        (0.3 * exposure + smokes + levels)[table.id] + course + rng.normal(0, 0.6, len(table))
    )
    asked = {"numeric effect": (lambda model: model.effects().query("term == 'exposure'"), 0.3)}
    return Study(_stayed(table, rng), {"covariates": ["exposure", "smokes"]}, {}, asked)


def survey(rng: np.random.Generator) -> Study:
    """Who is sampled depends on a trait that is no covariate, and so does the arm's effect."""
    traits = rng.normal(size=3000)
    chances = 0.2 * expit(1.2 * traits)
    taken = rng.random(len(traits)) < chances
    table = _grid(int(taken.sum()), 4)
    trait, levels = traits[taken][table.id], rng.normal(0, 0.7, taken.sum())[table.id]
    table = table.assign(
        weight=1 / chances[taken][table.id], arm=rng.integers(0, 2, taken.sum())[table.id]
    )
    effect = table.arm * table.time * (0.3 + 0.2 * trait)
    table["y"] = trait + levels + effect + rng.normal(0, 0.6, len(table))
    asked = {
        "weighted mean": (lambda model: model.mean([3]), 0.45),
        "weighted contrast": (lambda model: model.contrast("arm", 1, 0, [3]), 0.9),
    }
    return Study(_stayed(table, rng), {"covariates": ["arm"]}, {"weight": "weight"}, asked)


def stepped_wedge(rng: np.random.Generator) -> Study:
    """24 wards of 8 start in six steps. The effect takes 1, 2 or 4 periods to reach its size."""
    table, periods = _grid(192, 7), rng.choice([1, 2, 4])
    ward, time = table.id // 8, table.time.astype(int)
    effect = -4 * np.clip((time - ward % 6) / periods, 0, 1)
    shared = rng.normal(0, 2, 24)[ward] + rng.normal(0, 0.3, (24, 7))[ward, time]
    table = table.assign(ward=ward, on=1 * (effect < 0))
    table["y"] = (
        shared
        + rng.normal(0, 4, 192)[table.id]
        + 0.3 * time
        + effect
        + rng.normal(0, 2, len(table))
    )
    truth = effect[effect < 0].groupby(time).mean().loc[1:5].mean()

    def average(model: PanelFlow) -> pd.DataFrame:
        return model.contrast("on", 1, 0, range(7), summary="average")

    roles = {"varying_covariates": ["on"], "cluster": "ward"}
    return Study(table, roles, {}, {"stepped wedge": (average, truth)})


def subgroup(rng: np.random.Generator) -> Study:
    """The drug works in women alone."""
    table = _grid(160, 4)
    drawn = {"arm": [0, 1], "sex": ["f", "m"], "region": [*"ABCD"]}
    table = table.assign(
        **{name: rng.choice(levels, 160)[table.id] for name, levels in drawn.items()}
    )
    effect = 0.3 * table.time * table.arm * (table.sex == "f")
    table["y"] = rng.normal(size=160)[table.id] + effect + rng.normal(0, 0.7, len(table))
    women = table[table.sex == "f"].drop_duplicates("id")[["sex", "region"]]
    asked = {
        "subgroup, by": (lambda model: model.contrast("arm", 1, 0, [3], by="sex")[:1], 0.9),
        "subgroup, over": (lambda model: model.contrast("arm", 1, 0, [3], over=women), 0.9),
    }
    return Study(_stayed(table, rng), {"covariates": [*drawn]}, {}, asked)


def few_treated(rng: np.random.Generator) -> Study:
    """Three of 24 sites are treated, and sites have 4 to 12 subjects."""
    sites = np.arange(24).repeat(rng.integers(4, 13, 24))
    table = _grid(len(sites), 3)
    table = table.assign(site=sites[table.id], arm=1 * (sites[table.id] < 3))
    levels = rng.normal(0, 0.6, 24)[sites] + rng.normal(size=len(sites))
    table["y"] = levels[table.id] + table.arm + rng.normal(0, 0.7, len(table))
    asked = {"three treated clusters of 24": (lambda model: model.contrast("arm", 1, 0, [2]), 1.0)}
    return Study(table, {"covariates": ["arm"], "cluster": "site"}, {}, asked)


def rescue(rng: np.random.Generator) -> Study:
    """Rescue treatment is commoner on placebo, and half of the values under it are lost."""
    table = _grid(200, 4)
    arm = np.arange(200) % 2
    start = np.where(rng.random(200) < 0.5 - 0.4 * arm, rng.integers(1, 4, 200), 9)
    table = table.assign(arm=arm[table.id], rescue=1 * (table.time >= start[table.id]))
    effects = -1.0 * table.arm * (table.time > 0) - 1.5 * table.rescue
    table["y"] = rng.normal(size=200)[table.id] + effects + rng.normal(0, 0.6, len(table))
    table["y"] = table.y.mask((table.rescue == 1) & (rng.random(200) < 0.5)[table.id])
    asked = {"arms as randomised": (lambda model: model.contrast("arm", 1, 0, [3]), -0.4)}
    return Study(table, {"covariates": ["arm"], "varying_covariates": ["rescue"]}, {}, asked)


def log_normal(rng: np.random.Generator) -> Study:
    """Half of an arm leave after a high value, of a log-normal with a spread of 1.4."""
    table = _grid(200, 5)
    curves = rng.normal(0, 0.7, 200)[table.id] + rng.normal(0, 0.15, 200)[table.id] * table.time
    logs = (0.8 + 0.6 * (table.id % 2)) * (curves + rng.normal(0, 0.35, len(table)))
    leaves = rng.random(len(table)) < expit(3 * (logs - 0.8))
    table = table.assign(arm=table.id % 2, y=np.exp(logs))[
        leaves.groupby(table.id).cumsum() == leaves
    ]
    truth = np.exp(1.4**2 * (0.7**2 + 0.6**2 + 0.35**2) / 2)
    asked = {"log-normal mean after dropout": (lambda model: model.mean([4], {"arm": 1}), truth)}
    return Study(table, {"covariates": ["arm"]}, {}, asked)


STUDIES = {
    each.__name__.replace("_", " "): each
    for each in (numeric_effect, survey, stepped_wedge, subgroup, few_treated, rescue, log_normal)
}
