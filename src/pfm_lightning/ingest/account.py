"""The short account of a training table that `fit` starts with."""

from dataclasses import dataclass

import numpy as np

from pfm_lightning.data.covariates import CategoricalCovariate
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.rows import SetAside
from pfm_lightning.io.names import counted, listing, shorten


@dataclass(frozen=True)
class Account:
    """What was read. `reasons` holds every row that was set aside."""

    lines: tuple[str, ...]
    reasons: tuple[SetAside, ...]

    @property
    def set_aside(self) -> int:
        """The number of rows that are not used."""
        return sum(len(reason.rows) for reason in self.reasons)

    def __str__(self) -> str:
        unused = [f"Set aside: {reason}." for reason in self.reasons]
        return "\n  ".join([*self.lines, *(unused or ["No row was set aside."])])


def describe(name: str, schema: Schema, panel: Panel, unused: list[str] | None) -> tuple[str, ...]:
    """The lines of an account. `unused` lists the columns left out, if features were not named."""
    counts = panel.counts
    lines = [
        f"Read {counted(len(panel), 'subject')} and {counted(len(panel.times), 'visit')} from "
        f"{name} ({counts.min()} to {counts.max()} a subject, median {np.median(counts):g}).",
        f"Time: {schema.time}, {schema.axis.describe()}.",
        f"Features: {listing(schema.columns, 100)}"
        + ("." if unused is None else " (all that are numeric; choose with data.features)."),
    ]
    if unused:
        lines.append(f"Columns not used: {listing(unused)}.")
    empty = np.isnan(panel.values).sum(axis=0)
    gaps = [
        f"{feature} {count:,} ({count / len(panel.times):.1%})"
        for feature, count in zip(schema.features, empty, strict=True)
        if count
    ]
    lines.append(f"Empty cells: {listing(gaps)}.")
    lines += _domains(schema)
    if schema.constants:
        constants = [f"{feature} = {value:g}" for feature, value in schema.constants.items()]
        lines.append(f"Constant, and returned as such: {listing(constants)}.")
    if schema.classes:
        sizes = zip(schema.classes, np.bincount(panel.labels), strict=True)
        classes = [f"{shorten(value)} ({size:,})" for value, size in sizes]
        lines.append(f"Subjects by {schema.label}: {listing(classes)}.")
    if schema.covariates:
        covariates = [
            f"{c.name} ("
            + (
                counted(len(c.levels), "level")
                if isinstance(c, CategoricalCovariate)
                else "numeric"
            )
            + (", empty for some subjects)" if c.gaps else ")")
            for c in schema.covariates
        ]
        lines.append(f"Covariates: {listing(covariates)}.")
    repeats = int(((np.diff(panel.times) == 0) & (np.diff(panel.owners) == 0)).sum())
    if repeats:
        lines.append(f"Replicates: {counted(repeats, 'visit')} at a time the subject already has.")
    return tuple(lines)


def _domains(schema: Schema) -> list[str]:
    lines = []
    for declared, title in ((True, "Declared"), (False, "Detected")):
        groups: dict[str, list[str]] = {}
        for feature, domain in zip(schema.features, schema.domains, strict=True):
            if domain.declared == declared and (
                declared or domain.integer or domain.lower is not None
            ):
                groups.setdefault(domain.describe(), []).append(feature)
        if groups:
            found = "; ".join(f"{listing(names)} ({words})" for words, names in groups.items())
            remedy = "" if declared else " Override with data.domains or data.detect_domains."
            lines.append(f"{title} domains: {found}.{remedy}")
    return lines
