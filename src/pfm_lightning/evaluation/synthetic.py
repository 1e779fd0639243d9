"""Do synthetic subjects resemble real ones, without repeating them?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.evaluation.classification import auc, auc_interval
from pfm_lightning.evaluation.closeness import compare_closeness
from pfm_lightning.evaluation.groups import arms
from pfm_lightning.evaluation.leaving import as_if_stayed, leave_for_a_reason
from pfm_lightning.evaluation.population import synthetic_study
from pfm_lightning.evaluation.resemblance import (
    compare_statistics,
    normal_scores,
    realness,
)
from pfm_lightning.evaluation.subsets import absent_from, measured, relative_cost, subsample
from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.sharing import rare_levels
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
    "falls": "share of subjects with a large fall",
    "rises": "share of subjects with a large rise",
}
# Visits that are drawn need not be paced as a real subject's were, so steps are left out.
_OF_MARGINS = ("mean", "spread", "lower_tail", "upper_tail")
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
    values = np.where(np.isnan(schedule.values), np.nan, values)
    return _limited_alike(replace(schedule, values=values), real)


def _limited_alike(synthetic: Panel, real: Panel) -> Panel:
    """Real values stop at their detection limits, so for a comparison these must too."""
    values = synthetic.values.copy()
    for cells, limits, sides in zip(values.T, real.values.T, real.sides.T, strict=True):
        for side in np.unique(sides[sides != 0]):
            limit = np.median(limits[sides == side])
            cells[side * (cells - limit) > 0] = limit
    return replace(synthetic, values=values, censoring=None)


def check_synthetic(
    fitted: Fitted, held_out: Panel, training: Panel | None, seed: int
) -> dict[str, Any]:
    """`compare_panels` for a model, and its `follow_up`. `training` may include the held-out."""
    real = subsample(held_out, _REAL_VISITS / relative_cost(fitted), seed)
    # With events, counterparts end as the real subjects did.
    if (
        completed := real.outcomes is None
        and len(real) >= FEWEST_SUBJECTS
        and leave_for_a_reason(real)
    ):
        whole = as_if_stayed(fitted, real, seed)
        real = replace(whole, values=_limited_alike(whole, real).values)
    synthetic = counterparts(fitted, real, _COUNTERPARTS, seed)
    schema = fitted.schema
    names = [name for name in schema.columns if name in schema.features]
    order = [schema.features.index(name) for name in names]

    def reordered(panel: Panel) -> Panel:
        return replace(panel, values=panel.values[:, order])

    others = training and reordered(training.select(absent_from(training, held_out)))
    groups = arms(schema, _joined(real, synthetic))
    result = compare_panels(reordered(real), reordered(synthetic), others, names, seed, groups)
    if schema.follow_up is not None and "classifier" in result:
        result["follow_up"] = _check_follow_up(fitted, training or held_out, seed)
    # The fit's own check had all its subjects, and so sees more than a few held-out ones do.
    if not result["flags"] and (earlier := fitted.record.get("synthetic", {}).get("flags")):
        flags = [f"Among the training subjects, {flag[0].lower()}{flag[1:]}" for flag in earlier]
        result |= {"verdict": "flagged", "flags": flags}
    return result | {"completed": completed, "rare_levels": rare_levels(fitted)}


def _check_follow_up(fitted: Fitted, cohort: Panel, seed: int) -> dict[str, Any]:
    """Whole synthetic studies against the real one, whose subjects may have left for a reason."""
    order = np.random.default_rng(seed).permutation(len(cohort := measured(cohort)))
    affordable = cohort.counts[order].cumsum() <= _REAL_VISITS / relative_cost(fitted)
    real = cohort.select(np.sort(order[: max(affordable.sum(), FEWEST_SUBJECTS)]))
    pooled = _joined(real, _limited_alike(synthetic_study(fitted, 2 * len(real), seed), real))
    is_real, names = np.arange(len(pooled)) < len(real), fitted.schema.features
    found = compare_statistics(pooled, normal_scores(pooled), is_real, names, seed)["features"]
    features = {name: {k: own[k] for k in _OF_MARGINS if k in own} for name, own in found.items()}
    flags = _differences({"features": features, "pairs": []}, "With follow_up, the")
    return {"subjects": len(real), "features": features, "flags": flags}


def compare_panels(
    real: Panel,
    synthetic: Panel,
    training: Panel | None,
    names: Sequence[str],
    seed: int,
    groups: Mapping[str, Mask] | None = None,
) -> dict[str, Any]:
    """Compare any generator's subjects with `real` ones that it has not seen, as JSON values.

    A synthetic subject that was made for a real one's visit times should carry its id. `groups`
    mark the members of arms, among the real subjects and then the synthetic ones.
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
    is_real = np.arange(len(pooled)) < len(real)
    probabilities, groups = realness(pooled, is_real, seed), groups or {}

    def compared(members: Mask, count: int) -> dict[str, Any]:
        part, ours = pooled.select(np.flatnonzero(members)), is_real[members]
        pair = probabilities[members], ours
        low, high = auc_interval(*pair)
        classifier = {
            "auc": auc(*pair),
            "interval": [low, high],
            "separable": low > _CLEARLY_SEPARABLE,
        }
        found = compare_statistics(part, normal_scores(part), ours, names, seed, count)
        return found | {"classifier": classifier}

    result |= compared(np.ones_like(is_real), 1)
    result["groups"] = {
        name: compared(members, len(groups))
        for name, members in groups.items()
        if (members & is_real).sum() >= FEWEST_SUBJECTS
    }
    if training is not None and len(training):
        result["closeness"] = compare_closeness(pooled, is_real, training, seed)
        result["extremes"] = _extremes(synthetic, np.vstack([real.values, training.values]), names)
    flags = _flags(result)
    verdict = "flagged" if flags else "no clear difference"
    return result | {"verdict": verdict, "flags": flags, "note": NO_GUARANTEE}


def _joined(first: Panel, second: Panel) -> Panel:
    times = np.concatenate([first.times, second.times])
    return Panel(
        ids=np.array([*map(str, first.ids), *map(str, second.ids)]),
        offsets=offsets_from(np.concatenate([first.counts, second.counts])),
        times=times,
        stamps=times,
        values=np.concatenate([first.values, second.values]),
        covariates=np.concatenate([first.covariates, second.covariates]),
        labels=np.concatenate([first.labels, second.labels]),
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


def _differences(result: dict[str, Any], start: str) -> list[str]:
    """A sentence for each kind of statistic that differs, and one for the classifier."""
    flags = []
    for kind, words in STATISTICS.items():
        entries = ((name, found.get(kind, {})) for name, found in result["features"].items())
        shown = "{:.1%}" if kind.endswith(("tail", "falls", "rises")) else "{:.3g}"
        names = [
            f"{name} ({shown.format(own['synthetic'])} against a real {shown.format(own['real'])})"
            for name, own in entries
            if own.get("differs")
        ]
        if names:
            flags.append(f"{start} {words} differs for {', '.join(names[:8])}.")
    if pairs := [" with ".join(pair["features"]) for pair in result["pairs"] if pair["differs"]]:
        flags.append(f"{start} correlation across features differs for {listing(pairs, 5)}.")
    if (found := result.get("classifier", {})).get("separable"):
        flags.append(
            f"{start} classifier tells synthetic subjects from real ones (AUC {found['auc']:.2f})."
        )
    return flags


def _flags(result: dict[str, Any]) -> list[str]:
    flags = _differences(result, "The")
    # What differs overall differs in most arms too, and needs no repeating.
    for name, found in result["groups"].items() if not flags else ():
        flags += _differences(found, f"Where {name}, the")
    if result.get("closeness", {}).get("too_close"):
        flags.append("Synthetic subjects lie closer to training subjects than held-out ones do.")
    extremes = result.get("extremes", {}).items()
    if names := [name for name, found in extremes if found["share"] > _MANY_EXTREMES]:
        flags.append(
            f"More than {_MANY_EXTREMES:.0%} of the draws lie far beyond the data "
            f"for {listing(names, 8)}."
        )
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
    if result.get("completed"):
        sentences.append(
            "Subjects left because of their values, so the model first imputed their later visits."
        )
    sentences += result.get("follow_up", {}).get("flags", []) + result.get("rare_levels", [])
    return [*sentences, NO_GUARANTEE]


def describe_synthetic(result: dict[str, Any]) -> str:
    """A few lines for a terminal."""
    heading = f"  synthetic data, against {counted(result['subjects'], 'real subject')}: "
    return "\n    ".join([heading + result["verdict"], *findings(result)])
