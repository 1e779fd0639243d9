"""Models and checkpoints on disk: tensors and JSON, and nothing that could run.

What an earlier format stored is migrated as it is read, so no other layer knows of versions.
"""

from pfm_lightning.storage.checkpoints import load_checkpoint, save_checkpoint
from pfm_lightning.storage.migration import begun_in
from pfm_lightning.storage.models import (
    DESCRIPTION,
    MODEL_FILES,
    check_terms,
    load_model,
    model_class,
    save_model,
)
from pfm_lightning.storage.weights import FORMAT_VERSION

__all__ = [
    "DESCRIPTION",
    "FORMAT_VERSION",
    "MODEL_FILES",
    "begun_in",
    "check_terms",
    "load_checkpoint",
    "load_model",
    "model_class",
    "save_checkpoint",
    "save_model",
]
