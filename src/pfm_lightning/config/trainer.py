"""What can be said of the config's `trainer` section without importing Lightning, which is slow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pfm_lightning.config.settings import Settings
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


def check_trainer(options: Mapping[str, Any]) -> None:
    """Refuse options that do not apply, and values that Lightning would take and then fail on."""
    for key in options:
        if key in REFUSED:
            raise InputError(f"Option 'trainer.{key}' does not apply. {REFUSED[key]}")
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
    brief = {k: replace(v, max_steps=min(v.max_steps, steps)) for k, v in stages.items()}
    return replace(settings, trainer=settings.trainer | {"logger": False}, **brief)
