"""Which features, classes and times a figure shows."""

import math
from collections.abc import Sequence

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing, matches
from pfm_lightning.report.style import named
from pfm_lightning.tasks.fitted import Fitted

MOST_FEATURES = 8
MOST_CLASSES = 4


def first_features(schema: Schema, count: int = MOST_FEATURES) -> list[int]:
    """Positions in `schema.features` of the user's first `count` features."""
    names = [name for name in schema.columns if name not in schema.constants]
    return [schema.features.index(name) for name in names[:count]]


def named_features(
    schema: Schema, names: str | Sequence[str] | None, count: int = MOST_FEATURES
) -> list[int]:
    """Positions in `schema.features` of one name or several, or else of the first `count`."""
    if names is None:
        return first_features(schema, count)
    names = [names] if isinstance(names, str) else list(names)
    found = [matches(name, schema.features) for name in names]
    if not names or not all(found):
        problem = f"'{names[found.index([])]}' is not modelled" if names else "No feature is given"
        raise InputError(f"{problem}. Choose from: {listing(schema.features)}.")
    return [places[0] for places in found]


def largest_classes(fitted: Fitted, count: int = MOST_CLASSES) -> list[int]:
    """The `count` most frequent classes, in the schema's order. An unlabelled model has class 0."""
    return sorted(np.argsort(-fitted.frequencies, kind="stable")[:count].tolist())


def class_text(schema: Schema, label: int) -> str:
    """`outcome: died`, or nothing for an unlabelled model."""
    return named(schema.label, schema.classes[label]) if schema.classes else ""


def typical_times(schema: Schema, panel: Panel | None) -> Floats:
    """An early, a middle and a late model time, at round numbers."""
    shares = np.array([0.1, 0.5, 0.9])
    times = shares if panel is None else np.quantile(panel.times, shares).clip(0, 1)
    axis = schema.axis
    span = axis.stop - axis.start
    numbers = np.round(axis.start + times * span, 1 - math.floor(math.log10(span)))
    return np.unique(axis.scale(numbers).clip(0, 1))
