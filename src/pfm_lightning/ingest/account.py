"""What `fit` says of a training table: what was read, and what the user may want to change."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import as_argument
from pfm_lightning.data.covariates import CategoricalCovariate, Covariate
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.invariants import is_static
from pfm_lightning.data.occasions import find_occasions
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.data.weights import effective_size
from pfm_lightning.ingest.rows import SetAside
from pfm_lightning.io.names import counted, listing, shorten

_CEILING_SHARE, _CEILING_CELLS = 0.02, 5
_STAGGERED = 0.1
_MOST_ROWS, _ROWS_A_FEATURE, _EXACT = 5000, 10, 1e-6


@dataclass(frozen=True)
class Account:
    """What was read. `reasons` holds every row that was set aside.

    `groupings` has each subject's group by the columns that are not used, and might be clusters.
    """

    lines: tuple[str, ...]
    domains: tuple[str, ...]
    reasons: tuple[SetAside, ...]
    groupings: dict[str, Ints] = field(default_factory=dict, compare=False)

    @property
    def set_aside(self) -> int:
        """The number of rows that are not used."""
        return sum(len(reason.rows) for reason in self.reasons)

    def __str__(self) -> str:
        unused = [f"Set aside: {reason}." for reason in self.reasons]
        return "\n  ".join([*self.lines, *self.domains, *(unused or ["No row was set aside."])])


def describe(name: str, schema: Schema, panel: Panel, unused: list[str] | None) -> tuple[str, ...]:
    """The lines of an account. `unused` lists the columns left out, if features were not named."""
    counts = panel.counts
    each = f"{counts.min()} to {counts.max()} a subject, median {np.median(counts):g}"
    each = each if np.ptp(counts) else f"{counts[0]} a subject"
    lines = [
        f"Read {counted(len(panel), 'subject')} and {counted(len(panel.times), 'visit')} from "
        f"{name} ({each}).",
        f"Time: {schema.time}, {schema.axis.describe()}.",
        f"Features: {listing(schema.written, 100)}"
        + ("." if unused is None else " (all that are numeric; choose with data.features)."),
    ]
    if unused:
        lines.append(f"Columns not used: {listing(unused)}.")
    empty = schema.empty_cells(panel.values).sum(axis=0)
    gaps = [
        f"{schema.column_of.get(feature, feature)} {count:,} ({count / len(panel.times):.1%})"
        for feature, count in zip(schema.features, empty, strict=True)
        if count
    ]
    lines.append(f"Missing values: {listing(gaps)}.")
    limits = [
        f"{feature} {(sides == side).sum():,} {word} a limit"
        for feature, sides in zip(schema.features, panel.sides.T, strict=True)
        for side, word in ((-1, "below"), (1, "above"))
        if (sides == side).any()
    ]
    if limits:
        lines.append(f"Censored values: {listing(limits)}.")
    if schema.constants:
        constants = [f"{feature} = {value:g}" for feature, value in schema.constants.items()]
        lines.append(f"Constant, and returned as such: {listing(constants)}.")
    if schema.classes:
        sizes = zip(schema.classes, np.bincount(panel.labels), strict=True)
        classes = [f"{shorten(value)} ({size:,})" for value, size in sizes]
        lines.append(f"Subjects by {schema.label}: {listing(classes)}.")
    for title, covariates in ("Covariates", schema.covariates), ("Time-varying", schema.varying):
        if covariates:
            lines.append(f"{title}: {listing([*map(_covariate, covariates)])}.")
    if schema.clustering is not None:
        members = np.bincount(panel.units)
        lines.append(
            f"Clusters by {schema.clustering.column}: {len(members):,}, of {members.min():,} to "
            f"{members.max():,} subjects."
        )
    if schema.weighting is not None and panel.weights is not None:
        least, most = schema.weighting.mean * np.array([panel.weights.min(), panel.weights.max()])
        lines.append(
            f"Weights in {schema.weighting.column}: {least:.3g} to {most:.3g}, worth "
            f"{effective_size(panel.weights):,.0f} subjects of equal weight."
        )
    if panel.outcomes is not None:
        ends = np.bincount(panel.outcomes[:, 2].astype(np.int64))
        kinds = [
            f"{shorten(kind)} ({count:,})"
            for kind, count in zip(schema.kinds, ends[1:], strict=True)
        ]
        lines.append(f"Events in {schema.event}: {listing(kinds)}; censored ({ends[0]:,}).")
        lines += _dating(schema, panel, panel.outcomes)
    repeats = int(((np.diff(panel.times) == 0) & (np.diff(panel.owners) == 0)).sum())
    if repeats:
        lines.append(f"Replicates: {counted(repeats, 'visit')} at a time the subject already has.")
    return tuple(lines)


def _dating(schema: Schema, panel: Panel, outcomes: Floats) -> Iterator[str]:
    occasions, (entry, ends, codes) = find_occasions(panel), outcomes.T
    for code, kind in enumerate(schema.kinds, start=1):
        if len(times := occasions[occasions[:, 0] == code, 1]):
            yield (
                f"Event {shorten(kind)} is dated at common times "
                f"({listing([*map(schema.axis.text, times)], 8)}), and so taken to have happened "
                "since the one before."
            )
    if early := int(((codes > 0) & (ends == entry)).sum()):
        yield f"{counted(early, 'event')} at the first visit. Risks are of those who outlive it."


def _covariate(covariate: Covariate) -> str:
    kind = (
        counted(len(covariate.levels), "level")
        if isinstance(covariate, CategoricalCovariate)
        else "numeric"
    )
    return f"{covariate.name} ({kind}{', empty for some subjects' * covariate.gaps})"


def describe_domains(schema: Schema) -> tuple[str, ...]:
    """The lines of an account on the values that each feature can take."""
    lines, ordered = [], {name: c.levels for name, c in schema.codings.items() if c.levels}
    for declared, title in ((True, "Declared"), (False, "Detected")):
        groups: dict[str, list[str]] = {}
        for feature, domain in zip(schema.features, schema.domains, strict=True):
            narrowed = declared or domain.integer or (domain.lower, domain.upper) != (None, None)
            if (
                domain.declared == declared
                and narrowed
                and feature in schema.ordered
                and feature not in ordered
            ):
                groups.setdefault(domain.describe(), []).append(feature)
        if groups:
            found = "; ".join(f"{listing(names)} ({words})" for words, names in groups.items())
            remedy = "" if declared else " Override with data.domains or data.detect_domains."
            lines.append(f"{title} domains: {found}.{remedy}")
    for feature, levels in ordered.items():
        lines.append(f"Levels of {feature}, lowest first: {listing(levels)}.")
    for feature, levels in schema.categories.items():
        lines.append(
            f"Categories of {feature}, without an order: {listing(levels, 12)}. If they have one, "
            "list them as levels in data.domains."
        )
    for feature, domain in zip(schema.features, schema.domains, strict=True):
        if domain.monotone:
            way = "falls" if domain.monotone > 0 else "rises"
            lines.append(
                f"Monotone: {feature} never {way} within a subject, nor in any draw. If it can, "
                "give it monotone: false in data.domains."
            )
        if domain.heaps and not domain.levels:
            common = listing([f"{value:g}" for value in domain.heaps])
            lines.append(f"Common values of {feature}, each with a share of its own: {common}.")
        for time, value in domain.pinned:
            when = f"{schema.time} {schema.axis.text(time)}"
            lines.append(f"At {when}, {feature} is {value:g} for everyone, and so in all draws.")
        if (base := domain.baseline) is not None:
            when = (
                "the first visit"
                if base.time is None
                else f"{schema.time} {schema.axis.text(base.time)}"
            )
            lines.append(
                f"At {when}, {feature} follows from the covariate {base.name}, and so in all draws."
            )
    return tuple(lines)


def advice(schema: Schema, panel: Panel) -> list[str]:
    """One message for each thing that the user may want to change."""
    messages = []
    for name, domain, cells in zip(schema.features, schema.domains, panel.exact.T, strict=True):
        if name in schema.column_of:
            continue
        seen = ~np.isnan(cells)
        if is_static(cells[seen], panel.owners[seen]):
            messages.append(
                f"'{name}' never changes within a subject{', nor in draws' * domain.static}."
                " It would serve the model better as a covariate: list it in data.covariates."
            )
        elif seen.any() and not domain.declared:
            messages += _ceiling(name, domain, cells[seen])
    messages += _determined(schema, panel.exact[:: 1 + len(panel.times) // _MOST_ROWS])
    early, late = np.quantile(panel.first_times, [0.25, 0.75])
    if schema.axis.calendar and late - early > _STAGGERED:
        messages.append(
            "Subjects start on very different dates, and time is taken as the calendar. To count "
            "it from each subject's first visit instead, set --data.relative_time true."
        )
    return messages


def _ceiling(name: str, domain: Domain, cells: Floats) -> Iterator[str]:
    top = cells.max()
    at_top, unbounded = int((cells == top).sum()), domain.upper is None
    if unbounded and at_top >= max(_CEILING_CELLS, _CEILING_SHARE * len(cells)):
        bounds = {"lower": 0} if cells.min() >= 0 else {}
        whole = bool((cells == cells.round()).all())
        declared = bounds | {"upper": int(top) if whole else float(top), "integer": whole}
        option = as_argument({name: declared})
        yield (
            f"{at_top / len(cells):.0%} of '{name}' is at its largest value, {top:g}, and draws "
            f"will go beyond it. If that is a ceiling, declare it: --data.domains {option}"
        )


def _determined(schema: Schema, values: Floats) -> list[str]:
    """Features that are a sum or a product of others. The user's last column takes the blame."""
    order = [schema.features.index(name) for name in schema.columns if name in schema.features]
    messages, free = [], order[:1]
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = values, np.log(values)
    for feature in order[1:]:
        parts = next((found for scaled in scales if (found := _parts(scaled, feature, free))), [])
        if not parts:
            free.append(feature)
            continue
        name, others = schema.features[feature], [f"'{schema.features[a]}'" for a in parts]
        messages.append(
            f"'{name}' follows exactly from {listing(others)} in every row, and draws will not "
            f"keep to that. Leave '{name}' out of data.features, and compute it from the draws."
        )
    return messages


def _parts(values: Floats, feature: int, others: list[int]) -> list[int]:
    """Those of `others` that `feature` is an exact linear function of, if it is one."""
    known = np.isfinite(values[np.isfinite(values[:, feature])])
    # A part is measured whenever the whole is, or nearly.
    others = [a for a in others if len(known) and known[:, a].mean() > 0.8]
    rows = values[:, [*others, feature]]
    rows = rows[np.isfinite(rows).all(1)]
    if not others or len(rows) < _ROWS_A_FEATURE * rows.shape[1] or not np.ptp(rows[:, -1]):
        return []
    rows = (rows - rows.mean(0)) / np.maximum(rows.std(0), 1e-300)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    if np.abs(rows[:, :-1] @ weights - rows[:, -1]).max() > _EXACT:
        return []
    return [a for a, weight in zip(others, weights, strict=True) if abs(weight) > _EXACT]
