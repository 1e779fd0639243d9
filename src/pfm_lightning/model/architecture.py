"""The shape of a model, which is saved with its weights."""

from dataclasses import dataclass
from typing import Literal

from pfm_lightning.model.flow.field import Path
from pfm_lightning.model.network import Activation


@dataclass(frozen=True)
class Architecture:
    """`terms` names those of `model.terms`, and `version` the format that the fit was begun in."""

    features: int
    covariates: int
    classes: int
    process_rank: int
    gaussian_start: bool
    share_classes: bool
    path: Path
    activation: Activation
    flow_width: int
    flow_depth: int
    solver_steps: int
    kernel: Literal["structured", "network", "independent"]
    kernel_rank: int
    kernel_width: int
    kernel_depth: int
    version: int
    terms: tuple[str, ...]
    forecast_copies: int = 0
    forecast_width: int = 0
    forecast_cautious: bool = False

    @property
    def copies(self) -> int:
        """How many networks each stage has."""
        return 1 if self.share_classes else self.classes
