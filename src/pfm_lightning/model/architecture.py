"""The shape of a model, which is saved with its weights."""

from dataclasses import dataclass
from typing import Literal

from pfm_lightning.model.network import Activation
from pfm_lightning.model.shape.field import Path


@dataclass(frozen=True)
class Architecture:
    """Most of it follows from the options and the table.

    Attributes:
        version: The format that the fit was begun in. Only `storage` interprets it.
        terms: The names of those of `model.terms` that it has.
        shares_points: Variance groups share out the points at which a flow is integrated.
        fewest_points: Each then takes at least so many.
        counts_isolated: Estimates use isolated extreme values, unless an option says otherwise.
    """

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
    shares_points: bool = True
    fewest_points: int = 128
    counts_isolated: bool = True

    @property
    def copies(self) -> int:
        """How many networks each stage has."""
        return 1 if self.share_classes else self.classes
