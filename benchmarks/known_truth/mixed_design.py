"""Studies that mix events, kinds of feature, classes and covariates, with a known mean."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.known_truth.scales import log_uniform

KINDS = ("continuous", "log-normal", "graded", "yes/no", "censored")
_POPULATION, _END = 20_000, 12.0


class MixedDesign(NamedTuple):
    """`means` and `spreads` are the features' at `time`, had nobody left or been treated.

    `plain` has the means of the values that were seen then, with limits taken as values.
    """

    table: pd.DataFrame
    roles: dict[str, Any]
    kinds: list[str]
    time: float
    means: np.ndarray
    spreads: np.ndarray
    plain: np.ndarray


def draw_mixed_design(seed: int) -> MixedDesign:
    random = np.random.default_rng([seed, 5])
    subjects, visits = round(log_uniform(30, 300, random)), int(random.integers(4, 8))
    kinds = random.choice(KINDS, random.integers(2, 5)).tolist()
    events, labelled, treated, regular = random.choice([0, 1, 1, 2]), *(random.random(3) < 0.4)
    everyone, planned = subjects + _POPULATION, np.linspace(0, _END, visits)
    times = (
        planned + (not regular) * random.uniform(-1, 1, (everyone, visits)) * (planned > 0) * 0.9
    )
    times[subjects:] = planned
    arm, group = np.arange(everyone)[:, None] % 2, 1 * (random.random((everyone, 1)) < 0.35)
    dose = treated * 1.0 * (times > random.uniform(0, 2 * _END, (everyone, 1)))
    dose[subjects:] = 0
    shared, columns, truths = random.standard_normal((everyone, 1)), {}, []
    for place, kind in enumerate(kinds):
        # One feature in four is noise alone, on which no subject differs from another.
        level, slope = random.standard_normal((2, everyone, 1))
        own = 0.6 * shared + 0.8 * level + random.uniform(0, 1) * slope * times / _END
        by_time, by_arm, by_group, by_dose = random.normal(0, 0.5, 4)
        mean = (
            (by_time + by_arm * arm) * times / _END + by_group * group * labelled + by_dose * dose
        )
        latent = random.normal(mean + own * (random.random() > 0.25), random.uniform(0.3, 1))
        columns[f"x{place + 1}"], values = _recorded(kind, latent / latent.std(), random)
        truths.append(values)
    table = pd.DataFrame({name: cells[:subjects].ravel() for name, cells in columns.items()})
    per_visit = {"id": np.arange(everyone)[:, None], "time": times.round(2), "arm": arm}
    per_visit |= {"group": group, "dose": dose}
    roles: dict[str, Any] = {"features": list(columns), "covariates": ["arm"]}
    roles |= {"label": "group"} if labelled else {}
    roles |= {"varying_covariates": ["dose"]} if treated else {}
    ends = np.full((everyone, 1), _END + 1)
    if events:
        rates = random.uniform(0.02, 0.07, events) * np.exp(shared * random.uniform(-1, 1, events))
        waits = random.exponential(1 / rates)
        ends = np.minimum(waits.min(1, keepdims=True).round(2) + 0.01, ends)
        causes = np.where(ends > _END + 0.99, 0, waits.argmin(1)[:, None] + 1)
        # A kind of event needs a few cases.
        rare = np.bincount(causes[:subjects, 0], minlength=3)[causes] < 6
        causes = np.where(rare & (causes > 0), 1, causes)
        if (causes[:subjects] == 1).sum() >= 6:
            per_visit |= {"end": ends, "event": causes}
            roles |= {"event_time": "end", "event": "event"}
        else:
            ends = np.full_like(ends, _END + 1)
    for name, values in per_visit.items():
        table[name] = np.broadcast_to(values, times.shape)[:subjects].ravel()
    seen, middle = times.round(2)[:subjects] <= ends[:subjects], visits // 2
    at_middle = np.array(truths)[:, :, middle]
    limits = [table[name].astype(str).str.lstrip("<").astype(float) for name in columns]
    plain = np.reshape(limits, (len(kinds), subjects, visits))[:, seen[:, middle], middle].mean(1)
    population = at_middle[:, subjects:]
    moments = population.mean(1), population.std(1)
    return MixedDesign(table[seen.ravel()], roles, kinds, planned[middle], *moments, plain)


def _recorded(
    kind: str, latent: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cells as they are written down, and the values beneath them."""
    if kind in ("graded", "yes/no"):
        shares = np.cumsum(
            random.dirichlet(np.full(2 if kind == "yes/no" else random.integers(3, 6), 5))
        )
        values = np.digitize(latent, np.quantile(latent, shares[:-1]))
        return values, values
    values = (10 + 2 * latent if kind == "continuous" else 20 * np.exp(0.5 * latent)).round(3)
    if kind != "censored":
        return values, values
    limit = round(float(np.quantile(values, random.uniform(0.1, 0.4))), 2)
    return np.where(values < limit, f"<{limit}", values.astype(str)), values
