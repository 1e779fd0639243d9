"""Options of the model and its stages. An option left at None takes the preset's value."""

from dataclasses import dataclass
from typing import Literal


@dataclass
class GaussianOptions:
    """The time-varying Gaussian process that is fitted before the flow.

    Args:
        start: Let the flow start from it. Otherwise it only helps to fill empty cells.
        warp: Learn a monotone warp of each feature. Otherwise features are only standardised.
        max_steps: Most L-BFGS steps.
    """

    start: bool | None = None
    warp: bool | None = None
    max_steps: int | None = None


@dataclass
class FlowOptions:
    """Stage one: flow matching.

    Args:
        max_steps: Most optimiser steps; 0 leaves the flow out.
        patience: Stop this many steps after the best held-out density; 0 keeps the last step.
        check_every: Steps between checks and checkpoints.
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

    max_steps: int | None = None
    patience: int | None = None
    check_every: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    weight_decay: float | None = None
    average: bool | None = None
    width: int | None = None
    depth: int | None = None
    activation: Literal["relu", "silu"] | None = None
    path: Literal["straight", "spherical"] | None = None
    share_classes: bool | None = None
    solver_steps: int | None = None
    solver_tolerance: float | None = None


@dataclass
class KernelOptions:
    """Stage two: the latent correlation over time.

    Args:
        loss: A structured kernel by likelihood, or a network by the moments of visit pairs.
        max_steps: Most optimiser steps.
        check_every: Steps between checks and checkpoints.
        rank: Columns of the factor A(t). By default it follows the number of features.
        batch_size: Moment loss: visit pairs a step, over all devices together.
        learning_rate: Moment loss: Adam's learning rate.
        width: Moment loss: units in each hidden layer.
        depth: Moment loss: number of hidden layers.
    """

    loss: Literal["likelihood", "moment"] | None = None
    max_steps: int | None = None
    check_every: int | None = None
    rank: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    width: int | None = None
    depth: int | None = None
