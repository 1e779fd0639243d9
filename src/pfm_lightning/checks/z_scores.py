"""Whether z-scores are standard normal: overall, by covariate and over time."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pfm_lightning.checks.calibration import verdict
from pfm_lightning.checks.subsets import strata
from pfm_lightning.data.panel import Panel
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.z_scores import z_scores

_STRETCHES, _OUTER = 4, 0.03


class Summary(NamedTuple):
    """Of the z-scores of some visits, with shares `below` the 3rd and `above` the 97th centile."""

    feature: str
    visits: str
    values: int
    mean: float
    spread: float
    below: float
    above: float
    verdict: str


def summaries(fitted: Fitted, panel: Panel, features: list[int], seed: int) -> list[Summary]:
    """Ties are broken at random, or whole numbers would seem too close together."""
    schema, shares = fitted.schema, np.random.default_rng(seed).random(panel.values.shape)
    scores = z_scores(fitted, panel.single_visits(), False, shares)
    stretch = np.searchsorted(
        np.quantile(panel.times, np.arange(1, _STRETCHES) / _STRETCHES), panel.times
    )
    groups = {"all": stretch >= 0} | {group.text: group.visits for group in strata(schema, panel)}
    for inside in (stretch == each for each in np.unique(stretch)):
        ends = dict.fromkeys(map(schema.axis.text, np.quantile(panel.times[inside], [0, 1])))
        groups[f"{schema.time} {' to '.join(ends)}"] = inside
    found = []
    for a in features:
        for text, inside in groups.items():
            if (seen := inside & ~np.isnan(scores[:, a])).any():
                z, ranks = scores[seen, a], ndtr(scores[seen, a])
                judged = verdict(ranks[:, None], panel.owners[seen], len(groups) * len(features))
                figures = z.mean(), z.std(), (ranks < _OUTER).mean(), (ranks > 1 - _OUTER).mean()
                found.append(Summary(schema.features[a], text, len(z), *figures, judged))
    return found
