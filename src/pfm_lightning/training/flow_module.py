"""Stage one: flow matching."""

from typing import Any

from lightning.pytorch import LightningDataModule
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.fit.networks.batches import Visits
from pfm_lightning.model.shape.field import bridge, matching_loss
from pfm_lightning.paper.flow_model import PanelFlowModel
from pfm_lightning.stages.flow import FlowStage
from pfm_lightning.stages.module import StageModule


class FlowMatchingModule(StageModule):
    """Trains the vector field by flow matching. Override `couple`, `interpolate` or `loss`.

    Before the first step it fits the Gaussian process, which needs no optimiser of Lightning's.

    Args:
        preset: "default", "paper" or "forecast".
        seed: Seed of the weights and the batches. By default that of `seed_everything`, or 0.
        data: A `PanelDataModule`. With it the module is built at once, and else in `setup`.
        options: The config's `gaussian`, `flow`, `kernel` and `forecast` sections, as
            dictionaries; your own networks; and an `optimizer` and `lr_scheduler`.

    Attributes:
        stage: Holds the `network` and the models that it goes into. The network is a stack, with a
            field for each class and fold, and a batch has an equal run of rows for each of those.
    """

    stage: FlowStage

    def __init__(
        self,
        preset: str = "default",
        seed: int | None = None,
        *,
        data: LightningDataModule | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.stage = FlowStage(resolve(preset, seed, options))
        self.save_hyperparameters(self.stage.settings.hyperparameters())
        if data is not None:
            data.setup("fit")
            self.stage.attach(getattr(data, "cohorts", []))
            self.stage.prepare(None, data)

    @property
    def model(self) -> PanelFlowModel:
        """The field, φ, its inverse and the log-density, for a flow of single visits."""
        return self.stage.model()

    def forward(self, points: Tensor, u: Tensor, conditions: Tensor) -> Tensor:
        """The field [B, p] at a batch's `points` [B, p] and `u` [B, 1]."""
        return self.stage.velocity(points, u, conditions)

    def couple(self, noise: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Pair up one network's `noise` and `values` [B, p], which come in order of time."""
        return noise, values

    def interpolate(self, noise: Tensor, values: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The point at `u` [B, 1] on the path from `noise` to `values`, and its velocity."""
        return bridge(self.stage.settings.flow.path, noise, values, u)

    def loss(self, batch: Visits) -> Tensor:
        """The mean squared error of the field, added up over the stacked networks."""
        batch = self.stage.coupled(batch, self.couple)
        points, target = self.interpolate(batch.noise, batch.values, batch.u)
        field = self(points, batch.u, batch.conditions)
        return matching_loss(field, target, batch.weight) * (batch.runs / len(points))

    def configure_model(self) -> None:
        """Callbacks that copy the module ask for its networks before its `setup`."""
        try:
            trainer = self.trainer
        except RuntimeError:
            # It is being loaded, and the checkpoint says what networks it has.
            return
        self.stage.setup(trainer)
