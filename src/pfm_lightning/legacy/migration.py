"""What formats 1 and 2 stored, under today's names."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.model.flow.joint_flow import JointFlow
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.process.hazard import Departures

# The terms that every such model has. Their coefficients were parameters of the process itself.
_TERMS = ("class_gain", "class_scale", "effects", "log_gain", "log_scale", "shifts", "trend")
_TERM = re.compile(rf"(^|.*\.)(process|kernel|kernels\.\d+)\.({'|'.join(_TERMS)})")


def architecture(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A model's description of its shape."""
    return {"version": 1, "terms": _TERMS, **stored}


def tensors(stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of a model or of a checkpoint. Today's stay as they are."""
    found: dict[str, Tensor] = {}
    for name, tensor in stored.items():
        if (term := _TERM.fullmatch(name)) and ".copies." not in name:
            name = "{}{}.terms.{}.coefficients".format(*term.groups())
            if term.groups()[1:] == ("process", "trend"):
                found |= _later_tensors(stored, term[1], tensor)
            elif term[3] == "log_scale":
                found |= _empty(f"{term[1]}{term[2]}.clusters", ("covariance", "means", "errors"))
        elif name.endswith("warp.power") and f"{name[:-5]}tails.edges" not in stored:
            found |= _empty(f"{name[:-5]}tails", ("edges", "heights", "slopes"))
        elif name.endswith("scores.tables") and f"{name[:-13]}joint.gates" not in stored:
            found |= _empty(f"{name[:-13]}joint", JointFlow.__annotations__)
        elif name.endswith("hazard.nodes") and f"{name[:-5]}peak" not in stored:
            found |= _empty(name[:-6], ["occasions", "peak"])
        found[name] = tensor
    return found


def _later_tensors(stored: Mapping[str, Tensor], model: str, trend: Tensor) -> dict[str, Tensor]:
    """What the model with this prefix lacks."""
    if f"{model}parameter_error.shift" in stored:
        later = _empty(f"{model}hazard", Departures._fields)
        later |= _empty(f"{model}correction", Correction.__annotations__)
        return later | {f"{model}parameter_error.through_flow": torch.tensor(True)}
    # Format 1 took no cell for an error.
    limits = f"{model}error_limits"
    return {limits: stored.get(limits, trend.new_full(trend.shape[-1:], torch.inf))}


def _empty(module: str, buffers: Iterable[str]) -> dict[str, Tensor]:
    return {f"{module}.{name}": torch.zeros(0, dtype=torch.float64) for name in buffers}
