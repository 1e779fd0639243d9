"""What can be said of the config's `trainer` section without importing Lightning, which is slow."""

import ast
import functools
import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pfm_lightning.config.settings import unknown_option
from pfm_lightning.errors import InputError

_STAGE_LENGTH = "Use flow.max_steps and kernel.max_steps."
_OWN_STEPS = "The stages take their own optimiser steps."
REFUSED = {
    "max_steps": _STAGE_LENGTH,
    "min_steps": _STAGE_LENGTH,
    "max_epochs": _STAGE_LENGTH,
    "min_epochs": _STAGE_LENGTH,
    "limit_train_batches": _STAGE_LENGTH,
    "overfit_batches": _STAGE_LENGTH,
    "fast_dev_run": _STAGE_LENGTH,
    "val_check_interval": "Use flow.check_every and kernel.check_every.",
    "gradient_clip_val": _OWN_STEPS,
    "gradient_clip_algorithm": _OWN_STEPS,
    "accumulate_grad_batches": _OWN_STEPS,
    "default_root_dir": "Use the option 'out'.",
}
_PRECISIONS = ("32", "32-true", "16", "16-mixed", "bf16", "bf16-mixed")


@functools.cache
def trainer_defaults() -> dict[str, Any]:
    """The arguments of `lightning.Trainer` that apply, read from its source."""
    package = getattr(importlib.util.find_spec("lightning"), "origin", "")
    source = Path(package).parent / "pytorch" / "trainer" / "trainer.py"
    classes = (
        node for node in ast.parse(source.read_bytes()).body if isinstance(node, ast.ClassDef)
    )
    members = next(node.body for node in classes if node.name == "Trainer")
    given = next(m.args for m in members if isinstance(m, ast.FunctionDef) and m.name == "__init__")
    pairs = zip(given.kwonlyargs, given.kw_defaults, strict=True)
    found = {name.arg: ast.literal_eval(default or "None") for name, default in pairs}
    # Every device is used only on request, since these networks rarely gain from a second.
    return {name: found[name] for name in found if name not in REFUSED} | {"devices": 1}


def check_trainer(options: Mapping[str, Any]) -> None:
    """Refuse options that do not exist, or do not apply."""
    for key in options:
        if key in REFUSED:
            raise InputError(f"Option 'trainer.{key}' does not apply. {REFUSED[key]}")
        if key not in trainer_defaults():
            raise unknown_option(key, trainer_defaults(), "trainer.")
    if str(options.get("precision", 32)) not in _PRECISIONS:
        raise InputError("Option 'trainer.precision' must be 32, bf16-mixed or 16-mixed.")
