"""The tasks as tables in and tables out. Large results come in chunks."""

import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.forecast.model.wide import refuse_independent
from pfm_lightning.ingest.limits import SizeCheck, check_output_size
from pfm_lightning.ingest.reading import read_points, read_targets, read_visits
from pfm_lightning.io.names import matches, with_columns
from pfm_lightning.tasks import completion, density
from pfm_lightning.tasks.assumptions import read_assumption
from pfm_lightning.tasks.classification import bayes_probabilities, stacked_probabilities
from pfm_lightning.tasks.completion import LEAST_DRAWS, NOT_FOR_IMPUTATION, forecaster_of
from pfm_lightning.tasks.convergence import why_no_errors
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthetic_classifier import synthetic_probabilities

METHODS = ("stacked", "bayes", "synthetic")
BAND_DRAWS = 500
_CHUNK_CELLS = 1_000_000
_MAX_DRAWS = 100_000
_BAND_COLUMNS = 7


@dataclass(frozen=True)
class Chunks:
    """A table of known size that is computed piece by piece."""

    rows: int
    columns: int
    pieces: Iterator[pd.DataFrame]

    def collect(self) -> pd.DataFrame:
        """The whole table in memory."""
        check_output_size(self.rows, self.columns, streamed=False)
        return pd.concat(self.pieces, ignore_index=True)


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """`value`, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if int(value) < least else f"at most {most:,.0f}"
        raise InputError(f"{name} must be {limit}, not {value}.")
    return int(value)


def check_level(level: Any) -> float:
    """`level`, if it is the probability of an interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return float(level)


def _is_same(table: Any, other: Any) -> bool:
    if isinstance(table, tuple):
        return _is_same(table[0], other)
    if isinstance(table, str | os.PathLike):
        return isinstance(other, str | os.PathLike) and Path(table) == Path(other)
    return table is other or (isinstance(table, pd.DataFrame) and table.equals(other))


def seed_of(seed: int | None) -> int:
    """`seed` if it is one, and a fresh one for None."""
    fresh = int(np.random.default_rng().integers(2**63))
    return fresh if seed is None else whole_number("seed", seed, 0, 2**63)


def subject_ranges(rows: Ints, width: int) -> list[Ints]:
    """Consecutive subjects with about `_CHUNK_CELLS` cells between them."""
    chunk = np.cumsum(rows) * width // _CHUNK_CELLS
    return np.split(np.arange(len(rows)), np.flatnonzero(np.diff(chunk)) + 1)


def _free_name(name: str, fitted: Fitted) -> str:
    """`name`, with underscores added if one of the user's columns has it."""
    schema = fitted.schema
    while name in (schema.subject, schema.time, *schema.written):
        name += "_"
    return name


def known_schema(schema: Schema, use_label: bool) -> Schema:
    """What a prediction may read. A label is often an outcome, which is not known beforehand."""
    return schema if use_label else replace(schema, label=None, classes=())


def check_labels(schema: Schema, visits: Panel, use_label: bool) -> None:
    """Refuse `use_label` where there is none to use."""
    if use_label and not (schema.classes and (visits.labels >= 0).any()):
        lacking = f"no subject has a '{schema.label}'" if schema.label else "the model has no label"
        raise InputError(f"use_label is set, but {lacking}. Leave it out.")


def _completed(
    fitted: Fitted,
    table: Any,
    at: Any,
    draws: int,
    noise: bool,
    seed: int | None,
    use_label: bool,
    check: SizeCheck,
    assume: Any = "mar",
    reference: Any = None,
) -> tuple[int, Iterator[tuple[Panel, Floats]]]:
    """The number of targets, and chunks of them with their draws."""
    schema, fixed = fitted.schema, seed_of(seed)
    arms = reference if isinstance(reference, Mapping) else {}
    use_label = use_label or any(matches(name, [schema.label]) for name in arms if schema.label)
    visits = read_visits(table, known_schema(schema, use_label))
    check_labels(schema, visits, use_label)
    targets = read_targets(at, schema, visits, _is_same(table, at), check)
    if reference is not None and schema.classes and not use_label:
        raise InputError(f"What follows a last visit depends on '{schema.label}'. Set use_label.")
    assumption = read_assumption(fitted, visits, assume, reference)
    longest = int((visits.counts + targets.counts).max())
    # A subject is never split, so its draws have to fit in memory.
    check_output_size(longest * draws, 4 * len(fitted.schema.features), streamed=False)

    def pieces() -> Iterator[tuple[Panel, Floats]]:
        held = max(draws, LEAST_DRAWS * (forecaster_of(fitted) is not None))
        for chosen in subject_ranges(targets.counts, held * len(fitted.schema.features)):
            known, part = visits.select(chosen), targets.select(chosen)
            yield (
                part,
                completion.complete(fitted, known, part, draws, noise, fixed, True, assumption),
            )

    return len(targets.times), pieces()


def complete(
    fitted: Fitted,
    table: Any,
    at: Any,
    draws: int,
    noise: bool,
    seed: int | None,
    use_label: bool = False,
    assume: Any = "mar",
    reference: Any = None,
    streamed: bool = False,
) -> Chunks:
    """One row for each subject, time and draw."""
    draws, columns = whole_number("draws", draws, 1, _MAX_DRAWS), 3 + len(fitted.schema.written)

    def check(visits: int) -> None:
        check_output_size(visits * draws, columns, streamed)

    asked = table, at, draws, noise, seed, use_label
    targets, parts = _completed(fitted, *asked, check, assume, reference)
    if forecaster_of(fitted) is not None and noise:
        warn_each([NOT_FOR_IMPUTATION], stacklevel=3)
    elif fitted.parameter_error is None and draws > 1:
        message = (
            "All draws share one set of parameters, so Rubin's rules give too narrow intervals."
        )
        warn_each([f"{message} {why_no_errors(fitted.record)}"], stacklevel=3)

    def pieces() -> Iterator[pd.DataFrame]:
        for part, values in parts:
            ids, stamps = part.ids[part.owners].repeat(draws), part.stamps.repeat(draws)
            frame = fitted.schema.frame(ids, stamps, values.reshape(-1, values.shape[2]))
            frame.insert(2, _free_name("draw", fitted), np.tile(np.arange(draws), len(values)))
            yield frame

    return Chunks(targets * draws, columns, pieces())


def bands(
    fitted: Fitted,
    table: Any,
    at: Any,
    level: float,
    draws: int,
    noise: bool,
    seed: int | None,
    use_label: bool = False,
    streamed: bool = False,
) -> Chunks:
    """One row for each subject, time and feature."""
    schema, level = fitted.schema, check_level(level)
    draws = whole_number("draws", draws, 1, _MAX_DRAWS)

    def check(visits: int) -> None:
        check_output_size(visits * len(schema.summarised), _BAND_COLUMNS, streamed)

    targets, parts = _completed(fitted, table, at, draws, noise, seed, use_label, check)

    def pieces() -> Iterator[pd.DataFrame]:
        for part, values in parts:
            ids, width = part.ids[part.owners], len(schema.summarised)
            columns = {"feature": np.tile(schema.summarised, len(ids))}
            numbers = schema.numbers(values)
            # The mean of equal numbers can be off by a rounding error.
            mean = numbers.mean(1).clip(numbers.min(1), numbers.max(1))
            edges = completion.band_edges(numbers, level)
            domains = dict(zip(schema.features, schema.domains, strict=True))
            for a, name in enumerate(schema.summarised if noise else ()):
                nearest = domains[name].nearest if name in domains else np.round
                possible = (nearest(numbers[..., a]) == numbers[..., a]).all(1)
                edges[..., a] = np.where(possible, nearest(edges[..., a]), edges[..., a])
            summaries = (summary.ravel() for summary in (mean, *edges))
            columns |= zip(("mean", "lower", "median", "upper"), summaries, strict=True)
            keys = {schema.subject: ids.repeat(width), schema.time: part.stamps.repeat(width)}
            yield pd.DataFrame(with_columns(keys, columns))

    return Chunks(targets * len(schema.summarised), _BAND_COLUMNS, pieces())


def _check_joint(fitted: Fitted, panel: Panel) -> None:
    measured = pd.DataFrame(~np.isnan(panel.values)).groupby(panel.owners).any()
    if (measured.sum(axis=1) > 1).any():
        refuse_independent(fitted.record, "joint density of several features")


def _densities(
    fitted: Fitted, points: Panel, probes: int | None, seed: int | None
) -> dict[str, Floats]:
    _check_joint(fitted, points)
    if probes is None:
        return {"log_density": density.log_density(fitted, points)}
    probes = whole_number("probes", probes, 2, 1024)
    estimate, error = density.approximate_log_density(fitted, points, probes, seed_of(seed))
    return {"log_density": estimate, "standard_error": error}


def log_density(fitted: Fitted, table: Any, probes: int | None, seed: int | None) -> pd.DataFrame:
    """The panel density of each row; with `probes`, by a stochastic trace with its error."""
    points, index = read_points(table, fitted.schema)
    return pd.DataFrame(_densities(fitted, points, probes, seed), index)


def scored_rows(fitted: Fitted, table: Any, probes: int | None, seed: int | None) -> pd.DataFrame:
    """`log_density` beside the rows that it scores."""
    points = read_points(table, fitted.schema)[0]
    return with_scores(fitted, points, _densities(fitted, points, probes, seed))


def with_scores(fitted: Fitted, points: Panel, scores: Mapping[str, Floats]) -> pd.DataFrame:
    """The rows of `points`, with further columns."""
    rows = fitted.schema.frame(points.ids, points.stamps, points.values)
    for name, sides in zip(fitted.schema.features, points.sides.T, strict=True):
        if sides.any():
            rows[name] = np.array(["<", "", ">"], dtype=object)[sides + 1] + rows[name].astype(str)
    return rows.assign(**{_free_name(name, fitted): values for name, values in scores.items()})


def _subjects(fitted: Fitted, panel: Panel) -> pd.Index:
    return pd.Index(panel.ids, name=fitted.schema.subject)


def log_likelihood(fitted: Fitted, table: Any) -> pd.Series:
    """The joint density of each subject's visits."""
    panel = read_visits(table, fitted.schema)
    _check_joint(fitted, panel)
    scores = density.log_likelihood(fitted, panel)
    return pd.Series(scores, _subjects(fitted, panel), name="log_likelihood")


def check_classes(schema: Schema) -> None:
    if schema.label is None:
        raise InputError("This model has no classes. To classify, fit it with a label column.")


def check_method(method: str) -> str:
    """`method`, if it names a classifier."""
    if method not in METHODS:
        raise InputError(f"method must be 'stacked', 'bayes' or 'synthetic', not {method!r}.")
    return method


def read_priors(schema: Schema, priors: Any) -> Floats:
    """Class priors from a mapping, a list in the order of the classes, or "uniform"."""
    classes = schema.classes
    if isinstance(priors, Mapping | pd.Series):
        by_index = {schema.class_index(label): value for label, value in priors.items()}
        priors = [by_index.get(index) for index in range(len(classes))]
    elif isinstance(priors, str) and priors == "uniform":
        priors = [1] * len(classes)
    try:
        weights = np.array(priors, dtype=np.float64)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if (
        weights.shape != (len(classes),)
        or not (weights >= 0).all()
        or not 0 < weights.sum() < np.inf
    ):
        raise InputError(
            f"priors must be 'uniform', or give a weight of 0 or more to each of the classes "
            f"{', '.join(map(str, classes))}."
        )
    return weights / weights.sum()


def predict_proba(fitted: Fitted, table: Any, method: str, priors: Any, seed: int) -> pd.DataFrame:
    """Subjects by classes."""
    schema = fitted.schema
    check_classes(schema)
    check_method(method)
    weights = fitted.frequencies if priors is None else read_priors(schema, priors)
    panel = read_visits(table, known_schema(schema, use_label=False))
    if method == "stacked":
        probabilities = stacked_probabilities(fitted, panel, weights)
    elif method == "bayes":
        probabilities = bayes_probabilities(fitted, panel, weights)
    else:
        refuse_independent(fitted.record, "synthetic subjects to learn classes from")
        probabilities = synthetic_probabilities(fitted, panel, weights, seed_of(seed))
    return pd.DataFrame(probabilities, _subjects(fitted, panel), list(schema.classes))
