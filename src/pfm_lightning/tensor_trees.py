"""Nested plain values and tensors as a flat set of tensors, which needs no pickle."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "dict": dict,
    "Counter": lambda own: Counter(dict(own)),
}


def as_tensor(value: Any) -> Tensor:
    """A plain value as the bytes of its JSON."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def from_tensor(encoded: Tensor) -> Any:
    """The inverse of `as_tensor`."""
    return json.loads(encoded.cpu().numpy().tobytes())


def flattened(tree: Mapping[str, Any]) -> dict[str, Tensor]:
    """A mapping's entry of any other type is left out, and its owner has to make it anew."""
    tensors: dict[str, Tensor] = {}

    def encoded(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, Tensor):
            tensors[name := str(len(tensors))] = value
            return {"tensor": name}
        if isinstance(value, Mapping):
            kept = (*_PLAIN, Tensor, Mapping, list, tuple, np.generic)
            pairs = [encoded(pair) for pair in value.items() if isinstance(pair[1], kept)]
            return {"Counter" if isinstance(value, Counter) else "dict": pairs}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [*map(encoded, value)]}
        return value if isinstance(value, _PLAIN) else None

    return {"tree": as_tensor(encoded(tree))} | tensors


def nested(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """The inverse of `flattened`."""

    def decoded(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        make: Any = _CONTAINERS.get(kind)
        return tensors[content] if kind == "tensor" else make(map(decoded, content))

    return dict(decoded(from_tensor(tensors["tree"])))
