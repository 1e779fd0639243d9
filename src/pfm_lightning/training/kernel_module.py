"""Stage two: the latent kernel."""

import os
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.fitting.batches import Pairs, Records
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.paper.model.network_kernel import moment_loss
from pfm_lightning.stages.kernel import KernelStage
from pfm_lightning.stages.trainers import optimisers


class KernelFittingModule(LightningModule):
    """Pulls the visits back through a trained flow, and fits their correlation over time.

    Only `kernel.loss: moment` has a network, which `loss` trains. A kernel by likelihood is fitted
    before the first step, and under the default preset the Gaussian process already has one.

    Args:
        flow: A fitted `FlowMatchingModule`, which stays as it is. Only `load_from_checkpoint` goes
            without.
        options: They are laid over the flow's, such as `kernel={"rank": 4}` or `kernel_network`.

    Attributes:
        stage: Holds the `network` and the models that it goes into. The network is a stack, with an
            A(t) for each class and model, and a batch has an equal run of rows for each of those.
    """

    def __init__(self, flow: Any = None, **options: Any) -> None:
        super().__init__()
        if isinstance(flow, torch.nn.Module):
            earlier: Any = flow.stage
            self.stage = KernelStage(earlier.settings.updated(options, "kernel"))
            self.stage.follow(earlier)
        else:
            # These are a checkpoint's `hparams`, and `flow` is their section of that name.
            preset, seed = options.pop("preset", "default"), options.pop("seed", None)
            self.stage = KernelStage(resolve(preset, seed, options | {"flow": flow}))
        self.save_hyperparameters(self.stage.settings.hyperparameters())

    @property
    def model(self) -> PanelFlowModel:
        """The flow's objects and the kernel, for a flow of single visits."""
        return self.stage.model()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model for `PanelFlow.load`."""
        self.stage.final_model().save(folder)

    def loss(self, batch: Pairs) -> Tensor:
        """The mean of ‖z₁z₂ᵀ − A(t₁)A(t₂)ᵀ‖², added up over the stacked networks."""
        batch = self.stage.laid_out(batch)
        latent, factors = self.stage.factors(batch)
        weights = batch.first.weight.view(batch.first.runs, -1).mean(1)
        return (weights * moment_loss(latent, factors)).sum()

    def training_step(self, batch: Pairs, batch_index: int) -> Tensor:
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
        return optimisers(self.parameters(), self.stage.settings, "kernel", self.trainer)

    def optimizer_step(self, *arguments: Any, **options: Any) -> None:
        super().optimizer_step(*arguments, **options)
        if metrics := self.stage.after_step(self.trainer):
            self.log_dict(metrics)
        self.trainer.should_stop |= self.stage.finished

    def setup(self, stage: str) -> None:
        self.stage.setup(self.trainer)

    def on_fit_start(self) -> None:
        self.stage.prepare(self.trainer)
        self.trainer.should_stop = self.stage.step > 0 and self.stage.finished

    def on_train_batch_start(self, batch: Pairs, batch_index: int) -> None:
        self.stage.before_batch(self.trainer, batch, batch_index)

    def on_train_end(self) -> None:
        self.stage.settle(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage.complete(checkpoint, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.stage.upgrade(checkpoint)
