"""A large cohort is fitted on a few subjects first, then on more, and last on all.

Most of the way to the optimum is then walked cheaply, and the whole cohort takes only a few steps.
"""

import numpy as np

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.fitting.pieces import cut, piece_costs

_GROWTH = 4
# The first rung has this many subjects at least, and either as many or as much work as the others.
_FEWEST_SUBJECTS, _ENOUGH_SUBJECTS, _ENOUGH_MICROSECONDS = 120, 700, 150_000
_SUBJECTS_TO_JUDGE_BY = 500


def cost_a_subject(panel: Panel) -> float:
    """Roughly the microseconds of a subject in one evaluation of the likelihood."""
    some = np.arange(0, len(panel), -(-len(panel) // _SUBJECTS_TO_JUDGE_BY))
    return float(piece_costs(cut(panel, some, 0)).sum() / len(some))


def rungs_of(subjects: Ints, panel: Panel) -> int:
    """How many sizes a fit of `subjects` goes through."""
    first = np.clip(
        _ENOUGH_MICROSECONDS / cost_a_subject(panel), _FEWEST_SUBJECTS, _ENOUGH_SUBJECTS
    )
    return 1 + max(int(np.log(len(subjects) / first) / np.log(_GROWTH)), 0)


def on_rung(subjects: Ints, panel: Panel, below_top: int) -> Ints:
    """Those of `subjects` that a rung has. It holds the lower ones, and every class."""
    if not below_top:
        return subjects
    order = np.random.default_rng(len(panel)).permutation(len(panel))
    order = order[np.argsort(panel.labels[order], kind="stable")]
    order = order[np.isin(order, subjects)]
    # A small class is kept whole, since a few of its subjects would say too little.
    labels = panel.labels[order]
    ranks = np.arange(len(order)) - np.searchsorted(labels, labels)
    kept = order[(ranks % _GROWTH**below_top == 0) | (ranks < _FEWEST_SUBJECTS // 4)]
    return subjects[np.isin(subjects, kept)]
