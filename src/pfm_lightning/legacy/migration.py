"""What formats 1 and 2 stored, under today's names."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

# The terms that every such model has. Their coefficients were parameters of the process itself.
_TERMS = ("class_gain", "class_scale", "effects", "log_gain", "log_scale", "shifts", "trend")
_TERM = re.compile(rf"(^|.*\.)(process|kernel|kernels\.\d+)\.({'|'.join(_TERMS)})")


def architecture(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A model's description of its shape."""
    return {"version": 1, "terms": _TERMS, **stored}


def tensors(stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of a model or of a checkpoint. Today's stay as they are."""
    found = {}
    for name, tensor in stored.items():
        if (term := _TERM.fullmatch(name)) and ".copies." not in name:
            name = "{}{}.terms.{}.coefficients".format(*term.groups())
            if term.groups()[1:] == ("process", "trend"):
                found |= _later_tensors(stored, term[1], tensor)
        found[name] = tensor
    return found


def _later_tensors(stored: Mapping[str, Tensor], model: str, trend: Tensor) -> dict[str, Tensor]:
    """What the model with this prefix lacks."""
    if f"{model}parameter_error.shift" in stored:
        return {f"{model}parameter_error.through_flow": torch.tensor(True)}
    # Format 1 took no cell for an error.
    limits = f"{model}error_limits"
    return {limits: stored.get(limits, trend.new_full(trend.shape[-1:], torch.inf))}
