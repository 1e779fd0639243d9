"""What earlier formats stored, under today's names."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.process.hazard import Departures
from pfm_lightning.model.shape.score_mixture import ScoreMixture

# The terms that every such model has. Their coefficients were parameters of the process itself.
_TERMS = ("class_gain", "class_scale", "effects", "log_gain", "log_scale", "shifts", "trend")
_TERM = re.compile(rf"(^|.*\.)(process|kernel|kernels\.\d+)\.({'|'.join(_TERMS)})")
_UNUSED = "error_limits", "parameter_error.through_flow"
_MIXTURE = re.compile(rf"(^|model-?\d+\.)joint\.({'|'.join(ScoreMixture.__annotations__)})$")


def architecture(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A model's description of its shape."""
    return {"terms": _TERMS, **begun_in(stored.get("version", 1)), **stored}


def begun_in(version: int) -> dict[str, Any]:
    """The fields of an architecture that follow from its format."""
    return {
        "version": version,
        "shares_points": version > 2,
        "fewest_points": 128 if version > 3 else 64,
        "counts_isolated": version > 3,
    }


def record(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A model's account of its fit."""
    return {**stored, "flow": "mixture"} if stored.get("flow") == "joint" else {**stored}


def had_by_default(options: Mapping[str, Any], name: str) -> bool:
    """Whether a run's dotted `options` hold what an earlier release chose if `name` was unset."""
    earlier = ("gaussian.max_steps", 48), ("data.detect_errors", True)
    # Every later config has this option.
    return "data.zeros" not in options and (name, options[name]) in earlier


def tensors(stored: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those of a model or of a checkpoint. Today's stay as they are."""
    found: dict[str, Tensor] = {}
    for name, tensor in stored.items():
        if name.endswith(_UNUSED):
            continue
        name = _MIXTURE.sub(r"\1mixture.\2", name)
        if (term := _TERM.fullmatch(name)) and ".copies." not in name:
            name = "{}{}.terms.{}.coefficients".format(*term.groups())
            if term.groups()[1:] == ("process", "trend"):
                found |= _later_tensors(stored, term[1])
            elif term[3] == "log_scale":
                found |= _empty(f"{term[1]}{term[2]}.clusters", ("covariance", "means", "errors"))
        elif name.endswith("warp.power") and f"{name[:-5]}tails.edges" not in stored:
            found |= _empty(f"{name[:-5]}tails", ("edges", "heights", "slopes"))
        elif name.endswith("scores.tables") and not _has_mixture(stored, name[:-13]):
            found |= _empty(f"{name[:-13]}mixture", ScoreMixture.__annotations__)
        elif name.endswith("hazard.nodes"):
            later = (key for key in ("occasions", "peak", "root") if name[:-5] + key not in stored)
            found |= _empty(name[:-6], later)
        elif name.endswith(".freedom") and "correction" in name:
            found |= _by_direction(name[:-8], tensor, stored[f"{name[:-7]}knots"])
            continue
        elif name.endswith(".left_out"):
            found |= _empty(name[:-9], ["labelled_only", "unbounded"])
            name = f"{name[:-9]}.otherwise"
        found[name] = tensor
    return found


def _by_direction(correction: str, freedom: Tensor, knots: Tensor) -> dict[str, Tensor]:
    """From the degrees of `freedom` [p, K, C] of single coefficients. All knots count alike."""
    found = _empty(correction, ["directions", "overlaps", "unknown", "visits", "averaged"])
    if not freedom.numel():
        return found
    inverse, placed = 1 / freedom.mT, knots.isfinite().to(freedom)
    return found | {
        f"{correction}.directions": torch.eye(freedom.shape[2]).to(freedom),
        f"{correction}.overlaps": (inverse[..., None] + inverse[..., None, :]) / 2,
        f"{correction}.unknown": freedom.new_zeros(*freedom.shape, freedom.shape[2]),
        f"{correction}.visits": placed / placed.sum(1, keepdim=True),
    }


def _has_mixture(stored: Mapping[str, Tensor], model: str) -> bool:
    return f"{model}joint.gates" in stored or f"{model}mixture.gates" in stored


def _later_tensors(stored: Mapping[str, Tensor], model: str) -> dict[str, Tensor]:
    """What the model with this prefix lacks."""
    if f"{model}parameter_error.shift" not in stored:
        return {}
    later = _empty(f"{model}hazard", Departures._fields)
    return later | _empty(f"{model}correction", Correction.__annotations__)


def _empty(module: str, buffers: Iterable[str]) -> dict[str, Tensor]:
    return {f"{module}.{name}": torch.zeros(0, dtype=torch.float64) for name in buffers}
