"""The audit of synthetic subjects: do they resemble real ones, without giving them away?

Every fit, its report and `evaluate` take a quick one, of a study that the model draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.checks import analyses, telling_apart
from pfm_lightning.checks.classification import auc_figures
from pfm_lightning.checks.counterparts import counterparts, limited_alike
from pfm_lightning.checks.disclosure import disclosure
from pfm_lightning.checks.population import synthetic_study
from pfm_lightning.checks.resemblance import Statistics
from pfm_lightning.checks.subsets import FEWEST_SUBJECTS, some_subjects, strata
from pfm_lightning.data.covariates import recover_values
from pfm_lightning.data.invariants import turning_back
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.data.schema import Schema
from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted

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
    "empty": "share of empty cells",
    "unchanged": "share of values unchanged since the last visit",
    "falls": "share of subjects with a large fall",
    "rises": "share of subjects with a large rise",
}
_DRAWN_FOR_EACH, _MOST_ARMS, _MOST_CLASSIFIED, _TELLING = 2, 8, 2000, 5
_CLEARLY_SEPARABLE, _MANY_EXTREMES, _LARGE_SHIFT = 0.6, 0.01, 2.0


def drawn_like(fitted: Fitted, real: Panel, seed: int) -> Panel:
    """A synthetic study to set beside the `real` subjects. Format 1 has no visits of its own."""
    if fitted.schema.follow_up is None:
        return counterparts(fitted, real, _DRAWN_FOR_EACH, seed)
    return limited_alike(synthetic_study(fitted, _DRAWN_FOR_EACH * len(real), seed, True), real)


def quick_utility(schema: Schema, synthetic: Panel, real: Panel, seed: int) -> dict[str, Any]:
    """Whether the values differ, overall and in each arm, as JSON values."""
    result = {"subjects": len(real), "synthetic_subjects": len(synthetic), "note": NO_GUARANTEE}
    if min(len(real), len(synthetic)) < FEWEST_SUBJECTS:
        return result | {"verdict": "too few subjects", "flags": []}
    pooled, is_real = _pooled(schema, real, synthetic)
    scores = telling_apart.by_waves(_summaries(schema, pooled, design=False), is_real, seed)
    statistics = Statistics(pooled, schema.summarised)
    arms = [stratum for stratum in strata(schema, pooled) if stratum.is_arm][:_MOST_ARMS]
    groups = {arm.text: arm.visits[pooled.offsets[:-1]] for arm in arms}

    def compared(members: Mask, count: int) -> dict[str, Any]:
        found = statistics.compare(members & is_real, members & ~is_real, count)
        return found | {"classifier": _told(scores[members], is_real[members])}

    overall = compared(np.ones_like(is_real), 1)
    within = {
        name: compared(members, len(groups))
        for name, members in groups.items()
        if min((members & is_real).sum(), (members & ~is_real).sum()) >= FEWEST_SUBJECTS
    }
    # What differs overall differs in most arms too, and needs no repeating.
    flags = _differences(overall, "The") or [
        flag for name, found in within.items() for flag in _differences(found, f"Where {name}, the")
    ]
    far = _extremes(schema.summarised, *np.split(pooled.values, [len(real.times)]))
    if many := [name for name, found in far.items() if found["share"] > _MANY_EXTREMES]:
        flags.append(
            f"More than {_MANY_EXTREMES:.0%} of the draws lie far beyond the data "
            f"for {listing(many, 8)}."
        )
    return flagged(result | overall | {"groups": within, "extremes": far}, flags)


def utility(
    schema: Schema, synthetic: Panel, training: Panel, test: Panel, seed: int
) -> dict[str, Any]:
    """`quick_utility` and the analyses beside the `training` subjects, and a forest that tells
    whole records from those of the `test` subjects."""
    found = quick_utility(schema, synthetic, training, seed)
    rivals = (
        each.select(some_subjects(each, _MOST_CLASSIFIED, seed)) for each in (test, synthetic)
    )
    pooled, is_real = _pooled(schema, *rivals)
    scores, shares = telling_apart.by_forest(_summaries(schema, pooled, True), is_real, seed)
    found["classifier"] = _told(scores, is_real) | {"by": shares.head(_TELLING).to_dict()}
    panels = [_comparable(schema, each) for each in (training, synthetic)]
    terms = [analyses.as_terms(schema, _known(schema, each), len(each)) for each in panels]
    rows = analyses.regressions(schema, panels, terms)
    shift = float(np.mean([abs(row["shift"]) for row in rows] or 0))
    flags = [flag for flag in found["flags"] if "classifier tells" not in flag]
    flags += _differences({"classifier": found["classifier"]}, "The")
    flags += _impossible(schema, synthetic)
    # A small synthetic table has an error of its own.
    if shift > _LARGE_SHIFT * np.sqrt(1 + len(training) / len(synthetic)):
        flags.append(f"Regressions move by {shift:.1f} standard errors on average.")
    found |= {"auc": found["classifier"]["auc"], "shift": shift, "analyses": rows}
    return flagged(found | {"over_time": analyses.over_time(schema, panels)}, flags)


def disclosed(schema: Schema, synthetic: Panel, training: Panel, test: Panel) -> dict[str, Any]:
    """`disclosure` of the `training` subjects, with the `test` subjects as the control."""
    (real, members), drawn = _pooled(schema, training, test), _comparable(schema, synthetic)
    theirs = _known(schema, drawn)
    known = {name: (x, theirs[name]) for name, x in _known(schema, real).items()}
    known = {name: pair for name, pair in known.items() if not np.isnan(pair[0]).all()}
    sizes = {
        "training_subjects": len(training),
        "test_subjects": len(test),
        "synthetic_subjects": len(synthetic),
    }
    return sizes | disclosure(drawn, real, members, known)


def flagged(result: dict[str, Any], flags: list[str]) -> dict[str, Any]:
    """`result` with these `flags`, and the verdict that follows."""
    return result | {"verdict": "flagged" if flags else "no clear difference", "flags": flags}


def _told(scores: Floats, is_real: Mask) -> dict[str, Any]:
    area, ends = auc_figures(scores, is_real).values()
    return {"auc": area, "interval": ends, "separable": ends[0] > _CLEARLY_SEPARABLE}


def _comparable(schema: Schema, panel: Panel) -> Panel:
    """With the `summarised` columns, since some checks take only the user's first."""
    return replace(panel, values=schema.numbers(panel.values), censoring=None, rows=None)


def _pooled(schema: Schema, first: Panel, second: Panel) -> tuple[Panel, Mask]:
    both = _comparable(schema, _joined(first, second))
    return both, np.arange(len(both)) < len(first)


def _known(schema: Schema, panel: Panel) -> dict[str, Floats]:
    """By name, the subjects' covariates and label."""
    names, values = (
        (c.name for c in schema.covariates),
        recover_values(schema.covariates, panel.covariates),
    )
    label = {str(schema.label): np.where(panel.labels < 0, np.nan, panel.labels)}
    return (label if schema.classes else {}) | dict(zip(names, values, strict=True))


def _summaries(schema: Schema, pooled: Panel, design: bool) -> pd.DataFrame:
    parts = [telling_apart.of_values, *[telling_apart.of_design] * design]
    tables = [part(pooled, schema.summarised) for part in parts]
    return pd.concat([*tables, telling_apart.of_subjects(_known(schema, pooled))], axis=1)


def _extremes(names: Sequence[str], real: Floats, synthetic: Floats) -> dict[str, dict[str, float]]:
    """By feature, the synthetic values that lie a whole range beyond the `real` ones.

    They need a check of their own, since they widen the errors of means and spreads.
    """
    low, high = np.fmin.reduce(real), np.fmax.reduce(real)
    beyond = np.nan_to_num(np.maximum(low - synthetic, synthetic - high))
    far, cells = ((beyond > high - low) & (high > low)).sum(0), (~np.isnan(synthetic)).sum(0)
    return {
        names[a]: {
            "share": float(far[a] / cells[a]),
            "furthest": float(synthetic[beyond[:, a].argmax(), a]),
        }
        for a in np.flatnonzero(far).tolist()
    }


def _impossible(schema: Schema, synthetic: Panel) -> Iterator[str]:
    for a, (name, domain) in enumerate(zip(schema.features, schema.domains, strict=True)):
        count = int(domain.excludes(synthetic.values[:, a]).sum())
        # New real subjects too may lie outside a domain that was only detected.
        if count > _MANY_EXTREMES * len(synthetic.times) * (not domain.declared):
            yield f"'{name}' is not {domain.describe()} at {counted(count, 'visit')}."
        if count := len(turning_back(synthetic, a, domain.monotone)):
            yield f"'{name}' is monotone, but turns back at {counted(count, 'visit')}."


def _joined(first: Panel, second: Panel) -> Panel:
    times = np.concatenate([first.times, second.times])
    return Panel(
        ids=np.arange(len(first) + len(second)),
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
        entries = (
            (name, found.get(kind, {})) for name, found in result.get("features", {}).items()
        )
        shown = (
            "{:.1%}"
            if kind.endswith(("tail", "empty", "unchanged", "falls", "rises"))
            else "{:.3g}"
        )
        names = [
            f"{name} ({shown.format(of['synthetic'])} against a real {shown.format(of['real'])})"
            for name, of in entries
            if of.get("differs")
        ]
        if names:
            flags.append(f"{start} {words} differs for {', '.join(names[:8])}.")
    if pairs := [
        " with ".join(pair["features"]) for pair in result.get("pairs", ()) if pair["differs"]
    ]:
        flags.append(f"{start} correlation across features differs for {listing(pairs, 5)}.")
    if (found := result.get("classifier", {})).get("separable"):
        flags.append(
            f"{start} classifier tells synthetic subjects from real ones (AUC {found['auc']:.2f})."
        )
    return flags


def findings(result: dict[str, Any]) -> list[str]:
    """The result of `quick_utility`, with any `disclosure`, as sentences."""
    if "classifier" not in result:
        return [f"The check needs {FEWEST_SUBJECTS} subjects.", NO_GUARANTEE]
    alike = (
        "Means, spreads, tails and correlations differ by no more than chance or a small margin."
    )
    classifier, found = result["classifier"], result.get("disclosure")
    low, high = classifier["interval"]
    sentences = [
        *(result["flags"] or [alike]),
        f"Real against synthetic, the AUC is {classifier['auc']:.2f} ({low:.2f} to {high:.2f}); "
        "0.5 is guessing.",
    ]
    if far := [f"{name} = {of['furthest']:.4g}" for name, of in result.get("extremes", {}).items()]:
        sentences.append(f"Some draws lie far outside all real values: {listing(far, 5)}.")
    if found is None:
        sentences.append("Copies were not checked for: that needs training and held-out subjects.")
    else:
        low, high = found["membership_interval"]
        sentences.append(
            f"An attack tells {found['training_subjects']:,} training subjects from held-out ones "
            f"with an AUC of {found['membership_auc']:.2f} ({low:.2f} to {high:.2f})."
        )
    return [*sentences, *result.get("rare_levels", []), NO_GUARANTEE]


def describe_synthetic(result: dict[str, Any]) -> str:
    """A few lines for a terminal."""
    heading = f"  synthetic data, against {counted(result['subjects'], 'real subject')}: "
    return "\n    ".join([heading + result["verdict"], *findings(result)])
