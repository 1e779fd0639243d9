"""Do synthetic subjects resemble real ones, without repeating them?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.evaluation.classification import auc, auc_interval, held_out_logistic
from pfm_lightning.evaluation.closeness import compare_closeness
from pfm_lightning.evaluation.resemblance import (
    compare_statistics,
    normal_scores,
    subject_summaries,
)
from pfm_lightning.evaluation.subsets import absent_from, measured, relative_cost, subsample
from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.studies import ending_alike
from pfm_lightning.tasks.synthesis import synthesise

NO_GUARANTEE = (
    "This check is no privacy guarantee: synthetic data that pass it can still reveal "
    "something about the people in the training data."
)
STATISTICS = {
    "mean": "mean",
    "spread": "standard deviation",
    "lower_tail": "lower tail",
    "upper_tail": "upper tail",
    "next_visit": "correlation over time (next visit)",
    "last_visit": "correlation over time (first and last visit)",
}
FEWEST_SUBJECTS = 10
_REAL_VISITS = 3000
_COUNTERPARTS = 3
_CLEARLY_SEPARABLE = 0.6
_MANY_EXTREMES = 0.01


def counterparts(fitted: Fitted, real: Panel, each: int, seed: int) -> Panel:
    """`each` synthetic subjects with every real one's id, times, gaps, class and covariates."""
    schedule = real.select(np.tile(np.arange(len(real)), each))
    # Draws are seeded by id, so repeated ids would repeat the draws.
    numbered = replace(schedule, ids=np.arange(len(schedule)))
    if fitted.schema.kinds and real.outcomes is not None:
        values = ending_alike(fitted, numbered, seed)
    else:
        values = synthesise(fitted, numbered, True, seed)[0]
    for cells, limits, sides in zip(values.T, real.values.T, real.sides.T, strict=True):
        # Real values stop at their detection limits, so for a comparison these must too.
        for side in np.unique(sides[sides != 0]):
            limit = np.median(limits[sides == side])
            cells[side * (cells - limit) > 0] = limit
    return replace(
        schedule, censoring=None, values=np.where(np.isnan(schedule.values), np.nan, values)
    )


def check_synthetic(
    fitted: Fitted, held_out: Panel, training: Panel | None, seed: int
) -> dict[str, Any]:
    """`compare_panels` for a model. `training` may include the held-out subjects."""
    real = subsample(held_out, _REAL_VISITS / relative_cost(fitted), seed)
    synthetic = counterparts(fitted, real, _COUNTERPARTS, seed)
    schema = fitted.schema
    names = [name for name in schema.columns if name in schema.features]
    order = [schema.features.index(name) for name in names]

    def reordered(panel: Panel) -> Panel:
        return replace(panel, values=panel.values[:, order])

    if training is not None:
        training = reordered(training.select(absent_from(training, held_out)))
    return compare_panels(reordered(real), reordered(synthetic), training, names, seed)


def compare_panels(
    real: Panel, synthetic: Panel, training: Panel | None, names: Sequence[str], seed: int
) -> dict[str, Any]:
    """Compare any generator's subjects with `real` ones that it has not seen, as JSON values.

    A synthetic subject that was made for a real one's visit times should carry its id.
    """
    real, synthetic = measured(real), measured(synthetic)
    result: dict[str, Any] = {
        "subjects": len(real),
        "visits": len(real.times),
        "synthetic_subjects": len(synthetic),
    }
    if min(len(real), len(synthetic)) < FEWEST_SUBJECTS:
        return result | {"verdict": "too few subjects", "flags": [], "note": NO_GUARANTEE}
    pooled = _joined(real, synthetic)
    is_real, scores = np.arange(len(pooled)) < len(real), normal_scores(pooled)
    result |= compare_statistics(pooled, scores, is_real, names, seed)
    groups = np.unique(pooled.ids, return_inverse=True)[1]
    summaries = subject_summaries(pooled, scores)
    realness = held_out_logistic(summaries, is_real.astype(np.int64), seed, groups)[:, 1]
    low, high = auc_interval(realness, is_real)
    result["classifier"] = {
        "auc": float(auc(realness, is_real)),
        "interval": [float(low), float(high)],
        "separable": bool(low > _CLEARLY_SEPARABLE),
    }
    if training is not None and len(training):
        result["closeness"] = compare_closeness(pooled, is_real, training, seed)
        result["extremes"] = _extremes(synthetic, np.vstack([real.values, training.values]), names)
    flags = _flags(result)
    verdict = "flagged" if flags else "no clear difference"
    return result | {"verdict": verdict, "flags": flags, "note": NO_GUARANTEE}


def _joined(first: Panel, second: Panel) -> Panel:
    times = np.concatenate([first.times, second.times])
    count = len(first) + len(second)
    return Panel(
        ids=np.array([*map(str, first.ids), *map(str, second.ids)]),
        offsets=offsets_from(np.concatenate([first.counts, second.counts])),
        times=times,
        stamps=times,
        values=np.concatenate([first.values, second.values]),
        covariates=np.empty((count, 0)),
        labels=np.full(count, -1),
    )


def _extremes(synthetic: Panel, real: Floats, names: Sequence[str]) -> dict[str, dict[str, float]]:
    """By feature, the synthetic values that lie a whole range beyond the range of `real` [N, p].

    They need a check of their own, since they widen the errors of means and spreads.
    """
    low, high = np.fmin.reduce(real), np.fmax.reduce(real)
    beyond = np.nan_to_num(np.maximum(low - synthetic.values, synthetic.values - high))
    wild, cells = (beyond > high - low).sum(0), (~np.isnan(synthetic.values)).sum(0)
    return {
        names[a]: {
            "share": float(wild[a] / cells[a]),
            "furthest": float(synthetic.values[beyond[:, a].argmax(), a]),
        }
        for a in np.flatnonzero(wild).tolist()
    }


def _flags(result: dict[str, Any]) -> list[str]:
    flags = []
    if result.get("closeness", {}).get("too_close"):
        flags.append("Synthetic subjects lie closer to training subjects than held-out ones do.")
    for kind, words in STATISTICS.items():
        entries = result["features"].items()
        if names := [name for name, found in entries if found.get(kind, {}).get("differs")]:
            flags.append(f"The {words} differs for {listing(names, 8)}.")
    if pairs := [" with ".join(pair["features"]) for pair in result["pairs"] if pair["differs"]]:
        flags.append(f"The correlation across features differs for {listing(pairs, 5)}.")
    extremes = result.get("extremes", {}).items()
    if names := [name for name, found in extremes if found["share"] > _MANY_EXTREMES]:
        flags.append(
            f"More than {_MANY_EXTREMES:.0%} of the draws are wild for {listing(names, 8)}."
        )
    if result["classifier"]["separable"]:
        flags.append("A classifier can tell real subjects from synthetic ones.")
    return flags


def findings(result: dict[str, Any]) -> list[str]:
    """The result of `compare_panels` as sentences."""
    if "classifier" not in result:
        return [f"The check needs {FEWEST_SUBJECTS} held-out subjects.", NO_GUARANTEE]
    alike = (
        "Means, spreads, tails and correlations differ by no more than chance or a small margin."
    )
    classifier, closeness = result["classifier"], result.get("closeness")
    low, high = classifier["interval"]
    sentences = [
        *(result["flags"] or [alike]),
        f"Real against synthetic, the AUC is {classifier['auc']:.2f} ({low:.2f} to {high:.2f}); "
        "0.5 is guessing.",
    ]
    wild = result.get("extremes", {}).items()
    if extremes := [f"{name} = {found['furthest']:.4g}" for name, found in wild]:
        sentences.append(f"Some draws lie far outside all real values: {listing(extremes, 5)}.")
    if closeness is None:
        sentences.append("Closeness to training subjects was not checked: it needs their table.")
    else:
        compared, total = closeness["compared_subjects"], closeness["training_subjects"]
        part = f", among a random {compared:,} of {total:,}," if compared < total else ""
        sentences.append(
            f"The nearest training subject{part} is typically {closeness['synthetic']:.2f} sd "
            f"from a synthetic subject and {closeness['real']:.2f} sd from a held-out one."
        )
    return [*sentences, NO_GUARANTEE]


def describe_synthetic(result: dict[str, Any]) -> str:
    """A few lines for a terminal."""
    heading = f"  synthetic data, against {counted(result['subjects'], 'real subject')}: "
    return "\n    ".join([heading + result["verdict"], *findings(result)])
