"""What a run logs outside a trainer: the Gaussian fit's curves, figures, and the final scores."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import PanelWarning
from pfm_lightning.runs.run_folder import flat
from pfm_lightning.tasks.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Every panel takes about a tenth of a second, and logging must not slow a fit.
_FEATURES = 2
_DOTS_AN_INCH = 90
_FINAL = "log_likelihood", "scaled_crps", "accuracy"


class Board:
    """It writes to the user's Lightning `loggers`, or else to TensorBoard in the run's `folder`."""

    def __init__(self, folder: Path | None, loggers: Sequence[Any]) -> None:
        self._folder, self._loggers = None if loggers else folder, loggers
        self._writer: Any = None

    def _writers(self) -> list[Any]:
        if self._folder is not None and self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(self._folder / "tensorboard"))
        each = [logger.experiment for logger in self._loggers] or [self._writer]
        return [writer for writer in each if hasattr(writer, "add_hparams")]

    def log(self, metrics: dict[str, float], step: int) -> None:
        for logger in self._loggers if metrics else ():
            logger.log_metrics(metrics, step)
        for writer in () if self._loggers else self._writers():
            for name, value in metrics.items():
                writer.add_scalar(name, value, step)

    def draw(self, stage: str, fitted: Fitted, panel: Panel, step: int) -> None:
        """Quantile fans for the flow; synthetic subjects and the correlation for the kernel."""
        if not (writers := self._writers()):
            return
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            # Nobody asked for these times.
            warnings.simplefilter("ignore", PanelWarning)
            for name, figure in _figures(stage, fitted, panel).items():
                figure.set_dpi(_DOTS_AN_INCH)
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
                pixels = np.asarray(canvas.buffer_rgba())[..., :3]
                for writer in writers:
                    writer.add_image(f"figures/{name}", pixels, step, dataformats="HWC")

    def finish(self, config: dict[str, Any], metrics: dict[str, Any]) -> None:
        """The final figures beside the options, so that TensorBoard can compare runs."""
        figures = metrics.get("validation", {})
        final = {f"final/{name}": figures[name] for name in _FINAL if name in figures}
        final = final or {"final/subjects": metrics["fit"]["subjects"]}
        options = flat({name: section for name, section in config.items() if name != "data"})
        shown = {k: v if isinstance(v, int | float) else str(v) for k, v in options.items()}
        for writer in (writers := self._writers()):
            writer.add_hparams(shown, final, run_name=".")
        for logger in self._loggers:
            if logger.experiment not in writers:
                logger.log_metrics(final)

    def close(self) -> None:
        """TensorBoard reads one file after the other, so this one ends before a trainer's."""
        if self._writer is not None:
            self._writer.close()
            self._writer = None
        for logger in self._loggers:
            logger.finalize("success")


def _figures(stage: str, fitted: Fitted, panel: Panel) -> dict[str, "Figure"]:
    # Imported here, so that a fit without TensorBoard does not wait for matplotlib.
    from pfm_lightning.report import distributions, selection, time_pairs
    from pfm_lightning.report.trajectories import plot_synthetic

    features = selection.first_features(fitted.schema, _FEATURES)
    if stage == "flow":
        return {"fans": distributions.plot_fans(fitted, panel, features)}
    return {
        "synthetic": plot_synthetic(fitted, panel, features[:1], 0),
        "correlation": time_pairs.plot_correlation(fitted, features),
    }
