"""Panel Flow Matching for sparse, irregular, multivariate longitudinal data.

The names exported here are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pfm_lightning.errors import InputError, PanelWarning

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow
    from pfm_lightning.paper.flow_model import PanelFlowModel
    from pfm_lightning.training.callbacks import AccuracyCallback, ISECallback, WassersteinCallback
    from pfm_lightning.training.datamodule import PanelDataModule
    from pfm_lightning.training.flow_module import FlowMatchingModule
    from pfm_lightning.training.forecast_module import ForecastModule
    from pfm_lightning.training.kernel_module import KernelFittingModule

__version__ = "0.1.0"
__all__ = [
    "AccuracyCallback",
    "FlowMatchingModule",
    "ForecastModule",
    "ISECallback",
    "InputError",
    "KernelFittingModule",
    "PanelDataModule",
    "PanelFlow",
    "PanelFlowModel",
    "PanelWarning",
    "WassersteinCallback",
]

# Imported on first use, so that `--help` waits for neither torch nor Lightning.
_HOMES = {
    "AccuracyCallback": "training.callbacks",
    "FlowMatchingModule": "training.flow_module",
    "ForecastModule": "training.forecast_module",
    "ISECallback": "training.callbacks",
    "KernelFittingModule": "training.kernel_module",
    "PanelDataModule": "training.datamodule",
    "PanelFlow": "estimator",
    "PanelFlowModel": "paper.flow_model",
    "WassersteinCallback": "training.callbacks",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
