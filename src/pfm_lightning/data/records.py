"""A schema as JSON values, and any dataclass back from those."""

import json
import math
from dataclasses import asdict, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from pfm_lightning.data.covariates import CategoricalCovariate, Covariate, NumericCovariate

_KINDS: dict[type, str] = {CategoricalCovariate: "categorical", NumericCovariate: "numeric"}
_LATER_KEYS = {
    "single",
    "fine",
    "unvisited",
    "codings",
    "varying",
    "starts",
    "event_time",
    "event",
    "kinds",
    "follow_up",
    "clustering",
    "rare",
    "rare_gaps",
    "rare_together",
    "disclosures",
    "levels",
    "heaps",
    "heap_ends",
    "decimals",
    "static",
    "pinned",
    "missing_by_column",
    "wide",
    "visit_times",
    "where",
    "censoring_codes",
    "at_entry",
    "zeros",
    "varying_gaps",
    "subject_within",
    "replicate",
    "unpaired",
    "event_time_divisor",
    "lloq",
    "limit_codes",
    "has_domain",
    "baseline",
    "weighting",
    "references",
    "courses",
    "off_schedule",
    "monotone",
    "may_turn",
    "tails",
    "categories",
    "design",
}


def to_record(schema: Any) -> dict[str, Any]:
    """Without the keys that are empty and came after format 1."""
    record = asdict(schema)
    del record["reach"]
    for key in ("covariates", "varying"):
        record[key] = [{"kind": _KINDS[type(c)], **asdict(c)} for c in getattr(schema, key)]
    # Run folders hold a digest of this record, which a key from after format 1 must not change.
    parts = record["reading"], record["axis"], record["follow_up"] or {}, *record["domains"]
    for entry in (record, *parts, *record["covariates"], *record["varying"]):
        for key in _LATER_KEYS & entry.keys():
            if not entry[key] and (key, entry[key]) != ("decimals", 0):
                del entry[key]
    return json.loads(json.dumps(record, allow_nan=False))


def from_record(kind: Any, value: Any, name: str = "the record") -> Any:
    """A JSON `value` as a `kind`. Damage raises KeyError, TypeError or ValueError."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind == Covariate:
        record, kinds = dict(value), {text: option for option, text in _KINDS.items()}
        return from_record(kinds[record.pop("kind")], record, name)
    if origin is UnionType:
        if type(value) in arguments:
            return from_record(type(value), value, name)
        if is_dataclass(arguments[0]):
            return from_record(arguments[0], value, name)
        if float in arguments:
            return from_record(float, value, name)
    elif origin is tuple and isinstance(value, list):
        each = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(from_record(k, item, name) for k, item in zip(each, value, strict=True))
    elif origin is dict and isinstance(value, dict):
        return {str(key): from_record(arguments[1], item, name) for key, item in value.items()}
    elif isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        hints = get_type_hints(kind)
        if unknown := value.keys() - hints.keys():
            raise ValueError(f"{name} has the unknown key {min(unknown)}")
        return kind(**{key: from_record(hints[key], item, key) for key, item in value.items()})
    elif kind is float:
        if type(value) in (int, float) and math.isfinite(value):
            return float(value)
    elif type(value) is kind:
        return value
    raise TypeError(f"{name} has a value of the wrong kind")
