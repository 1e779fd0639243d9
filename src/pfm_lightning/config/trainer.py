"""What can be said of the config's `trainer` section without importing Lightning, which is slow."""

import ast
import functools
import importlib.util
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfm_lightning.config.settings import Settings, unknown_option
from pfm_lightning.config.stages import STAGE_OPTIONS
from pfm_lightning.errors import InputError

_STAGE_LENGTH = "Use flow.max_steps and kernel.max_steps."
REFUSED = {
    "max_steps": _STAGE_LENGTH,
    "min_steps": _STAGE_LENGTH,
    "max_epochs": _STAGE_LENGTH,
    "min_epochs": _STAGE_LENGTH,
    "limit_train_batches": _STAGE_LENGTH,
    "overfit_batches": _STAGE_LENGTH,
    "val_check_interval": "Use flow.check_every and kernel.check_every.",
    "default_root_dir": "Use the option 'out'.",
}
_POSITIVE: dict[str, Any] = {"gradient_clip_val": int | float, "accumulate_grad_batches": int}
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
    for key, kinds in _POSITIVE.items():
        value = options.get(key)
        if value is not None and not (isinstance(value, kinds) and value >= (kinds is int)):
            wanted = "a whole number of at least 1" if kinds is int else "a number, 0 or more"
            raise InputError(f"Option 'trainer.{key}' must be {wanted}, not {value!r}.")
    if not isinstance(runs := options.get("fast_dev_run", 0), int) or runs < 0:
        raise InputError("Option 'trainer.fast_dev_run' must be true, false or a number of steps.")
    if str(options.get("precision", 32)) not in _PRECISIONS:
        raise InputError("Option 'trainer.precision' must be 32, bf16-mixed or 16-mixed.")


def dry_run(settings: Settings) -> Settings:
    """With `trainer.fast_dev_run`, the settings of as many steps in each stage."""
    if not (steps := int(settings.trainer.get("fast_dev_run", 0))):
        return settings
    stages = {name: getattr(settings, name) for name in STAGE_OPTIONS}
    brief = {k: replace(own, max_steps=min(own.max_steps, steps)) for k, own in stages.items()}
    return replace(settings, trainer=settings.trainer | {"logger": False}, **brief)
