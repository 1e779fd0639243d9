"""A model's folder: its weights, and a description in JSON."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from pfm_lightning.atomic import write_atomically
from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.config.settings import build
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.forecast.model.wide import WideModel
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.own_network import check_own, describe_own, matched
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.model.terms import known_terms
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.storage import migration
from pfm_lightning.storage.format1 import Format1Model
from pfm_lightning.storage.reading import with_earlier_reading
from pfm_lightning.storage.weights import pack, reporting_damage, unpack

DESCRIPTION = "model.json"
_WEIGHTS = "weights.safetensors"
# New weights wait under their checksum until the description that vouches for them is in place.
_WAITING = ".weights-{}.safetensors"
MODEL_FILES = DESCRIPTION, _WEIGHTS, _WAITING.format("[0-9a-f]" * 64)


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


def save_model(folder: Path, model: PanelModel, description: dict[str, Any]) -> None:
    """Wherever this is stopped, `folder` holds the model that was there or the new one, whole."""
    _refuse_other_files(folder)
    stamp, weights = pack(model.state_dict())
    record = stamp | {"architecture": asdict(model.architecture)} | description
    if networks := describe_own(model):
        record["networks"] = networks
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
    with reporting_damage(f"The model in {folder}", "Restore it from a copy, or fit again."):
        record = json.loads((folder / DESCRIPTION).read_bytes())
        waiting = folder / _WAITING.format(record["sha256"])
        weights = waiting if waiting in folder.iterdir() else folder / _WEIGHTS
        tensors = unpack(record, weights.read_bytes(), folder)
        architecture = _architecture(migration.architecture(record["architecture"]))
        check_terms(architecture.terms, f"The model in {folder}")
        described = record.get("networks", {})
        given = matched(described, networks)
        # Built without memory, so that a damaged size cannot take any.
        with torch.device("meta"):
            model = model_class(architecture)(architecture, given)
            if architecture.forecast_copies:
                model.forecast = Forecaster(architecture, given)
        check_own(model, described, tensors)
        model.load_state_dict(tensors, assign=True)
        record["fit"] = migration.record(dict(record["fit"]))
        if record["format_version"] < 4:
            record["schema"] = with_earlier_reading(Schema.from_dict(record["schema"])).to_dict()
    return model.requires_grad_(False), record


def _architecture(stored: dict[str, Any]) -> Architecture:
    try:
        architecture: Architecture = build(Architecture, stored, "architecture")
    except InputError as error:
        raise ValueError(error) from error
    if max(architecture.flow_depth, architecture.kernel_depth) > 64:
        raise ValueError("its networks are impossibly deep")
    if not 0 <= architecture.forecast_copies <= 64:
        raise ValueError("it has impossibly many networks")
    if not 0 < architecture.solver_steps <= 1000:
        raise ValueError("its number of solver steps is impossible")
    return architecture
