"""The figures of `evaluate`, in words."""

from collections.abc import Iterator
from typing import Any

from pfm_lightning.checks.classification import auc_text
from pfm_lightning.forecast.model.wide import INDEPENDENT
from pfm_lightning.io.names import listing

FEW_SUBJECTS = "no fault found, but few subjects"
ENOUGH_SUBJECTS = 20
_FAULTS = ("too narrow", "too wide", "shifted")


def describe_fault(name: str, figures: dict[str, Any]) -> str:
    """The verdict on the bands of `name`, with the coverage behind it."""
    covered = figures["randomised_coverage"]["90"]
    return f"{figures['bands']} for {name} (the 90% bands cover {covered:.0%})"


def band_warnings(figures: dict[str, Any]) -> list[str]:
    """One message if the model is clearly off, overall or for some features; else none."""
    features = figures.get("features", {}).items()
    faults = [(f"'{name}'", entry) for name, entry in features if entry["bands"] in _FAULTS]
    if not faults and figures.get("bands") in _FAULTS:
        faults = [("the features together", figures)]
    found = "; ".join(describe_fault(*fault) for fault in faults)
    sentences = [f"On held-out subjects the bands are {found}."] * bool(faults)
    sentences += figures.get("faults", [])
    advice = "Check the features' domains and extreme values before you rely on the results."
    return [" ".join([*sentences, advice])] if sentences else []


def describe(figures: dict[str, Any]) -> str:
    """A few lines for a terminal."""
    lines = [f"  log-likelihood  {figures['log_likelihood']:.2f} a subject"]
    if "accuracy" in figures:
        lines.append(f"  accuracy        {figures['accuracy']:.2f} of classes right")
    if "coverage" in figures:
        rows = [*figures["features"].items(), ("all", figures)]
        width = max(len(name) for name in ("feature", *figures["features"]))
        levels = "".join(f"{level + '%':>6}" for level in figures["coverage"])
        lines.append(
            f"  coverage of the bands, on {figures['hidden_visits']} visits hidden in turn:"
        )
        lines.append(f"    {'feature':<{width}}{levels}{'CRPS':>11}")
        for name, entry in rows:
            covered = "".join(f"{share:>6.0%}" for share in entry["coverage"].values())
            error = f"{entry['crps']:.4g}" if "crps" in entry else f"{entry['scaled_crps']:.3f} sd"
            unsure = entry["bands"] == "calibrated" and figures["subjects"] < ENOUGH_SUBJECTS
            verdict = FEW_SUBJECTS if unsure else entry["bands"]
            lines.append(f"    {name:<{width}}{covered}{error:>11}  {verdict}")
        if forecasts := figures.get("forecasts"):
            covered = ", ".join(f"{share:.0%}" for share in forecasts["coverage"].values())
            lines.append(f"  Forecasts of the next visit cover {covered}.")
        lines.append("  CRPS is the error of a prediction. Where values tie, bands cover extra.")
    return "\n".join([*lines, *_risks(figures)])


def _risks(figures: dict[str, Any]) -> Iterator[str]:
    for entry in figures.get("risk", []):
        yield (
            f"  risk of event {entry['event']} from {entry['landmark']} to {entry['horizon']} "
            f"({entry['events']} events among {entry['at_risk']}):"
        )
        for name, scores in ("this model", entry), ("a landmark Cox model", entry.get("plain")):
            if scores:
                yield f"    {name}: AUC {auc_text(scores)}, Brier score {scores['brier']:.3f}"


def shape_name(record: dict[str, Any]) -> str:
    """What takes a model beyond its Gaussian process."""
    return "mixture" if record.get("flow") == "mixture" else "flow"


def describe_flow(record: dict[str, Any]) -> str:
    """What the flow contributed, from a model's record of its fit."""
    if record.get("independent_features"):
        return INDEPENDENT
    steps = int(record.get("flow_steps", 0))
    if not steps and "flow" not in record:
        return "The model is a Gaussian process alone: no flow or mixture gained clearly."
    if "flow_gain" not in record:
        return f"The flow was trained for {steps:,} steps."
    kind = {"mixture": "A Gaussian mixture of the scores", "separate": "A flow for each score"}
    names = record.get("flow_covariates")
    return (
        f"{kind.get(record.get('flow', ''), 'The flow')} adds {record['flow_gain']:.3f} ± "
        f"{record['flow_gain_error']:.3f} to the log-likelihood of a held-out "
        f"{record.get('flow_moves', 'visit')}"
        + (f", after {steps:,} steps." if steps else ".")
        + (f" Its shape depends on {listing(names, 6)}." if names else "")
    )


def describe_forecast(record: dict[str, Any]) -> list[str]:
    """What the flow of forecasts contributed, if one was trained."""
    if "forecast_gain" not in record:
        return []
    if not record["forecast_steps"]:
        return ["The flow of forecasts did not lower the held-out CRPS, so it is left out."]
    return [
        f"The flow of forecasts lowers the held-out CRPS by {record['forecast_gain']:.1%} ± "
        f"{record['forecast_gain_error']:.1%}, after {int(record['forecast_steps']):,} steps."
    ]


def describe_crossval(metrics: dict[str, Any]) -> str:
    """The pooled figures of a cross-validation."""
    lines = [f"Held out, {metrics['subjects']} subjects in {metrics['folds']} folds:"]
    if "schedule" not in metrics:
        return "\n".join([*lines, describe(metrics)])
    for method in ("stacked", "bayes", "synthetic", "plain"):
        if figures := metrics.get(method):
            lines.append(
                f"  {method}{' (a logistic regression)' * (method == 'plain')}: "
                f"accuracy {figures['accuracy']:.2f}, misclassification "
                f"{figures['misclassification']:.2f}, Brier score {figures['brier']:.3f}"
            )
            shown = figures["classes"] if len(figures["classes"]) > 2 else [figures["positive"]]
            for name in shown:
                rates = figures["classes"][name]
                lines.append(
                    f"    {name}: TPR {rates['tpr']:.2f}, FPR {rates['fpr']:.2f}, "
                    f"AUC {auc_text(rates)}"
                )
    lines.append(f"  the visit times alone: AUC {auc_text(metrics['schedule'])}")
    return "\n".join([*lines, *_risks(metrics)])


def schedule_warnings(metrics: dict[str, Any]) -> list[str]:
    """One message if the visit times give the label away; else none."""
    if not metrics.get("schedule", {}).get("leaks"):
        return []
    return [
        f"The visit times alone predict the label, with AUC {auc_text(metrics['schedule'])}. If "
        "the outcome ends or changes follow-up, that can leak into a classifier. Keep only visits "
        "from before any outcome can be known."
    ]
