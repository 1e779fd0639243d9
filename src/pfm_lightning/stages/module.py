"""The hooks by which Lightning drives a stage. They are the same whatever the loss."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from pfm_lightning.fitting.batches import Records
from pfm_lightning.stages.stage import Stage
from pfm_lightning.stages.trainers import optimisers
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
        return optimisers(self.parameters(), self.stage.settings, self.stage.name, self.trainer)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        # The running average, and now and then a look at held-out subjects, who may end training.
        if metrics := self.stage.after_step(self.trainer):
            self.log_dict(metrics)
        self.trainer.should_stop |= self.stage.finished

    def setup(self, stage: str) -> None:
        self.stage.setup(self.trainer)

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
