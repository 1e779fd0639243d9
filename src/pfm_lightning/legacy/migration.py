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
        found[name] = tensor
        if name.endswith("process.terms.trend.coefficients"):
            # Format 1 took no cell for an error.
            limits = name.replace("process.terms.trend.coefficients", "error_limits")
            found[limits] = stored.get(limits, tensor.new_full(tensor.shape[-1:], torch.inf))
    return found
