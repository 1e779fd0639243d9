"""Stage three: the flow that reshapes predictions."""

import os
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.fitting.batches import Records
from pfm_lightning.forecast.fitting.objective import Predictions, standardised
from pfm_lightning.model.flow.field import bridge, matching_loss
from pfm_lightning.stages.forecast import ForecastStage
from pfm_lightning.stages.trainers import optimisers


class ForecastModule(LightningModule):
    """Trains a flow, told a subject's record and covariates, on the model's prediction errors.

    Args:
        kernel: A fitted `KernelFittingModule`, which stays as it is. Only `load_from_checkpoint`
            goes without.
        cohort: Which of its cohorts, if it has trained several side by side.
        options: They are laid over the kernel's, such as `forecast={"max_steps": 1000}`.

    Attributes:
        stage: Holds the `network` and the models that it goes into. The network has several copies.
            Each leaves out a fold, which says when to stop, and the model averages them.
    """

    def __init__(self, kernel: Any = None, *, cohort: int = 0, **options: Any) -> None:
        super().__init__()
        if isinstance(kernel, torch.nn.Module):
            earlier: Any = kernel.stage
            self.stage = ForecastStage(earlier.settings.updated(options, "forecast"))
            self.stage.follow(earlier, cohort)
        else:
            # These are a checkpoint's `hparams`, and `kernel` is their section of that name.
            preset, seed = options.pop("preset", "default"), options.pop("seed", None)
            self.stage = ForecastStage(resolve(preset, seed, options | {"kernel": kernel}))
        self.save_hyperparameters(self.stage.settings.hyperparameters())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model for `PanelFlow.load`."""
        self.stage.final_model().save(folder)

    def loss(self, batch: Predictions) -> Tensor:
        """A likelihood for each prediction's shift and scale, and flow matching for the rest."""
        network = self.stage.network
        cells, misfit, rest = standardised(network, self.stage.laid_out(batch))
        points, target = bridge("spherical", rest.noise, rest.scores, rest.u)
        field = network.velocity(cells, points, rest.u)
        return misfit + matching_loss(field, target, rest.weights) / 2

    def training_step(self, batch: Predictions, batch_index: int) -> Tensor:
        if not self.stage.trains:
            # One idle step, so that callbacks validate and save a model without a network too.
            return 0 * torch.stack([own.sum() for own in self.parameters()]).sum()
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
        return optimisers(self.parameters(), self.stage.settings, "forecast", self.trainer)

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

    def on_train_batch_start(self, batch: Predictions, batch_index: int) -> None:
        self.stage.before_batch(self.trainer, batch, batch_index)

    def on_train_end(self) -> None:
        self.stage.settle(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage.complete(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage.upgrade(checkpoint)
