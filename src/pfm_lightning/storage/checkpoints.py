"""Checkpoints: nested plain values and tensors in one file, which needs no pickle."""

import json
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.atomic import write_atomically
from pfm_lightning.storage.weights import pack, reporting_damage, unpack

_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict, "Counter": lambda x: Counter(dict(x))}


def save_checkpoint(path: Path, content: dict[str, Any]) -> None:
    """One file, so that it is replaced in one step: a line of JSON, then the safetensors bytes."""
    stamp, weights = pack(_flattened(content))
    write_atomically(path, json.dumps(stamp).encode() + b"\n" + weights)


def load_checkpoint(path: Path) -> dict[str, Any]:
    """The content of `save_checkpoint`. Up to format 3 that was a flat set of tensors."""
    remedy = "Delete it to repeat that stage from its start."
    with reporting_damage(f"The checkpoint {path}", remedy):
        header, _, weights = path.read_bytes().partition(b"\n")
        tensors = unpack(json.loads(header), weights, path)
        return _nested(tensors) if "tree" in tensors else tensors


def as_tensor(value: Any) -> Tensor:
    """A plain value as the bytes of its JSON."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def from_tensor(encoded: Tensor) -> Any:
    """The inverse of `as_tensor`."""
    return json.loads(encoded.cpu().numpy().tobytes())


def _flattened(tree: Mapping[str, Any]) -> dict[str, Tensor]:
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


def _nested(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    def decoded(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        make: Any = _CONTAINERS.get(kind)
        return tensors[content] if kind == "tensor" else make(map(decoded, content))

    return dict(decoded(from_tensor(tensors["tree"])))
