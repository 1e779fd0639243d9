"""`PanelFlow.audit`: its tables in, and its page out."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from pfm_lightning.checks.counterparts import limited_alike
from pfm_lightning.checks.subsets import FEWEST_SUBJECTS, absent_from, measured
from pfm_lightning.checks.synthetic import disclosed, flagged, utility
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import representative
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.io.names import counted, listing
from pfm_lightning.report.answers import Answer
from pfm_lightning.report.exhibits import Exhibit, cell
from pfm_lightning.report.page import drawn, write_page
from pfm_lightning.report.resemblance import comparisons, plot_over_time
from pfm_lightning.tasks.batches import Cap, some_subjects

NOT_PROVEN = (
    "These are a few attacks, and others may succeed where they fail. They do not prove that the "
    "table is anonymous, or that nothing can be learnt of one person: a rare level or an extreme "
    "value can point to someone, and what is true of a group is true of its members. They say "
    "nothing of a saved model, or of several releases together."
)
# Each subject of one table is compared with each of another.
_SEARCHED = Cap(200, 10_000, values=500_000)
_TRAINING, _BOTH = "training subjects", "training and held-out subjects"


@dataclass(frozen=True)
class Audit:
    """Of a synthetic table, in plain dictionaries. Each has `flags`: sentences on what is wrong.

    Attributes:
        utility: The `auc` with which a forest tells it from held-out subjects, the `shift` of
            regressions in standard errors, and the details of both.
        disclosure: `membership_auc`, `closeness`, `replicas` and `inference`, with their controls.
    """

    utility: dict[str, Any]
    disclosure: dict[str, Any]
    _schema: Schema = field(repr=False)
    _notes: list[str] = field(repr=False)

    @property
    def flags(self) -> list[str]:
        """Those of both."""
        return [*self.disclosure["flags"], *self.utility["flags"]]

    def _answers(self) -> dict[str, Answer]:
        told, found = self.utility["classifier"], self.disclosure
        alike = (
            "A forest tells it from held-out subjects with an AUC of "
            f"{_with_ends(told['auc'], told['interval'])}, "
            f"where 0.5 is guessing. It goes most by: {listing([*told['by']][:3])}. Regressions "
            f"move by {self.utility['shift']:.1f} standard errors on average."
        )
        attack = _with_ends(found["membership_auc"], found["membership_interval"])
        safe = f"An attack tells training from held-out subjects with an AUC of {attack}."
        return {
            "Can it stand in for the real table?": Answer(
                "Not in every respect",
                "warning",
                [*(x for x in self.utility["flags"] if "classifier tells" not in x), alike],
                "utility",
            )
            if self.utility["flags"]
            else Answer("No clear difference was found", "good", [alike], "utility"),
            "Does it give training subjects away?": Answer(
                "Yes: do not release it", "warning", [*found["flags"], safe], "disclosure"
            )
            if found["flags"]
            else Answer("Not to these attacks", "good", [safe], "disclosure"),
            "What does this not prove?": Answer("That it is anonymous", "neutral", [NOT_PROVEN]),
        }

    def __repr__(self) -> str:
        answers = self._answers().items()
        lines = (
            f"{question} {each.short}.\n  {' '.join(each.reasons)}" for question, each in answers
        )
        return "\n".join([*lines, *self._notes])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page, which shows no real row."""
        parts = (
            ("utility", "Utility", self._of_utility()),
            ("disclosure", "Disclosure", self._of_disclosure()),
        )
        sizes = {
            f"{side.capitalize()} subjects": f"{self.disclosure[f'{side}_subjects']:,}"
            for side in ("synthetic", "training", "test")
        }
        write_page(
            path,
            title="Audit of a synthetic table",
            answers=self._answers(),
            sections=drawn(parts),
            facts=sizes | {"Features": listing(self._schema.written, 12)},
            shows_subjects=False,
            provenance="This page has only summaries of groups of subjects, and no real id or row.",
            notes=self._notes,
        )

    def _of_utility(self) -> Iterator[Exhibit]:
        found = self.utility
        table = [["Summary of a subject", "Share"]] + [
            [name, f"{share:.0%}"] for name, share in found["classifier"]["by"].items()
        ]
        caption = "The forest's main summaries. They matter only as far as its AUC is above 0.5."
        yield Exhibit("What tells it apart", "held-out subjects", caption, table)
        if found["over_time"]:
            figure = plot_over_time(self._schema, found["over_time"])
            caption = "The mean of the values seen, and a standard deviation to either side."
            yield Exhibit("Distributions over time", _TRAINING, caption, figure)
        yield from comparisons(found, _TRAINING)
        table = [["Model", "Term", "Real", "Standard error", "Synthetic", "Shift"]] + [
            [
                row["model"],
                row["term"],
                *(f"{row[key]:z.3g}" for key in ("real", "standard_error", "synthetic")),
                cell(f"{row['shift']:z.1f}", abs(row["shift"]) > 2),
            ]
            for row in found["analyses"]
        ]
        caption = "The shift is in the real table's standard errors. ▲ marks one beyond 2."
        if found["analyses"]:
            yield Exhibit("The same regressions on both tables", _TRAINING, caption, table)

    def _of_disclosure(self) -> Iterator[Exhibit]:
        found = self.disclosure
        near, replicas = found["closeness"], found["replicas"]
        table = [
            ["Attack", "On training subjects", "Control"],
            [
                "Membership, AUC",
                _with_ends(found["membership_auc"], found["membership_interval"]),
                "0.50",
            ],
            [
                "Nearest real subject is a training subject",
                cell(_percent(near), near["too_close"]),
                f"{near['control']:.1%}",
            ],
            [
                "Unique subjects with a near copy",
                cell(_percent(replicas["training"]), replicas["too_many"]),
                _percent(replicas["control"]),
            ],
        ]
        table += [
            [
                f"Right guesses of {each['covariate']}",
                _percent(each["training"]),
                _percent(each["control"]),
            ]
            for each in found["inference"]
        ]
        caption = (
            "With 95% intervals. The control is what chance gives, or the same attack on held-out "
            "subjects: only what lies beyond it is disclosure. Membership is guessed from how near "
            "a person is to the synthetic table, and a covariate from the nearest one in it."
        )
        yield Exhibit("Attacks beside their controls", _BOTH, caption, table)


def _with_ends(value: float, ends: list[float]) -> str:
    return f"{value:.2f} ({ends[0]:.2f} to {ends[1]:.2f})"


def _percent(found: dict[str, Any]) -> str:
    return "{:.1%} ({:.1%} to {:.1%})".format(found["share"], *found["interval"])


def audit(schema: Schema, synthetic: Any, training: Any, test: Any, seed: int) -> Audit:
    """Of any generator's table that has the columns of the `schema`."""
    # Another tool's impossible values are a finding, and no reason to stop.
    open_domains = tuple(replace(domain, declared=False) for domain in schema.domains)
    with warnings.catch_warnings(action="ignore", category=PanelWarning):
        drawn_up, faults = _read_synthetic(synthetic, replace(schema, domains=open_domains))
        seen, unseen = (
            measured(read_visits(t, schema, True, outcomes=True)) for t in (training, test)
        )
    panels = {
        "synthetic": drawn_up,
        "training": seen,
        "test": unseen.select(absent_from(unseen, seen)),
    }
    notes = []
    for name, panel in panels.items():
        if len(panel) < FEWEST_SUBJECTS:
            apart = " that the training table does not hold" * (name == "test")
            raise InputError(
                f"The {name} table has {counted(len(panel), 'subject')}{apart}, and an audit needs "
                f"{FEWEST_SUBJECTS}. Keep some subjects out of the fit, as a control."
            )
        panels[name] = panel.select(some_subjects(panel, _SEARCHED, seed))
        if len(panels[name]) < len(panel):
            notes.append(
                f"The audit uses a random {len(panels[name]):,} of the {len(panel):,} {name} "
                "subjects, so it can miss a single copy."
            )
    drawn_up, seen, unseen = panels.values()
    drawn_up, typical = (
        limited_alike(drawn_up, seen),
        (x.select(representative(x)) for x in (seen, unseen)),
    )
    found = utility(schema, drawn_up, next(typical), next(typical), seed)
    return Audit(
        flagged(found, faults + found["flags"]),
        disclosed(schema, drawn_up, seen, unseen),
        schema,
        notes,
    )


def _read_synthetic(table: Any, schema: Schema) -> tuple[Panel, list[str]]:
    panel = read_visits(table, schema, lenient=True)
    try:
        return measured(read_visits(table, schema, True, True) if schema.kinds else panel), []
    except InputError as error:
        return measured(panel), [f"Its events cannot be analysed. {error}"]
