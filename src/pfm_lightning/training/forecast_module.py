"""Stage three: the flow that reshapes predictions."""

import os
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.config.settings import resolve
from pfm_lightning.forecast.fitting.objective import Predictions, standardised
from pfm_lightning.model.shape.field import bridge, matching_loss
from pfm_lightning.stages.forecast import ForecastStage
from pfm_lightning.stages.module import StageModule


class ForecastModule(StageModule):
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

    stage: ForecastStage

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
