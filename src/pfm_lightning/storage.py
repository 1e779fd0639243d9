"""Models and checkpoints on disk: tensors and JSON, and nothing that could run."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from pfm_lightning import __version__
from pfm_lightning.atomic import write_atomically
from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.config.settings import build
from pfm_lightning.errors import InputError
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.legacy import migration
from pfm_lightning.legacy.format1 import Format1Model
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.own_network import check_own, describe_own, matched
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.model.terms import known_terms
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.tensor_trees import flattened, nested

FORMAT_VERSION = 4
DESCRIPTION = "model.json"
_WEIGHTS = "weights.safetensors"
# New weights wait under their checksum until the description that vouches for them is in place.
_WAITING = ".weights-{}.safetensors"
MODEL_FILES = DESCRIPTION, _WEIGHTS, _WAITING.format("[0-9a-f]" * 64)
_RESTORE = "Restore it from a copy, or fit again."
_DAMAGE = (OSError, ValueError, KeyError, TypeError, RuntimeError, IndexError, SafetensorError)


def model_class(architecture: Architecture) -> type[PanelModel]:
    """The one place where the kinds of model part."""
    if architecture.version == 1:
        return Format1Model
    if architecture.kernel == "independent":
        return WideModel
    moves_subjects = architecture.gaussian_start and architecture.kernel == "structured"
    return SubjectModel if moves_subjects else VisitModel


def check_terms(names: Iterable[str], what: str) -> None:
    """Refuse what has a term that this release lacks."""
    if unknown := sorted(set(names) - known_terms().keys()):
        raise InputError(
            f"{what} has a term {unknown[0]!r}, which this release of pfm_lightning lacks. Upgrade "
            "pfm_lightning."
        )


def _serialise(tensors: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save(
        {
            k: v.detach().cpu().clone(memory_format=torch.contiguous_format)
            for k, v in tensors.items()
        }
    )


def _stamp(weights: bytes) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "sha256": hashlib.sha256(weights).hexdigest(),
    }


def _open(stamp: dict[str, Any], weights: bytes) -> dict[str, Tensor]:
    if hashlib.sha256(weights).hexdigest() != stamp["sha256"]:
        raise ValueError("the weights do not match their checksum")
    return migration.tensors(safetensors.torch.load(weights))


def _check_version(stamp: dict[str, Any], path: Path) -> None:
    if stamp["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stamp['format_version']}, newer than this release of "
            f"pfm_lightning reads ({FORMAT_VERSION}). Upgrade pfm_lightning."
        )


def _reason(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"it has no entry {error}"
    return " ".join(str(error).split())[:200]


def save_model(folder: Path, model: PanelModel, description: dict[str, Any]) -> None:
    """Wherever this is stopped, `folder` holds the model that was there or the new one, whole."""
    _refuse_other_files(folder)
    weights = _serialise(model.state_dict())
    record = _stamp(weights) | {"architecture": asdict(model.architecture)} | description
    if own := describe_own(model):
        record["networks"] = own
    text = json.dumps(record, indent=1, ensure_ascii=False) + "\n"
    waiting = folder / _WAITING.format(record["sha256"])
    in_use = waiting.exists()
    write_atomically(waiting, weights)
    try:
        write_atomically(folder / DESCRIPTION, text)
    except InputError:
        if not in_use:
            waiting.unlink()
        raise
    # The new model is whole even if this fails.
    with suppress(OSError):
        waiting.replace(folder / _WEIGHTS)
        for leftover in folder.glob(MODEL_FILES[-1]):
            leftover.unlink()


def _refuse_other_files(folder: Path) -> None:
    with suppress(OSError):
        found = [*folder.glob(DESCRIPTION), *folder.glob(_WEIGHTS)]
        if found and (
            found[0].name == _WEIGHTS or b'"format_version"' not in found[0].read_bytes()
        ):
            raise InputError(
                f"{found[0]} is not part of a saved PanelFlow model. Move it, or choose another "
                "folder."
            )


def load_model(folder: Path, networks: OwnNetworks) -> tuple[PanelModel, dict[str, Any]]:
    """The model on the CPU, and its description. Only `networks` are called, never a name."""
    try:
        record = json.loads((folder / DESCRIPTION).read_bytes())
        _check_version(record, folder)
        waiting = folder / _WAITING.format(record["sha256"])
        weights = waiting if waiting in folder.iterdir() else folder / _WEIGHTS
        tensors = _open(record, weights.read_bytes())
        try:
            architecture = build(
                Architecture, migration.architecture(record["architecture"]), "architecture"
            )
        except InputError as error:
            raise ValueError(error) from error
        if max(architecture.flow_depth, architecture.kernel_depth) > 64:
            raise ValueError("its networks are impossibly deep")
        if not 0 <= architecture.forecast_copies <= 64:
            raise ValueError("it has impossibly many networks")
        if not 0 < architecture.solver_steps <= 1000:
            raise ValueError("its number of solver steps is impossible")
        check_terms(architecture.terms, f"The model in {folder}")
        own = record.get("networks", {})
        # Built without memory, so that a damaged size cannot take any.
        with torch.device("meta"):
            model = model_class(architecture)(architecture, given := matched(own, networks))
            if architecture.forecast_copies:
                model.forecast = Forecaster(architecture, given)
        check_own(model, own, tensors)
        record["fit"] = migration.record(dict(record["fit"]))
        model.load_state_dict(tensors, assign=True)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The model in {folder} is damaged: {_reason(error)}. {_RESTORE}"
        ) from error
    return model.requires_grad_(False), record


def save_checkpoint(path: Path, content: dict[str, Any]) -> None:
    """One file, so that it is replaced in one step: a line of JSON, then the safetensors bytes."""
    weights = _serialise(flattened(content))
    write_atomically(path, json.dumps(_stamp(weights)).encode() + b"\n" + weights)


def load_checkpoint(path: Path) -> dict[str, Any]:
    """The content of `save_checkpoint`. Up to format 3 that was a flat set of tensors."""
    try:
        header, _, weights = path.read_bytes().partition(b"\n")
        stamp = json.loads(header)
        _check_version(stamp, path)
        tensors = _open(stamp, weights)
        return nested(tensors) if stamp["format_version"] > 3 else tensors
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The checkpoint {path} is damaged: {_reason(error)}. "
            "Delete it to repeat that stage from its start."
        ) from error
