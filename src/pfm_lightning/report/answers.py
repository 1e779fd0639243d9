"""The questions that open the report, answered in plain words."""

from typing import Literal, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.evaluation.calibration import FAULTLESS
from pfm_lightning.evaluation.classification import auc, auc_interval
from pfm_lightning.evaluation.summary import (
    ENOUGH_SUBJECTS,
    band_warnings,
    describe_flow,
    describe_forecast,
    shape_name,
)
from pfm_lightning.evaluation.support import seen_together
from pfm_lightning.evaluation.synthetic import NO_GUARANTEE, findings
from pfm_lightning.inference.knots import schedule
from pfm_lightning.io.names import counted, listing
from pfm_lightning.report.evidence import Evidence
from pfm_lightning.report.scores import scored_classes
from pfm_lightning.report.selection import class_text
from pfm_lightning.report.style import time_text
from pfm_lightning.tasks.convergence import convergence_warnings, missing_errors

_STRETCHES = 10
_ENOUGH_SUBJECTS, _ENOUGH_PAIRS = 20, 5
_MANY_TIES = 0.05
_NO_HELD_OUT = "No subjects were held out. Give a test table: pfm report RUN TEST_TABLE."


class Answer(NamedTuple):
    """A question, its answer in a few words, and the reasons. `section` has the details."""

    question: str
    short: str
    tone: Literal["good", "warning", "neutral"]
    reasons: list[str]
    section: str


def answers(evidence: Evidence) -> list[Answer]:
    """All the questions that apply to this model."""
    asked = [_bands, _flow, _support, _unusual, _synthetic]
    if evidence.isolated:
        asked.insert(0, _isolated)
    if "misfits" in evidence.fitted.record:
        asked.insert(bool(evidence.isolated) + 1, _residuals)
    if "converged" in (record := evidence.fitted.record):
        trouble = convergence_warnings(record) + missing_errors(record)
        asked.insert(0 if trouble else len(asked), _converged)
    if evidence.fitted.schema.classes:
        asked.append(_classes)
    if evidence.fitted.schema.kinds:
        asked.append(_risks)
    return [answer(evidence) for answer in asked]


def _converged(evidence: Evidence) -> Answer:
    question, record = "Did the fit converge?", evidence.fitted.record
    if trouble := convergence_warnings(record) + missing_errors(record):
        short = "Yes, but without standard errors" if record["converged"] else "No"
        return Answer(question, short, "warning", trouble, "")
    return Answer(question, "Yes", "good", ["Every step met its stopping rule."], "")


def _residuals(evidence: Evidence) -> Answer:
    question = "Does the model fit by covariate and by visit?"
    if found := [misfit["text"] for misfit in evidence.fitted.record["misfits"]]:
        return Answer(question, "Not everywhere", "warning", found, "")
    reason = "The residuals show no clear pattern in level or spread, and no rhythm."
    return Answer(question, "Yes", "good", [reason], "")


def _isolated(evidence: Evidence) -> Answer:
    return Answer("Do any values look wrong?", "Yes", "warning", evidence.isolated, "")


def _bands(evidence: Evidence) -> Answer:
    question, bands, scores = "Are the bands calibrated?", evidence.bands, evidence.scores
    if bands is None or scores is None:
        reason = "No held-out subject has two visits." if evidence.held_out else _NO_HELD_OUT
        return Answer(question, "Not checked", "neutral", [reason], "")
    subjects = len(np.unique(scores.subjects))
    reasons = [
        f"90% bands held {bands['coverage']['90']:.0%} and 50% bands {bands['coverage']['50']:.0%} "
        f"of the values at {counted(bands['hidden_visits'], 'hidden visit')} of "
        f"{counted(subjects, 'held-out subject')}."
    ]
    exact = bands["randomised_coverage"]
    if bands["coverage"]["50"] > exact["50"] + _MANY_TIES:
        reasons.append(
            "Bands include their ends, and so hold more where values tie. With ties broken at "
            f"random, they held {exact['90']:.0%} and {exact['50']:.0%}."
        )
    if faults := band_warnings(bands):
        some = any(entry["bands"] == "calibrated" for entry in bands["features"].values())
        named = any(entry["bands"] not in FAULTLESS for entry in bands["features"].values())
        short = "Not for every feature" if some and named else "No"
        return Answer(question, short, "warning", reasons + faults, "bands")
    if subjects < ENOUGH_SUBJECTS:
        reasons.append("With so few subjects, only a gross fault would show.")
        return Answer(question, "Too few subjects to be sure", "neutral", reasons, "bands")
    return Answer(question, "Yes", "good", reasons, "bands")


def _flow(evidence: Evidence) -> Answer:
    record = evidence.fitted.record
    question = f"Did the {shape_name(record)} add anything over a Gaussian?"
    reasons = [describe_flow(record), *describe_forecast(record)]
    if not evidence.fitted.law.has_flow and record.get("forecast_steps"):
        return Answer(question, "Yes, to predictions", "good", reasons, "bands")
    if not evidence.fitted.law.has_flow:
        return Answer(question, "No", "neutral", reasons, "distribution")
    if "flow_gain" not in record:
        reasons.append("With flow.patience at 0 it is kept without being compared.")
        return Answer(question, "Not checked", "neutral", reasons, "distribution")
    reasons.append("The same subjects chose it, so this gain is a little optimistic.")
    reasons += evidence.fitted.law.caveats
    if record["flow_gain"] < 2 * record["flow_gain_error"]:
        return Answer(question, "No more than chance", "neutral", reasons, "distribution")
    return Answer(question, "Yes", "good", reasons, "distribution")


def _support(evidence: Evidence) -> Answer:
    question, panel = "Which times are poorly supported?", evidence.training
    if panel is None:
        return Answer(question, "Not checked", "neutral", ["This needs the training table."], "")
    if (planned := schedule(panel)) is not None:
        return _planned_support(question, evidence.fitted.schema, panel, planned)
    schema, (subjects, pairs) = evidence.fitted.schema, seen_together(panel, _STRETCHES)
    thin = np.flatnonzero(np.diff(subjects < _ENOUGH_SUBJECTS, prepend=False, append=False))
    spans = [
        " to ".join(time_text(schema, edge / _STRETCHES) for edge in run)
        for run in thin.reshape(-1, 2)
    ]
    reasons = [
        f"{'There, fewer than' if spans else 'At least'} {_ENOUGH_SUBJECTS} subjects were seen in "
        "each tenth of the time range."
    ]
    rare = (pairs[np.triu_indices(_STRETCHES, 1)] < _ENOUGH_PAIRS).mean()
    if rare:
        reasons.append(
            f"{rare:.0%} of the pairs of tenths were seen together in fewer than {_ENOUGH_PAIRS} "
            "subjects, so their correlation rests on the model's form."
        )
    if single := int((panel.counts == 1).sum()):
        reasons.append(
            f"{counted(single, 'subject')} had one visit, which says nothing about change."
        )
    if spans:
        return Answer(question, f"{schema.time} {listing(spans)}", "warning", reasons, "data")
    if rare:
        return Answer(question, "Some pairs of times", "warning", reasons, "data")
    return Answer(question, "None", "good", reasons, "data")


def _planned_support(question: str, schema: Schema, panel: Panel, planned: Floats) -> Answer:
    visits = panel.keep_visits(panel.measured).distinct_times()
    counts = (visits.times == planned[:, None]).sum(1)
    reasons = [
        f"The {counted(len(planned), 'planned visit')} had {counts.min():,} subjects or more."
        + " Between them, curves are interpolated." * (len(planned) > 1)
    ]
    if thin := [time_text(schema, time) for time in planned[counts < _ENOUGH_SUBJECTS]]:
        return Answer(question, f"{schema.time} {listing(thin)}", "warning", reasons, "data")
    return Answer(question, "None of the planned visits", "good", reasons, "data")


def _unusual(evidence: Evidence) -> Answer:
    question = "Which subjects are unusual?"
    if evidence.screened is None:
        return Answer(question, "Not checked", "neutral", ["This needs a table of visits."], "")
    panel, surprise = evidence.screened
    among = counted(len(panel), f"{'test' if evidence.screens_test_table else 'training'} subject")
    found = surprise.unusual
    if not len(found):
        reason = f"None of {among} lies further from the model than chance and the others explain."
        return Answer(question, "None", "good", [reason], "unusual")
    reason = (
        f"{len(found):,} of {among} lie further from the model than chance and the spread of the "
        "others explain. Look for errors in their data."
    )
    short = f"{evidence.fitted.schema.subject} {listing(panel.ids[found], 5)}"
    return Answer(question, short, "warning", [reason], "unusual")


def _synthetic(evidence: Evidence) -> Answer:
    question, result = "Do synthetic subjects look real, without being copies?", evidence.synthetic
    if result is None:
        return Answer(question, "Not checked", "neutral", [_NO_HELD_OUT, NO_GUARANTEE], "")
    if result["flags"]:
        return Answer(question, "Not in every respect", "warning", findings(result), "synthetic")
    if result.get("follow_up", {}).get("flags"):
        short = "At given times, but not with follow_up"
        return Answer(question, short, "warning", findings(result), "synthetic")
    if result.get("extremes"):
        return Answer(
            question, "Mostly: a few draws are extreme", "neutral", findings(result), "synthetic"
        )
    tone: Literal["good", "neutral"] = "good" if "closeness" in result else "neutral"
    return Answer(question, result["verdict"].capitalize(), tone, findings(result), "synthetic")


def _classes(evidence: Evidence) -> Answer:
    question, fitted = "How well are the classes told apart?", evidence.fitted
    if evidence.classified is None:
        reason = "No held-out subject has a label." if evidence.held_out else _NO_HELD_OUT
        return Answer(question, "Not checked", "neutral", [reason], "")
    probabilities, labels = evidence.classified
    accuracy = (probabilities.argmax(1) == labels).mean()
    reasons = [
        f"Of {counted(len(labels), 'held-out subject')}, {accuracy:.0%} were classified correctly; "
        f"naming the largest class would get {(labels == fitted.frequencies.argmax()).mean():.0%}."
    ]
    short, scored = f"Accuracy {accuracy:.0%}", scored_classes(fitted, labels)
    for label in scored:
        pair = probabilities[:, label], labels == label
        (low, high), name = auc_interval(*pair), class_text(fitted.schema, label)
        reasons.append(f"AUC {auc(*pair):.2f} ({low:.2f} to {high:.2f}) for {name}.")
    return Answer(question, short, "neutral", reasons, "classes" if scored else "")


def _risks(evidence: Evidence) -> Answer:
    question = "How well are events foreseen?"
    if not evidence.risks:
        reason = "The held-out subjects have too few events." if evidence.held_out else _NO_HELD_OUT
        return Answer(question, "Not checked", "neutral", [reason], "events")
    best = max(evidence.risks, key=lambda entry: entry["events"])
    reason = (
        f"That is for event {best['event']} by {best['horizon']}, from the visits up to "
        f"{best['landmark']}: {counted(best['events'], 'event')} among "
        f"{counted(best['at_risk'], 'held-out subject')}."
    )
    return Answer(question, f"AUC {best['auc']:.2f}", "neutral", [reason], "events")
