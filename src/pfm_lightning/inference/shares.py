"""The shares of unordered categories, from the means of their yes/no features in sequence.

A share is a product of those, as a survival curve is of hazards, and its error follows alike. The
model adds what the product misses because a subject's answers go together.
"""

from dataclasses import replace

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.data.categories import indicators
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import Population
from pfm_lightning.model.laws.interface import Visits
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import EvenRandomness

_SUBJECTS, _DRAWS = 128, 32


def as_shares(
    fitted: Fitted, found: Means, population: Population, times: Floats, last: bool
) -> Means:
    """Each yes/no feature stands for its category, or with `last` the final one for the last."""
    if not (unordered := [*fitted.schema.unordered.values()]):
        return found
    value, design, apart = found.value.copy(), found.design.copy(), found.apart.copy()
    roots, answers = found.roots[..., found.shared.shape[-1] :], _answers(fitted, population, times)
    shared = found.shared.copy()
    others = np.zeros((*value.shape, max(map(len, unordered)), roots.shape[-1]))
    for places in unordered:
        chances, drawn = found.value[:, places].clip(0, 1), answers[..., places]
        shares = indicators(chances) + indicators(drawn).mean(1) - indicators(drawn.mean(1))
        shares = shares.clip(0) / shares.clip(0).sum(1, keepdims=True)
        each = np.eye(len(places), dtype=bool)
        yes, no = (indicators(np.where(each, end, chances[:, None])) for end in (1, 0))
        for k, a in enumerate(places):
            row = k + (last and a == places[-1])
            slopes = (yes - no)[..., row, None]
            value[:, a], design[:, a] = shares[:, row], slopes[:, k] * found.design[:, a]
            shared[:, a], apart[:, a] = (
                (slopes * x[:, places]).sum(1) for x in (found.shared, found.apart)
            )
            others[:, a, : len(places)] = slopes * roots[:, places] * ~each[k, :, None]
    shared = np.concatenate([shared, others.reshape(*value.shape, -1)], -1)
    return replace(found, value=value, shared=shared, design=design, apart=apart)


@torch.no_grad()
def _answers(fitted: Fitted, population: Population, times: Floats) -> Floats:
    """[T, S, p] evenly spread draws, with the same random numbers at each time."""
    weights = population.weights.clip(0)
    marks = (np.arange(_SUBJECTS) + 0.5) / _SUBJECTS * weights.sum()
    chosen, found = np.searchsorted(weights.cumsum(), marks), []
    for step in range(len(times)):
        context, drawn = population.at(fitted, times, slice(step, step + 1)), []
        for label in np.unique(population.labels[chosen]):
            rows = chosen[population.labels[chosen] == label]
            visits = Visits(context.take(fitted.tensor(rows)), int(label), (len(rows), 1))
            random = EvenRandomness(visits, len(rows))
            drawn.append(fitted.law.draw(visits, _DRAWS, True, random).flatten(0, 2))
        found.append(torch.cat(drawn))
    return fitted.observation.decode(torch.stack(found))
