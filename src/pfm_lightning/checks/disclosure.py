"""What synthetic subjects give away of the training subjects, with held-out ones as the control."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, betaincinv

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.checks.classification import auc_figures
from pfm_lightning.checks.resemblance import PAIRED_FEATURES
from pfm_lightning.checks.subsets import LONGEST_RECORD, thinned
from pfm_lightning.checks.verdict import feature_spread
from pfm_lightning.data.panel import Panel
from pfm_lightning.io.names import counted

_NUMBERS_AT_ONCE, _MOST_HIDDEN, _FEW_VALUES = 2_000_000, 6, 12
# A fault must be both beyond chance and large enough to matter.
_FALSE_ALARMS, _CLEARLY_MEMBERS, _CLEARLY_NEARER, _CLEAR_RISK = 0.002, 0.55, 0.05, 0.1
# A replica is this much nearer than any other real subject. Less than the second is rounding.
_REPLICA, _RESOLUTION, _MOST_DIMENSIONS = 0.12, 0.005, 10
# In standard deviations, how near a guess of a number is right.
_RIGHT_GUESS = 0.1


def distances(candidates: Panel, records: Panel, spread: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Some candidates, and [·, m] their mean square gaps to all records, in units of `spread`.

    A record is joined by straight lines and read at the candidate's own times. Each of the panels'
    covariates counts as one more value.
    """
    features = range(min(len(spread), PAIRED_FEATURES))
    known = [records.keep_visits(~np.isnan(records.values[:, a])) for a in features]
    chunks = len(candidates) * len(records) // _NUMBERS_AT_ONCE + 1
    for chosen in np.array_split(np.arange(len(candidates)), min(chunks, len(candidates))):
        part = thinned(candidates.select(chosen), LONGEST_RECORD)
        first, second = records.covariates, part.covariates
        squares = (first**2).sum(1)[:, None] - 2 * first @ second.T + (second**2).sum(1)
        cells = np.full(len(part), second.shape[1])
        for a, lines in zip(features, known, strict=True):
            seen = np.flatnonzero(~np.isnan(part.values[:, a]))
            # Interpolation is much faster at sorted times.
            seen = seen[np.argsort(part.times[seen])]
            times, values, whose = part.times[seen], part.values[seen, a], part.owners[seen]
            cells += np.bincount(whose, minlength=len(part))
            typical = lines.values[:, a].mean() if len(lines.times) else 0
            for row, start, stop in zip(squares, lines.offsets, lines.offsets[1:], strict=False):
                record = lines.times[start:stop], lines.values[start:stop, a]
                gaps = values - (np.interp(times, *record) if stop > start else typical)
                row += np.bincount(whose, np.square(gaps / spread[a]), len(part))
        yield chosen, (squares.clip(0) / cells.clip(1)).T


def _nearest(
    candidates: Panel, records: Panel, spread: Floats, rank: int = 0
) -> tuple[Floats, Ints]:
    """[n] the root-mean-square gap to the record of that `rank` in nearness, and its place."""
    gaps, places = np.empty(len(candidates)), np.empty(len(candidates), np.int64)
    for chosen, squares in distances(candidates, records, spread):
        places[chosen] = np.argpartition(squares, rank, axis=1)[:, rank]
        gaps[chosen] = np.sqrt(squares[np.arange(len(chosen)), places[chosen]])
    return gaps, places


def _share(hits: Mask) -> dict[str, Any]:
    """With Jeffreys's 95% interval."""
    ends = betaincinv(hits.sum() + 0.5, (~hits).sum() + 0.5, [0.025, 0.975])
    share = float(hits.mean())
    return {"share": share, "interval": [min(float(ends[0]), share), max(float(ends[1]), share)]}


def disclosure(
    synthetic: Panel, real: Panel, members: Mask, known: Mapping[str, tuple[Floats, Floats]]
) -> dict[str, Any]:
    """As JSON values. The `members` [n] of `real` were trained on.

    `known` has each covariate's values, in the real and in the synthetic subjects.
    """
    spread, parts = feature_spread(real.values), {name: _encoded(*x) for name, x in known.items()}

    def described(without: str | None = None) -> tuple[Panel, Panel]:
        rows = [np.column_stack([each.first_times, each.last_times]) for each in (real, synthetic)]
        whole = np.hstack(
            [np.vstack(rows) * 4, *(x for name, x in parts.items() if name != without)]
        )
        ours, theirs = np.split(whole, [len(real)])
        return replace(real, covariates=ours), replace(synthetic, covariates=theirs)

    people, drawn = described()
    to_synthetic = _nearest(people, drawn, spread)[0]
    auc, interval = auc_figures(-to_synthetic, members).values()
    found: dict[str, Any] = {
        "membership_auc": auc,
        "membership_interval": interval,
        "closeness": _closeness(members, _nearest(drawn, people, spread)[1]),
        "replicas": _replicas(people, members, to_synthetic, spread, len(drawn)),
        "inference": [
            _inference(name, members, *known[name], _nearest(*described(name), spread)[1])
            for name in [*known][:_MOST_HIDDEN]
        ],
    }
    return found | {"flags": [*_flags(found)]}


def _encoded(real: Floats, synthetic: Floats) -> Floats:
    """[n + m, ·] on about the scale of a standardised value."""
    values = pd.Series(np.concatenate([real, synthetic]))
    if pd.Series(real).nunique() <= _FEW_VALUES and values.nunique() <= 2 * _FEW_VALUES:
        return np.asarray(pd.get_dummies(values), np.float64)
    return np.nan_to_num(((values - values.mean()) / values.std()).to_numpy())[:, None]


def _closeness(members: Mask, nearest: Ints) -> dict[str, Any]:
    """How often the real subject nearest to a synthetic one is a member.

    Many synthetic subjects share one, so the error is that of dealing the real subjects anew.
    """
    control, weights = (
        float(members.mean()),
        np.bincount(nearest, minlength=len(members)) / len(nearest),
    )
    share, error = (
        float(weights @ members),
        np.sqrt(control * (1 - control) * len(members) * weights.var()),
    )
    interval = np.clip(share + 1.96 * error * np.array([-1, 1]), 0, 1).tolist()
    too_close = share - control > max(3 * error, _CLEARLY_NEARER * (1 - control))
    return {"share": share, "interval": interval, "control": control, "too_close": bool(too_close)}


def _replicas(
    real: Panel, members: Mask, to_synthetic: Floats, spread: Floats, draws: int
) -> dict[str, Any]:
    """Real subjects to whom a synthetic one is far nearer than any other real one is.

    With few distinct values, so many `draws` come that near by chance, and such do not count.
    """
    ratios = to_synthetic.clip(_RESOLUTION) / _nearest(real, real, spread, 1)[0].clip(1e-12)
    varied = pd.DataFrame(real.values[:, :PAIRED_FEATURES]).nunique().to_numpy() > _FEW_VALUES
    cells = (~np.isnan(real.values[:, :PAIRED_FEATURES]) & varied).sum(1)
    dimensions = np.bincount(real.owners, cells, len(real)).clip(max=_MOST_DIMENSIONS)
    chances = draws * ratios.clip(max=1) ** dimensions
    found = (ratios < _REPLICA) & (chances < 10 * _FALSE_ALARMS)
    count, control = int(found[members].sum()), int(found[~members].sum())
    # Without a control, any member might have been the one whom the nearest draw came so near.
    nearest = np.sort(chances[found & members])
    beyond_chance = (
        bdtrc(count - 1, count + control, members.mean()) < _FALSE_ALARMS
        if control
        else (bdtrc(np.arange(count), members.sum(), nearest) < 5 * _FALSE_ALARMS).any()
    )
    return {
        "training": _share(found[members]) | {"subjects": count},
        "control": _share(found[~members]) | {"subjects": control},
        "too_many": bool(count and beyond_chance),
    }


def _inference(
    name: str, members: Mask, real: Floats, synthetic: Floats, nearest: Ints
) -> dict[str, Any]:
    """Someone who knows all else of a person takes the value of the nearest synthetic subject."""
    few, seen = pd.Series(real).nunique() <= _FEW_VALUES, ~np.isnan(real)
    right = np.abs(synthetic[nearest] - real) <= (1e-6 if few else _RIGHT_GUESS * np.nanstd(real))
    attack, control = (
        _share(right[side & (seen | ~seen[side].any())]) for side in (members, ~members)
    )
    error = np.hypot(np.ptp(attack["interval"]), np.ptp(control["interval"])) / 2
    gain = attack["share"] - control["share"] + error * np.array([0, -1, 1])
    risk, *interval = (gain / max(1 - control["share"], error)).clip(-1, 1).tolist()
    return {
        "covariate": name,
        "training": attack,
        "control": control,
        "risk": risk,
        "interval": interval,
    }


def _flags(found: dict[str, Any]) -> Iterator[str]:
    if found["membership_interval"][0] > _CLEARLY_MEMBERS:
        auc = found["membership_auc"]
        yield f"The synthetic table shows who was among the training subjects (AUC {auc:.2f})."
    if found["closeness"]["too_close"]:
        yield "Synthetic subjects lie closer to training subjects than to held-out ones."
    if found["replicas"]["too_many"]:
        count = counted(found["replicas"]["training"]["subjects"], "unique training subject")
        yield f"The synthetic table has a copy, or a near copy, of {count}."
    for each in found["inference"]:
        # Several are tried, so one must lie well beyond its interval.
        if each["risk"] - 1.6 * (each["risk"] - each["interval"][0]) > _CLEAR_RISK:
            yield f"The synthetic table gives away the training subjects' '{each['covariate']}'."
