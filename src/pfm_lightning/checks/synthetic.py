"""Do synthetic subjects resemble real ones, without repeating them?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfm_lightning.arrays import Mask
from pfm_lightning.checks.classification import auc_figures
from pfm_lightning.checks.closeness import compare_closeness, extremes
from pfm_lightning.checks.counterparts import (
    as_if_stayed,
    counterparts,
    leave_for_a_reason,
    limited_alike,
)
from pfm_lightning.checks.population import synthetic_study
from pfm_lightning.checks.resemblance import Statistics, realness
from pfm_lightning.checks.subsets import (
    FEWEST_SUBJECTS,
    absent_from,
    at_most,
    measured,
    some_subjects,
    strata,
)
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema
from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.sample_table import rare_levels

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
_COUNTERPARTS, _MOST_ARMS, _SOUGHT_AS_COPIES = 2, 8, 200
_CLEARLY_SEPARABLE = 0.6
_MANY_EXTREMES = 0.01


def check_synthetic(
    fitted: Fitted, subjects: Panel, training: Panel | None, most: int, seed: int
) -> dict[str, Any]:
    """`compare_panels` for at `most` so many `subjects`, whom `training` may include."""
    schema, real = fitted.schema, at_most(subjects, most, seed)
    # With events, counterparts end as the real subjects did.
    completed = real.outcomes is None and len(real) >= FEWEST_SUBJECTS and leave_for_a_reason(real)
    whole = as_if_stayed(fitted, real, seed) if completed else real
    synthetic = counterparts(fitted, whole, _COUNTERPARTS, seed)
    pooled = _joined(whole, synthetic)
    arms = [stratum for stratum in strata(schema, pooled) if stratum.is_arm][:_MOST_ARMS]
    groups = {arm.text: arm.visits[pooled.offsets[:-1]] for arm in arms}
    others = training and training.select(absent_from(training, subjects))
    names, (whole, synthetic, others) = _in_users_order(schema, whole, synthetic, others)
    result = compare_panels(whole, synthetic, others, names, seed, groups)
    # The fit's own check had many subjects, and so sees more than a few held-out ones do.
    if not result["flags"] and (earlier := fitted.record.get("synthetic", {}).get("flags")):
        flags = [f"Among the training subjects, {flag[0].lower()}{flag[1:]}" for flag in earlier]
        result |= {"verdict": "flagged", "flags": flags}
    result |= {"visits": len(real.times), "completed": completed}
    return result | {"rare_levels": rare_levels(fitted)}


def with_copies_checked(
    result: dict[str, Any], fitted: Fitted, held_out: Panel, training: Panel, seed: int
) -> dict[str, Any]:
    """A check on `training` subjects, with the part added that takes `held_out` ones."""
    real = at_most(held_out, _SOUGHT_AS_COPIES, seed)
    if "classifier" not in result or len(real) < FEWEST_SUBJECTS:
        return result
    synthetic = counterparts(fitted, real, _COUNTERPARTS, seed)
    others = training.select(absent_from(training, held_out))
    names, (real, synthetic, others) = _in_users_order(fitted.schema, real, synthetic, others)
    return _beside_training(result, real, synthetic, others, names, seed)


def _in_users_order(schema: Schema, *panels: Any) -> tuple[list[str], tuple[Any, ...]]:
    """Some checks take only the first features, and those are to be the user's first."""
    names = [name for name in schema.columns if name in schema.features]
    order = [schema.features.index(name) for name in names]
    return names, tuple(each and replace(each, values=each.values[:, order]) for each in panels)


def check_follow_up(fitted: Fitted, cohort: Panel, most: int, seed: int) -> dict[str, Any]:
    """Whole synthetic studies against the real one, whose subjects may have left for a reason."""
    real = measured(cohort.select(some_subjects(cohort, most, seed)))
    pooled = _joined(real, limited_alike(synthetic_study(fitted, most, seed), real))
    is_real = np.arange(len(pooled)) < len(real)
    found = Statistics(pooled, fitted.schema.features).compare(is_real, ~is_real)["features"]
    features = {name: {k: of[k] for k in _OF_MARGINS if k in of} for name, of in found.items()}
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
    result = {"subjects": len(real), "synthetic_subjects": len(synthetic), "note": NO_GUARANTEE}
    if min(len(real), len(synthetic)) < FEWEST_SUBJECTS:
        return result | {"verdict": "too few subjects", "flags": []}
    pooled, groups = _joined(real, synthetic), groups or {}
    is_real = np.arange(len(pooled)) < len(real)
    statistics, scores = Statistics(pooled, names), realness(pooled, is_real, seed)

    def compared(members: Mask, count: int) -> dict[str, Any]:
        area, ends = auc_figures(scores[members], is_real[members]).values()
        told = {"auc": area, "interval": ends, "separable": ends[0] > _CLEARLY_SEPARABLE}
        found = statistics.compare(members & is_real, members & ~is_real, count)
        return found | {"classifier": told}

    overall = compared(np.ones_like(is_real), 1)
    within = {
        name: compared(members, len(groups))
        for name, members in groups.items()
        if (members & is_real).sum() >= FEWEST_SUBJECTS
    }
    # What differs overall differs in most arms too, and needs no repeating.
    flags = _differences(overall, "The") or [
        flag for name, found in within.items() for flag in _differences(found, f"Where {name}, the")
    ]
    result = _flagged(result | overall | {"groups": within}, flags)
    return _beside_training(result, real, synthetic, training, names, seed) if training else result


def _flagged(result: dict[str, Any], flags: list[str]) -> dict[str, Any]:
    return result | {"verdict": "flagged" if flags else "no clear difference", "flags": flags}


def _beside_training(
    result: dict[str, Any],
    real: Panel,
    synthetic: Panel,
    training: Panel,
    names: Sequence[str],
    seed: int,
) -> dict[str, Any]:
    pooled, flags = _joined(real, synthetic), [*result["flags"]]
    closeness = compare_closeness(pooled, np.arange(len(pooled)) < len(real), training, seed)
    far = extremes(synthetic, np.vstack([real.values, training.values]), names)
    if closeness["too_close"]:
        flags.append("Synthetic subjects lie closer to training subjects than held-out ones do.")
    if many := [name for name, found in far.items() if found["share"] > _MANY_EXTREMES]:
        flags.append(
            f"More than {_MANY_EXTREMES:.0%} of the draws lie far beyond the data "
            f"for {listing(many, 8)}."
        )
    return _flagged(result | {"closeness": closeness, "extremes": far}, flags)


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


def _differences(result: dict[str, Any], start: str) -> list[str]:
    """A sentence for each kind of statistic that differs, and one for the classifier."""
    flags = []
    for kind, words in STATISTICS.items():
        entries = ((name, found.get(kind, {})) for name, found in result["features"].items())
        shown = "{:.1%}" if kind.endswith(("tail", "falls", "rises")) else "{:.3g}"
        names = [
            f"{name} ({shown.format(of['synthetic'])} against a real {shown.format(of['real'])})"
            for name, of in entries
            if of.get("differs")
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


def findings(result: dict[str, Any]) -> list[str]:
    """The result of `compare_panels` as sentences."""
    if "classifier" not in result:
        return [f"The check needs {FEWEST_SUBJECTS} subjects.", NO_GUARANTEE]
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
    if far := [f"{name} = {of['furthest']:.4g}" for name, of in result.get("extremes", {}).items()]:
        sentences.append(f"Some draws lie far outside all real values: {listing(far, 5)}.")
    if closeness is None:
        sentences.append("Copies were not checked for: that needs training and held-out subjects.")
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
