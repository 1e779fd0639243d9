"""An unordered feature as yes/no ones in sequence: is it the first category; if not, the second?"""

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.io.categories import Level


def indicator(name: str, category: Level) -> str:
    """What results call one category of a feature."""
    return f"{name}: {category}"


def in_sequence(codes: Floats, count: int) -> Floats:
    """[N, count − 1] the answers for `codes` [N]. Those after a yes are empty."""
    places = np.arange(count - 1)
    return np.where(codes[:, None] >= places, codes[:, None] == places, np.nan)


def indicators(answers: Floats) -> Floats:
    """[..., K] for each category, from the `answers` [..., K − 1] or from their chances."""
    known = np.concatenate([np.nan_to_num(answers), np.ones((*answers.shape[:-1], 1))], -1)
    left = np.cumprod(1 - known, -1)[..., :-1]
    return known * np.concatenate([0 * answers[..., :1] + 1, left], -1)
