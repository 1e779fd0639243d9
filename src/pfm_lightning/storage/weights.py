"""Tensors as bytes, under a stamp with their format and their checksum."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from pfm_lightning import __version__
from pfm_lightning.errors import InputError
from pfm_lightning.storage import migration

FORMAT_VERSION = 4
_DAMAGE = (OSError, ValueError, KeyError, TypeError, RuntimeError, IndexError, SafetensorError)


def pack(tensors: Mapping[str, Tensor]) -> tuple[dict[str, Any], bytes]:
    """The stamp, and the safetensors bytes."""
    layout = torch.contiguous_format
    weights = safetensors.torch.save(
        {name: each.detach().cpu().clone(memory_format=layout) for name, each in tensors.items()}
    )
    stamp = {"format_version": FORMAT_VERSION, "library_version": __version__}
    return stamp | {"sha256": hashlib.sha256(weights).hexdigest()}, weights


def unpack(stamp: Mapping[str, Any], weights: bytes, path: Path) -> dict[str, Tensor]:
    """The inverse of `pack`, under today's names."""
    if stamp["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stamp['format_version']}, newer than this release of "
            f"pfm_lightning reads ({FORMAT_VERSION}). Upgrade pfm_lightning."
        )
    if hashlib.sha256(weights).hexdigest() != stamp["sha256"]:
        raise ValueError("the weights do not match their checksum")
    return migration.tensors(safetensors.torch.load(weights))


@contextmanager
def reporting_damage(what: str, remedy: str) -> Iterator[None]:
    """Whatever goes wrong in reading a stored file becomes one message."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        text = f"it has no entry {error}" if isinstance(error, KeyError) else str(error)
        reason = " ".join(text.split())[:200]
        raise InputError(f"{what} is damaged: {reason}. {remedy}") from error
