"""Survival and cumulative incidence without a model, and censoring-weighted scores of risks.

`outcomes` are as in `Panel`: [n, 3] entry, end, and the kind of event from 1, or 0 if censored.
"""

from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.classification import auc_figures

_RESAMPLES = 200


def incidence(outcomes: Floats, kinds: int, times: Floats, weights: Floats | None = None) -> Floats:
    """[..., T, K] Aalen and Johansen's estimate with late entry, for subjects' `weights` [..., n].

    With one kind it is 1 minus Kaplan and Meier's.
    """
    entry, ends, codes = outcomes.T
    weights = np.ones(len(ends)) if weights is None else weights
    moments = np.unique(ends[codes > 0])

    def so_far(marks: Floats, side: str, counts: Floats) -> Floats:
        order = np.argsort(marks)
        sums = np.insert(counts[..., order].cumsum(-1), 0, 0, axis=-1)
        return sums[..., np.searchsorted(marks[order], moments, "left" if side == "<" else "right")]

    at_risk = so_far(entry, "≤", weights) - so_far(ends, "<", weights)
    by_kind = [so_far(ends, "≤", weights * (codes == kind + 1)) for kind in range(kinds)]
    hazards = np.diff(np.stack(by_kind, -1), axis=-2, prepend=0) / at_risk.clip(1e-9)[..., None]
    alive = np.insert((1 - hazards.sum(-1)).cumprod(-1), 0, 1, axis=-1)[..., :-1, None]
    curve = np.insert((alive * hazards).cumsum(-2), 0, 0, axis=-2)
    return curve[..., np.searchsorted(moments, times, "right"), :]


def incidence_band(outcomes: Floats, kinds: int, times: Floats, seed: int = 0) -> Floats:
    """[2, T, K] a pointwise 95% band, by resampling subjects."""
    rng, count = np.random.default_rng(seed), len(outcomes)
    curves = [
        incidence(
            outcomes,
            kinds,
            times,
            rng.multinomial(count, np.full(count, 1 / count), 20).astype(np.float64),
        )
        for _ in range(_RESAMPLES // 20)
    ]
    return np.quantile(np.concatenate(curves), [0.025, 0.975], axis=0)


def censoring_weights(outcomes: Floats, horizon: float) -> Floats:
    """[n] the inverse chance that a subject's state at the `horizon` is known, or else 0."""
    _, ends, codes = outcomes.T
    moments, counts = np.unique(ends[codes == 0], return_counts=True)
    # At one time, events come before censoring. So it is enough not to be censored earlier.
    at_risk = counts + len(ends) - np.searchsorted(np.sort(ends), moments, "right")
    uncensored = np.append(1, np.cumprod(1 - counts / at_risk))
    chances = uncensored[np.searchsorted(moments, np.minimum(ends, horizon), "left")]
    return ((ends >= horizon) | (codes > 0)) / chances


def risk_scores(risks: Floats, outcomes: Floats, kind: int, horizon: float) -> dict[str, Any]:
    """The AUC and Brier score for one `kind` by the `horizon`, among subjects at risk."""
    weights = censoring_weights(outcomes, horizon)
    cases = (outcomes[:, 2] == kind) & (outcomes[:, 1] <= horizon)
    brier = float((weights * (cases - risks) ** 2).mean())
    return auc_figures(risks, cases, weights) | {"brier": brier}
