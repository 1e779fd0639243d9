"""The hooks by which Lightning drives a stage. They are the same whatever the loss."""

import inspect
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor
from torch.optim import LBFGS, AdamW, Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pfm_lightning.config.networks import OwnNetwork
from pfm_lightning.errors import InputError
from pfm_lightning.fit.networks.batches import Records
from pfm_lightning.stages.stage import Stage
from pfm_lightning.storage.unfinished import upgrade_checkpoint


class StageModule(LightningModule):
    """A subclass makes its `stage`, and says what its `loss` is."""

    stage: Stage

    def loss(self, batch: Any) -> Tensor:
        raise NotImplementedError

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        if not self.stage.trains:
            # One idle step, so that callbacks validate and save a model without a network too.
            return 0 * torch.stack([weight.sum() for weight in self.parameters()]).sum()
        loss = self.loss(self.stage.laid_out(batch))
        # Logged as a mean every `log_every_n_steps`, since `log` costs as much as a step.
        self.stage.note(loss)
        return loss

    def validation_step(self, batch: Records, batch_index: int) -> None:
        # Every process has the same figures.
        scores = self.stage.scores(self.trainer, batch, "val")
        self.log_dict(scores, batch_size=1, rank_zero_only=True)

    def test_step(self, batch: Records, batch_index: int) -> None:
        scores = self.stage.scores(self.trainer, batch, "test")
        self.log_dict(scores, batch_size=1, rank_zero_only=True)

    def predict_step(self, batch: Records, batch_index: int) -> Tensor:
        """The log-likelihood of each subject's record."""
        return self.stage.log_likelihoods(self.trainer, batch)

    def configure_optimizers(self) -> Any:
        """AdamW, or the `optimizer` and `lr_scheduler` of the settings."""
        options, given = self.stage.options, self.stage.settings.optimisation
        trained = [weight for weight in self.parameters() if weight.requires_grad]
        # A fused optimiser takes float16's gradients still scaled, which cannot be clipped.
        fused = not self.trainer.gradient_clip_val
        if "optimizer" in given:
            forced = {} if fused else {"fused": False}
            rate = options.learning_rate
            optimiser = _built("optimizer", given["optimizer"], trained, forced, lr=rate)
            if isinstance(optimiser, LBFGS) or not isinstance(optimiser, Optimizer):
                raise InputError("Option 'optimizer' must be a torch optimiser other than LBFGS.")
        else:
            decay = getattr(options, "weight_decay", 0.0)
            optimiser = AdamW(trained, options.learning_rate, weight_decay=decay, fused=fused)
        if "lr_scheduler" not in given:
            return optimiser
        builder, arguments = given["lr_scheduler"].builder, dict(given["lr_scheduler"].init_args)
        monitor = arguments.pop("monitor", f"train/{self.stage.name}_loss")
        scheduler = _built(
            "lr_scheduler", OwnNetwork(builder, arguments), optimiser, {}, monitor=monitor
        )
        config = {"scheduler": scheduler}
        if isinstance(scheduler, ReduceLROnPlateau):
            config["monitor"] = getattr(scheduler, "monitor", monitor)
        return {"optimizer": optimiser, "lr_scheduler": config}

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        # The running average, and now and then a look at held-out subjects, who may end training.
        if metrics := self.stage.after_step(self.trainer):
            self.log_dict(metrics)
        self.trainer.should_stop |= self.stage.finished

    def setup(self, stage: str) -> None:
        """Refuse what would fail later or do nothing, and take the trainer's data."""
        trainer = self.trainer
        if trainer.strategy.root_device.type == "mps":
            raise InputError(
                "Apple's GPU (MPS) has no float64, which the Gaussian process needs. Give the "
                "trainer accelerator cpu."
            )
        if trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
            raise InputError(
                f"The trainer's precision must be 32, bf16-mixed or 16-mixed, not "
                f"{trainer.precision}. The Gaussian process and all densities use float64 anyway."
            )
        if not self.automatic_optimization:
            raise InputError(
                "The stages count their steps in optimizer_step, so they need automatic "
                "optimisation. For a manual one, give the PanelDataModule to a module of your own."
            )
        keeps_best = self.stage.trains and bool(getattr(self.stage.options, "patience", 0))
        callbacks = getattr(trainer, "callbacks", [])
        if keeps_best and any(isinstance(each, WeightAveraging) for each in callbacks):
            raise InputError(
                "Weight averaging would have no effect, since this stage keeps the weights that "
                "held-out subjects chose. Set its patience to 0, or leave the callback out."
            )
        self.stage.setup(trainer)

    def on_fit_start(self) -> None:
        self.stage.prepare(self.trainer)
        self.trainer.should_stop = self.stage.step > 0 and self.stage.finished

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        self.stage.before_batch(self.trainer, batch, batch_index)

    def on_train_end(self) -> None:
        self.stage.settle(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage.complete(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_checkpoint(checkpoint, self.stage.name, self.stage.settings)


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
