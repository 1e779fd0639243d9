"""Dataclasses from JSON values, checked against their annotations."""

import math
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints


def from_record(kind: Any, value: Any, name: str = "the record") -> Any:
    """`value` as an instance of `kind`; raises TypeError or ValueError if it is not one."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        if type(value) in arguments:
            return from_record(type(value), value, name)
        if is_dataclass(arguments[0]):
            return from_record(arguments[0], value, name)
        if float in arguments:
            return from_record(float, value, name)
    elif origin is tuple and isinstance(value, list):
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(from_record(k, item, name) for k, item in zip(kinds, value, strict=True))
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
