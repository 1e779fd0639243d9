"""Options of the model and its stages. The defaults are the default preset."""

from dataclasses import dataclass, fields, make_dataclass
from typing import Literal, Optional


@dataclass(frozen=True)
class GaussianOptions:
    """The time-varying Gaussian process that is fitted before the flow.

    Args:
        start: Let the flow start from it. Otherwise it only helps to fill empty cells.
        warp: Learn a monotone warp of each feature. Otherwise features are only standardised.
        max_steps: Most L-BFGS steps. A fit that needs more warns that it did not converge.
        terms: Exactly these further terms and no search, e.g. [spline(age), "arm:sex"].
    """

    start: bool = True
    warp: bool = True
    max_steps: int = 600
    terms: list[str] | None = None


@dataclass(frozen=True)
class FlowOptions:
    """Stage one: flow matching.

    Args:
        max_steps: Most optimiser steps; 0 leaves out the flow, and the mixture of scores.
        patience: Stop this many steps after the best held-out density; 0 keeps the last step.
        check_every: Steps in an epoch, after which it validates. It never changes the fit.
        batch_size: Visits a step, over all devices together.
        learning_rate: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        average: Use a running average of the weights.
        width: Units in each hidden layer.
        depth: Number of hidden layers.
        activation: Nonlinearity of the hidden layers.
        path: Path from noise to data.
        share_classes: One network for all classes, instead of one each.
        solver_steps: Runge-Kutta steps of an ODE solve.
        solver_tolerance: The tasks take fewer steps if log-densities move by less than this.
    """

    max_steps: int = 3000
    patience: int = 400
    check_every: int = 50
    batch_size: int = 256
    learning_rate: float = 1e-2
    weight_decay: float = 0.1
    average: bool = True
    width: int = 32
    depth: int = 2
    activation: Literal["relu", "silu"] = "silu"
    path: Literal["straight", "spherical"] = "spherical"
    share_classes: bool = True
    solver_steps: int = 8
    solver_tolerance: float = 1e-3


@dataclass(frozen=True)
class KernelOptions:
    """Stage two: the latent correlation over time.

    Args:
        loss: A structured kernel by likelihood, or a network by the moments of visit pairs.
        max_steps: Most optimiser steps.
        check_every: Steps in an epoch, after which it validates. It never changes the fit.
        rank: Columns of the factor A(t). By default it follows the number of features.
        batch_size: Moment loss: visit pairs a step, over all devices together.
        learning_rate: Moment loss: Adam's learning rate.
        width: Moment loss: units in each hidden layer.
        depth: Moment loss: number of hidden layers.
    """

    loss: Literal["likelihood", "moment"] = "likelihood"
    max_steps: int = 10
    check_every: int = 10
    rank: int | None = None
    batch_size: int = 500
    learning_rate: float = 1e-3
    width: int = 30
    depth: int = 3


@dataclass(frozen=True)
class ForecastOptions:
    """Stage three: a flow, told a subject's visits, that reshapes what bands and complete predict.

    Args:
        max_steps: Most optimiser steps; 0 leaves the stage out.
        patience: Stop this many steps after the last clear gain for held-out subjects.
        check_every: Steps in an epoch, after which it validates. It never changes the fit.
        batch_size: Subjects a step, over all devices. By default 256; 512 in a large table.
        learning_rate: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
        width: Units in each layer that reads the visits. By default it follows the features.
    """

    max_steps: int = 0
    patience: int = 600
    check_every: int = 200
    batch_size: int | None = None
    learning_rate: float = 3e-3
    weight_decay: float = 0.1
    width: int | None = None


STAGE_OPTIONS: dict[str, type] = {
    "gaussian": GaussianOptions,
    "flow": FlowOptions,
    "kernel": KernelOptions,
    "forecast": ForecastOptions,
}


def left_to_preset(options: type) -> type:
    """The same options with None as every default, as a config has them before it is resolved."""
    unset = [(option.name, Optional[option.type], None) for option in fields(options)]  # noqa: UP045
    return make_dataclass(options.__name__, unset, namespace={"__doc__": options.__doc__})
