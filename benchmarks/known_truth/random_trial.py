"""Random two-arm trials that the model does not describe, each with its true contrast."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.known_truth.leaving import PILOT_SUBJECTS, Leaving

AXES = {
    "outcome": (
        *("Gaussian", "skewed", "responders", "many zeros"),
        *("counts", "ceiling", "rare yes", "spikes"),
    ),
    "effect": ("none", "growing", "jump", "one visit", "one subgroup"),
    "covariate": ("straight", "U-shaped", "changes the spread"),
    "missing": ("nothing", "dropout", "skipped visits"),
    "subjects": ("60 to 130", "130 to 280", "280 to 600"),
    "allocation": ("1:1", "2:1"),
    "times": ("fixed", "irregular"),
    "randomised": ("by subject", "by cluster"),
}
# The levels of other axes are equally likely. Gaussian trials are also compared with a mixed model,
# and those without an effect give the rate of false positives.
_WEIGHTS = {"outcome": (2, *[1] * 7), "effect": (2, 1, 1, 1, 1), "randomised": (2, 1)}
LAST, PEAK, _TRUTH_SUBJECTS = 4, 2, 300_000


class Recipe(NamedTuple):
    """`levels` by axis, and sizes on a latent scale on which subjects' levels have variance 1."""

    levels: dict[str, str]
    effect: float
    trend: float
    slope_sd: float
    noise: float
    slope_on_x: float
    skew: float
    cluster_sd: float

    @property
    def time(self) -> float:
        """Of the contrast."""
        return float(PEAK if self.levels["effect"] == "one visit" else LAST)

    def course(self, times: np.ndarray) -> np.ndarray:
        """The share of the effect that is there at `times`."""
        if self.levels["effect"] == "one visit":
            return (1 - np.abs(times - PEAK)).clip(0)
        return 1.0 * (times > 0) if self.levels["effect"] == "jump" else times / LAST

    def values(
        self, people: pd.DataFrame, times: np.ndarray, shared: np.ndarray, seed: Any
    ) -> np.ndarray:
        """At `times` [n, J], for `people` whose clusters add `shared` [2, n] levels and slopes."""
        random, outcome = np.random.default_rng(seed), self.levels["outcome"]
        arm, x, woman = (people[name].to_numpy(float)[:, None] for name in ("arm", "x", "woman"))
        level, slope = random.standard_normal((2, len(people), 1)) + shared[..., None]
        phases, size = times / LAST, 1.0
        own = level + self.slope_sd * slope * phases + self.noise * random.normal(size=times.shape)
        variance = (1 + self.cluster_sd**2) * (1 + (self.slope_sd * phases) ** 2) + self.noise**2
        if self.levels["covariate"] == "changes the spread":
            size = np.exp(0.3 * x)
        by_x = (x**2 - 1) / 0.9 if self.levels["covariate"] == "U-shaped" else x
        usual = self.trend * phases + self.slope_on_x * by_x + 0.3 * woman
        effect = self.effect * arm * self.course(times)
        effect = effect * (2 * woman if self.levels["effect"] == "one subgroup" else 1)
        if outcome == "responders":
            # A quarter of the drug arm moves far, and the others so that the mean is kept.
            responds = random.random((len(people), 1)) < 0.25
            effect = 4 * responds * effect + 2.5 * arm * phases * (responds - 0.25)
        latent, luck = usual + effect + size * own, random.random(times.shape)
        if outcome == "skewed":
            spread = self.skew * size * (1 + 0.7 * arm * (times > 0))
            return 20 * np.exp(
                self.skew * (usual + effect) + spread * own - spread**2 * variance / 2
            )
        if outcome == "counts":
            return stats.nbinom.ppf(luck, 3, 3 / (3 + 3 * np.exp(0.45 * latent)))
        if outcome == "many zeros":
            amounts = 10 * np.exp(0.3 * latent + 0.5 * random.normal(size=times.shape))
            return (amounts * (luck < special.expit(1.2 * latent))).round(1)
        if outcome == "ceiling":
            return (27 + 3 * latent).round().clip(0, 30)
        if outcome in ("yes/no", "rare yes"):
            return 1.0 * (luck < special.expit(latent - 3 * (outcome == "rare yes")))
        if outcome == "spikes":
            struck = (luck < 0.02) & (times > 0) & ((arm > 0) | (self.effect == 0))
            return 25 * np.exp(0.22 * latent) * np.where(struck, 5 + 300 * luck, 1)
        return 50 + 8 * latent


class RandomTrial(NamedTuple):
    """`table` has the visits that took place, with the number of each in `visit`."""

    recipe: Recipe
    table: pd.DataFrame
    contrast: float
    leaving: Leaving | None = None

    @property
    def roles(self) -> dict[str, Any]:
        clustered = {"cluster": "site"} if self.recipe.cluster_sd else {}
        return {"features": ["y"], "covariates": ["arm", "x", "woman"]} | clustered


def _recipe(random: np.random.Generator, fixed: dict[str, str]) -> Recipe:
    levels = {}
    for axis, names in AXES.items():
        weights = np.array(_WEIGHTS.get(axis, [1] * len(names)))
        levels[axis] = str(random.choice(names, p=weights / weights.sum()))
    levels |= fixed
    return Recipe(
        levels,
        effect=(levels["effect"] != "none") * random.uniform(0.4, 1) * random.choice([-1, 1]),
        trend=random.uniform(-0.7, 0.7),
        slope_sd=random.uniform(0.3, 1),
        noise=random.uniform(0.4, 0.8),
        slope_on_x=random.uniform(0.3, 0.8),
        skew=random.uniform(0.25, 0.4),
        cluster_sd=(levels["randomised"] == "by cluster") * random.uniform(0.2, 0.5),
    )


def _people(count: int, random: np.random.Generator) -> pd.DataFrame:
    x = random.uniform(-(3**0.5), 3**0.5, count).round(3)
    return pd.DataFrame({"id": np.arange(count), "x": x, "woman": random.integers(0, 2, count)})


def _true_contrast(recipe: Recipe, random: np.random.Generator) -> float:
    if not recipe.effect:
        return 0.0
    people, seed = _people(_TRUTH_SUBJECTS, random), random.integers(2**32)
    shared = random.normal(0, recipe.cluster_sd, (2, len(people)))
    times = np.full((len(people), 1), recipe.time)
    placebo, drug = (recipe.values(people.assign(arm=a), times, shared, seed) for a in (0, 1))
    return float((drug - placebo).mean())


def _normal_scores(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Of their mid-ranks."""
    ordered = np.sort(among, axis=None)
    ranks = sum(np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return special.ndtri((ranks + 1) / 2 / (among.size + 1))


class Population(NamedTuple):
    """Many subjects at every planned visit, [n, J] on `placebo` and on `drug`."""

    woman: np.ndarray
    placebo: np.ndarray
    drug: np.ndarray

    @classmethod
    def of(cls, recipe: Recipe, count: int) -> "Population":
        random = np.random.default_rng(0)
        people, times = _people(count, random), np.tile(np.arange(LAST + 1.0), (count, 1))
        shared = random.normal(0, recipe.cluster_sd, (2, count))
        arms = (recipe.values(people.assign(arm=arm), times, shared, 1) for arm in (0, 1))
        return cls(people["woman"].to_numpy(), *arms)

    def after_jumping(self, trial: RandomTrial) -> np.ndarray:
        """[J] the contrast if those who leave the drug then have their own values on placebo."""
        on_drug = np.arange(len(self.drug)) % (2 + (trial.recipe.levels["allocation"] == "2:1")) > 0
        enrolled = np.where(on_drug[:, None], self.drug, self.placebo)
        scores = (_normal_scores(own, enrolled) for own in (self.drug, enrolled))
        stay = trial.leaving.seen(*scores, np.random.default_rng(2))
        return (stay * (self.drug - self.placebo)).mean(0)


def draw_random_trial(seed: int, **fixed: str) -> RandomTrial:
    """`fixed` sets the levels of some axes."""
    random = np.random.default_rng([seed, 7])
    recipe = _recipe(random, fixed)
    levels = recipe.levels
    count = int(np.exp(random.uniform(*np.log([*map(float, levels["subjects"].split(" to "))]))))
    sites = int(random.integers(12, min(60, count // 4) + 1)) if recipe.cluster_sd else count
    sizes = random.uniform(1, 3, sites)
    site = np.append(np.arange(sites), random.choice(sites, count - sites, p=sizes / sizes.sum()))
    # Further subjects, each at a site of its own, set the cut for dropout.
    site = np.append(site, sites + np.arange(PILOT_SUBJECTS))
    arms = 2 if levels["allocation"] == "1:1" else 3
    people = _people(len(site), random).assign(site=site, arm=1 * (site % arms > 0))
    times = np.tile(np.arange(LAST + 1.0), (len(site), 1))
    if levels["times"] == "irregular":
        times[:, 1:] += random.uniform(-0.5, 0.5, times[:, 1:].shape).round(3)
    shared = random.normal(0, recipe.cluster_sd, (2, site.max() + 1))[:, site]
    values = recipe.values(people, times, shared, random.integers(2**32))

    seen, leaving = np.ones((count, LAST + 1), dtype=bool), None
    if levels["missing"] == "dropout":
        leaving = Leaving(
            int(random.choice([-1, 1])), random.uniform(1, 2), random.uniform(0.2, 0.4)
        )
        ranks = _normal_scores(values, values)
        seen = leaving.seen(ranks[:count], ranks[count:], random)
    elif levels["missing"] == "skipped visits":
        seen[:, 1:] = random.random((count, LAST)) > random.uniform(0.15, 0.3)
    owners, visits = np.nonzero(seen)
    table = people.iloc[owners].reset_index(drop=True)
    table = table.assign(visit=visits, time=times[owners, visits], y=values[owners, visits])
    return RandomTrial(recipe, table, _true_contrast(recipe, random), leaving)
