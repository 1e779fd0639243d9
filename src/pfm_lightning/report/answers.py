"""The questions that open the report, answered in plain words."""

from typing import Literal, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.calibration import FAULTLESS
from pfm_lightning.checks.classification import auc_figures, auc_text
from pfm_lightning.checks.results import Checks
from pfm_lightning.checks.summary import (
    ENOUGH_SUBJECTS,
    band_warnings,
    describe_flow,
    describe_forecast,
    shape_name,
)
from pfm_lightning.checks.support import seen_together
from pfm_lightning.checks.synthetic import NO_GUARANTEE, findings
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import schedule
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.suspects import list_cells, name_isolated
from pfm_lightning.io.names import counted, listing
from pfm_lightning.report.scores import scored_classes
from pfm_lightning.report.selection import class_text
from pfm_lightning.report.style import time_text
from pfm_lightning.tasks.convergence import convergence_warnings, missing_errors
from pfm_lightning.tasks.screening import isolated_cells

_STRETCHES, _MOST_RISKS = 10, 4
_ENOUGH_SUBJECTS, _ENOUGH_PAIRS = 20, 5
_MANY_TIES = 0.05
_NO_HELD_OUT = "No subjects were held out. Give a test table: pfm report RUN TEST_TABLE."


class Answer(NamedTuple):
    """The answer in a few words, and the reasons. `section` has the details."""

    short: str
    tone: Literal["good", "warning", "neutral"]
    reasons: list[str]
    section: str = ""


def answers(checks: Checks) -> dict[str, Answer]:
    """By question, all that apply to this model."""
    record, schema = checks.fitted.record, checks.fitted.schema
    trouble = convergence_warnings(record) + missing_errors(record)
    short = "Yes, but without standard errors" if record.get("converged") else "No"
    found = {
        "Did the fit converge?": trouble and Answer(short, "warning", trouble),
        "Do any values look wrong?": checks.training and _isolated(checks, checks.training),
        "Are the bands calibrated?": _bands(checks),
        "Does the model fit by covariate and by visit?": "misfits" in record and _misfits(checks),
        f"Did the {shape_name(record)} add anything over a Gaussian?": _flow(checks),
        "Which times are poorly supported?": _support(schema, checks.training),
        "Which subjects are unusual as a whole?": _unusual(checks),
        "Do synthetic subjects look real, without being copies?": _synthetic(checks),
        "How well are the classes told apart?": schema.classes and _classes(checks),
        "How well are events foreseen?": schema.kinds and _risks(checks),
    }
    given = {question: answer for question, answer in found.items() if isinstance(answer, Answer)}
    if "converged" in record:
        # Only a failure goes first.
        converged = Answer("Yes", "good", ["Every step met its stopping rule."])
        given.setdefault("Did the fit converge?", converged)
    return given


def _unchecked(*reasons: str) -> Answer:
    return Answer("Not checked", "neutral", [*reasons])


def _misfits(checks: Checks) -> Answer:
    if found := [misfit["text"] for misfit in checks.fitted.record["misfits"]]:
        return Answer("Not everywhere", "warning", found)
    reason = "Its means follow the data's, and its residuals show no clear pattern and no rhythm."
    return Answer("Yes", "good", [reason])


def _isolated(checks: Checks, panel: Panel) -> Answer | None:
    schema = checks.fitted.schema
    cells = list_cells(schema, panel, isolated_cells(checks.fitted, panel))
    return Answer("Yes", "warning", [name_isolated(schema, cells)]) if cells else None


def _bands(checks: Checks) -> Answer:
    scores, bands = checks.bands
    if scores is None:
        return _unchecked(
            "No held-out subject has two visits." if checks.held_out else _NO_HELD_OUT
        )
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
        return Answer(short, "warning", reasons + faults, "bands")
    if subjects < ENOUGH_SUBJECTS:
        reasons.append("With so few subjects, only a gross fault would show.")
        return Answer("Too few subjects to be sure", "neutral", reasons, "bands")
    return Answer("Yes", "good", reasons, "bands")


def _flow(checks: Checks) -> Answer:
    record = checks.fitted.record
    reasons = [describe_flow(record), *describe_forecast(record)]
    if not checks.fitted.law.has_flow and record.get("forecast_steps"):
        return Answer("Yes, to predictions", "good", reasons, "bands")
    if not checks.fitted.law.has_flow:
        return Answer("No", "neutral", reasons, "distribution")
    if "flow_gain" not in record:
        reasons.append("With flow.patience at 0 it is kept without being compared.")
        return Answer("Not checked", "neutral", reasons, "distribution")
    reasons.append("The same subjects chose it, so this gain is a little optimistic.")
    reasons += checks.fitted.law.caveats
    if record["flow_gain"] < 2 * record["flow_gain_error"]:
        return Answer("No more than chance", "neutral", reasons, "distribution")
    return Answer("Yes", "good", reasons, "distribution")


def _support(schema: Schema, panel: Panel | None) -> Answer:
    if panel is None:
        return _unchecked("This needs the training table.")
    if (planned := schedule(panel)) is not None:
        return _planned_support(schema, panel, planned)
    subjects, pairs = seen_together(panel, _STRETCHES)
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
        return Answer(f"{schema.time} {listing(spans)}", "warning", reasons, "data")
    if rare:
        return Answer("Some pairs of times", "warning", reasons, "data")
    return Answer("None", "good", reasons, "data")


def _planned_support(schema: Schema, panel: Panel, planned: Floats) -> Answer:
    visits = panel.keep_visits(panel.measured).distinct_times()
    counts = (visits.times == planned[:, None]).sum(1)
    reasons = [
        f"The {counted(len(planned), 'planned visit')} had {counts.min():,} subjects or more."
        + " Between them, curves are interpolated." * (len(planned) > 1)
    ]
    if thin := [time_text(schema, time) for time in planned[counts < _ENOUGH_SUBJECTS]]:
        return Answer(f"{schema.time} {listing(thin)}", "warning", reasons, "data")
    return Answer("None of the planned visits", "good", reasons, "data")


def _unusual(checks: Checks) -> Answer:
    if checks.screened is None:
        return _unchecked("This needs a table of visits.")
    panel, surprise = checks.screened
    among = counted(len(panel), f"{'test' if checks.test else 'training'} subject")
    found = surprise.unusual
    if not len(found):
        reason = f"None of {among} lies further from the model than chance and the others explain."
        return Answer("None", "good", [reason], "unusual")
    reason = (
        f"{len(found):,} of {among} lie further from the model than chance and the spread of the "
        "others explain. Look for errors in their data."
    )
    short = f"{checks.fitted.schema.subject} {listing(panel.ids[found], 5)}"
    return Answer(short, "warning", [reason], "unusual")


def _synthetic(checks: Checks) -> Answer:
    if not (result := checks.synthetic_and_copies):
        return _unchecked("This needs a table of visits.", NO_GUARANTEE)
    reasons = findings(result)
    if result["flags"]:
        return Answer("Not in every respect", "warning", reasons, "synthetic")
    if result.get("extremes"):
        return Answer("Mostly: a few draws are extreme", "neutral", reasons, "synthetic")
    short = result["verdict"].capitalize()
    if "classifier" in result:
        short = "No large difference in this quick check"
        reasons.append("Before a release, run pfm audit, which looks harder.")
    return Answer(short, "good" if "closeness" in result else "neutral", reasons, "synthetic")


def _classes(checks: Checks) -> Answer:
    if checks.classified is None:
        return _unchecked("No held-out subject has a label." if checks.held_out else _NO_HELD_OUT)
    fitted, (probabilities, labels) = checks.fitted, checks.classified
    accuracy = (probabilities.argmax(1) == labels).mean()
    reasons = [
        f"Of {counted(len(labels), 'held-out subject')}, {accuracy:.0%} were classified correctly; "
        f"naming the largest class would get {(labels == fitted.frequencies.argmax()).mean():.0%}."
    ]
    short, scored = f"Accuracy {accuracy:.0%}", scored_classes(fitted, labels)
    for label in scored:
        ours, *plain = (
            auc_text(auc_figures(each[:, label], labels == label))
            for each in (probabilities, checks.plainly_classified)
            if each is not None
        )
        beside = "".join(f", and {text} by a plain logistic regression" for text in plain)
        reasons.append(f"AUC {ours} for {class_text(fitted.schema, label)}{beside}.")
    return Answer(short, "neutral", reasons, "classes" if scored else "")


def _risks(checks: Checks) -> Answer:
    if not checks.risks:
        return _unchecked("Too few held-out subjects had one." if checks.held_out else _NO_HELD_OUT)
    best = max(checks.risks, key=lambda entry: entry["events"])
    reasons = [
        f"Event {each['event']} by {each['horizon']}, from the visits up to {each['landmark']} "
        f"({counted(each['events'], 'event')} among {counted(each['at_risk'], 'held-out subject')})"
        f": AUC {auc_text(each)}"
        + (f", and {auc_text(each['plain'])} by a plain Cox model." if "plain" in each else ".")
        for each in sorted(checks.risks, key=lambda entry: -entry["events"])[:_MOST_RISKS]
    ]
    return Answer(f"AUC {auc_text(best)}", "neutral", reasons, "events")
