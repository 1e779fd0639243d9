"""The main plots in TensorBoard, while the model trains."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.stage import Stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every panel takes about a tenth of a second, and logging must not slow a fit.
_FEATURES = 2
_DOTS_AN_INCH = 90


class FigureCallback(Callback):
    """Logs quantile fans halfway through stage one and at its end, and synthetic subjects and the
    latent correlation at the end of stage two. Only the first process draws.
    """

    def __init__(self) -> None:
        self._past_halfway = False

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not isinstance(pl_module, Stage) or pl_module.name != "flow" or self._past_halfway:
            return
        halfway = 2 * pl_module.step >= pl_module.options.max_steps
        if halfway and pl_module.validated is not None and not pl_module.finished:
            self._past_halfway = True
            _log(trainer, pl_module, pl_module.validated)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, Stage):
            pl_module.settle()
            _log(trainer, pl_module, pl_module.fits[0].export(pl_module.fits[0].final))


def _figures(stage: Stage, fitted: Fitted) -> dict[str, "Figure"]:
    # Imported here, so that a fit without TensorBoard does not wait for matplotlib.
    from pfm_lightning.report import distributions, selection, time_pairs
    from pfm_lightning.report.trajectories import plot_synthetic

    panel = stage.fits[0].cohort.panel
    features = selection.first_features(fitted.schema, _FEATURES)
    if stage.name == "flow":
        return {"fans": distributions.plot_fans(fitted, panel, features)}
    return {
        "synthetic": plot_synthetic(fitted, panel, features[:1], 0),
        "correlation": time_pairs.plot_correlation(fitted, features),
    }


def _log(trainer: Trainer, stage: Stage, fitted: Fitted) -> None:
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    if not (boards and trainer.is_global_zero):
        return
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    with stage.full_precision(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for name, figure in _figures(stage, fitted).items():
            figure.set_dpi(_DOTS_AN_INCH)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())[..., :3]
            step = stage.steps_before + stage.step
            for board in boards:
                board.experiment.add_image(f"figures/{name}", pixels, step, dataformats="HWC")
