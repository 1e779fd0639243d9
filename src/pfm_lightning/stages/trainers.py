"""What a stage reads off its trainer, and the optimiser that it gives it."""

import inspect
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pfm_lightning.config.networks import OwnNetwork
from pfm_lightning.config.settings import Settings
from pfm_lightning.errors import InputError
from pfm_lightning.fitting.ranks import ProcessGroup

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


def group_of(trainer: "Trainer | None") -> ProcessGroup:
    return ProcessGroup(trainer.global_rank, trainer.world_size) if trainer else ProcessGroup()


def check_usable(trainer: "Trainer", keeps_best: bool) -> None:
    """Refuse what would fail later, or do nothing."""
    from lightning.pytorch.callbacks import WeightAveraging

    if trainer.strategy.root_device.type == "mps":
        raise InputError(
            "Apple's GPU (MPS) has no float64, which the Gaussian process needs. Give the "
            "trainer accelerator cpu."
        )
    if trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
        raise InputError(
            f"The trainer's precision must be 32, bf16-mixed or 16-mixed, not {trainer.precision}. "
            "The Gaussian process and all densities use float64 in any case."
        )
    if not trainer.lightning_module.automatic_optimization:
        raise InputError(
            "The stages count their steps in optimizer_step, so they need automatic optimisation. "
            "For a manual one, give the PanelDataModule to a module of your choice."
        )
    callbacks = getattr(trainer, "callbacks", [])
    if keeps_best and any(isinstance(each, WeightAveraging) for each in callbacks):
        raise InputError(
            "Weight averaging would have no effect, since this stage keeps the weights that "
            "held-out subjects chose. Set its patience to 0, or leave the callback out."
        )


def optimisers(
    weights: Iterable[Tensor], settings: Settings, stage: str, trainer: "Trainer"
) -> Any:
    """For `configure_optimizers`: AdamW, or the `optimizer` and `lr_scheduler` of the settings."""
    options, given = getattr(settings, stage), settings.optimisation
    trained = [weight for weight in weights if weight.requires_grad]
    # A fused optimiser takes float16's gradients still scaled, which cannot be clipped.
    fused = not trainer.gradient_clip_val
    if "optimizer" in given:
        forced = {} if fused else {"fused": False}
        optimiser = _built(
            "optimizer", given["optimizer"], trained, forced, lr=options.learning_rate
        )
        if not isinstance(optimiser, torch.optim.Optimizer) or isinstance(
            optimiser, torch.optim.LBFGS
        ):
            raise InputError("Option 'optimizer' must be a torch optimiser other than LBFGS.")
    else:
        decay = getattr(options, "weight_decay", 0.0)
        optimiser = torch.optim.AdamW(
            trained, options.learning_rate, weight_decay=decay, fused=fused
        )
    if "lr_scheduler" not in given:
        return optimiser
    builder, arguments = given["lr_scheduler"].builder, dict(given["lr_scheduler"].init_args)
    monitor = arguments.pop("monitor", f"train/{stage}_loss")
    scheduler = _built(
        "lr_scheduler", OwnNetwork(builder, arguments), optimiser, {}, monitor=monitor
    )
    config = {"scheduler": scheduler}
    if isinstance(scheduler, ReduceLROnPlateau):
        config["monitor"] = getattr(scheduler, "monitor", monitor)
    return {"optimizer": optimiser, "lr_scheduler": config}


def _built(
    role: str, choice: OwnNetwork, first: Any, forced: dict[str, Any], **defaults: Any
) -> Any:
    """The user's object. Where it takes them, `defaults` fill in and `forced` ones overrule."""
    taken, preset = (
        inspect.signature(choice.builder).parameters,
        getattr(choice.builder, "keywords", {}),
    )
    arguments = {k: v for k, v in defaults.items() if k in taken and k not in preset}
    arguments |= dict(choice.init_args) | {k: v for k, v in forced.items() if k in taken}
    try:
        return choice.builder(first, **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"Option '{role}': cannot make {choice.class_path}: {error}.") from error
