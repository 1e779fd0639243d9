"""Stage two: the latent kernel."""

import os
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.fit.networks.batches import Pairs
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.paper.model.network_kernel import moment_loss
from pfm_lightning.stages.kernel import KernelStage
from pfm_lightning.stages.module import StageModule


class KernelFittingModule(StageModule):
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

    stage: KernelStage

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
