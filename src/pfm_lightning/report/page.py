"""The report: one HTML file that needs nothing else."""

import base64
import io
import os
import warnings
from collections.abc import Iterable
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from pfm_lightning import __version__
from pfm_lightning.atomic import write_atomically
from pfm_lightning.checks.resemblance import PAIRED_FEATURES
from pfm_lightning.checks.results import Checks
from pfm_lightning.console import tracked
from pfm_lightning.errors import PanelWarning
from pfm_lightning.io.names import counted, listing
from pfm_lightning.report.answers import answers
from pfm_lightning.report.exhibits import Exhibit, Flagged
from pfm_lightning.report.sections import HELD_OUT, SECTIONS
from pfm_lightning.report.selection import MOST_CLASSES, MOST_FEATURES
from pfm_lightning.tasks.fitted import Fitted

# Text stays text, so the browser finds a font for any script. The salt makes files repeatable.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "pfm"}


def write_report(path: str | os.PathLike[str], checks: Checks) -> None:
    """Write the report on the model of the `checks`, computing those that are not yet."""
    parts = (
        (name, title, each(checks)) for name, (title, each) in tracked(SECTIONS.items(), "Report")
    )
    sections = drawn(parts)
    write_page(
        path,
        title="Panel Flow Matching report",
        answers=answers(checks),
        sections=sections,
        facts=_facts(checks.fitted),
        shows_subjects=bool(checks.training or checks.held_out),
        provenance=_provenance(checks),
        notes=[*checks.notes, *_limits(checks.fitted)],
    )


def drawn(sections: Iterable[tuple[str, str, Iterable[Exhibit]]]) -> list[dict[str, Any]]:
    """For the template, those that have exhibits. Each comes with a name and a title."""
    with matplotlib.style.context(["default", _SVG_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # The answers and the captions say the same.
        warnings.simplefilter("ignore", PanelWarning)
        return [
            {"name": name, "title": title, "exhibits": shown}
            for name, title, exhibits in sections
            if (shown := [*map(_shown, exhibits)])
        ]


def write_page(path: str | os.PathLike[str], **content: Any) -> None:
    """Fill the template."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        content,
        held_out=HELD_OUT,
        is_flagged=lambda cell: isinstance(cell, Flagged),
        version=__version__,
    )
    write_atomically(path, page)


def _shown(exhibit: Exhibit) -> dict[str, Any]:
    """An exhibit for the template. A figure becomes an image, inside which nothing can run."""
    if not isinstance(exhibit.content, Figure):
        return exhibit._asdict()
    image = io.BytesIO()
    exhibit.content.savefig(image, format="svg", metadata={"Date": None})
    return exhibit._asdict() | {"content": None, "svg": base64.b64encode(image.getvalue()).decode()}


def _facts(fitted: Fitted) -> dict[str, str]:
    schema, record = fitted.schema, fitted.record
    sizes = [
        counted(record[f"{noun}s"], noun) for noun in ("subject", "visit") if f"{noun}s" in record
    ]
    facts = {
        "Fitted on": ", ".join(sizes),
        "Time": f"{schema.time}, {schema.axis.describe()}",
        "Features": listing(schema.written, 12),
        "Classes": f"{schema.label}: {listing(schema.classes, 8)}" if schema.classes else "",
        "Covariates": ", ".join(covariate.name for covariate in schema.covariates),
        "Time-varying covariates": ", ".join(covariate.name for covariate in schema.varying),
        "Clusters": schema.clustering.column if schema.clustering else "",
        "Weights": schema.weighting.column if schema.weighting else "",
        "Events": f"{schema.event}: {listing(schema.kinds, 8)}" if schema.kinds else "",
        "Preset": str(record.get("preset", "")),
    }
    return {name: text for name, text in facts.items() if text}


def _provenance(checks: Checks) -> str:
    if checks.held_out is None:
        return "No figure on this page comes from held-out subjects."
    start = f"Figures marked “{HELD_OUT}” come from"
    if checks.judged is not checks.fitted:
        return (
            f"{start} {counted(len(checks.held_out), 'validation subject')} and a second "
            "model that was trained without them. They helped to choose when training stopped, so "
            "a separate test table is the stricter check. All other figures show the final model."
        )
    unchecked = " Without the training table, it was not checked that they are new to the model."
    count = counted(len(checks.held_out), "subject")
    return f"{start} the test table's {count}.{unchecked * (checks.training is None)}"


def _limits(fitted: Fitted) -> list[str]:
    features, classes, limits = len(fitted.schema.features), len(fitted.schema.classes), []
    if features > MOST_FEATURES:
        limits.append(
            f"Figures show at most the first {MOST_FEATURES} of {features:,} features. "
            "pfm_lightning.plots draws any others."
        )
    if features > PAIRED_FEATURES:
        limits.append(
            "The real-against-synthetic classifier and the closeness to training subjects use the "
            f"first {PAIRED_FEATURES} features."
        )
    if classes > MOST_CLASSES:
        limits.append(f"Figures show the {MOST_CLASSES} largest of {classes:,} classes.")
    return limits
