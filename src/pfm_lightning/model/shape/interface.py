"""What a law asks of a flow of k scores."""

from typing import Protocol

from torch import Tensor

from pfm_lightning.model.shape.mixture import Components
from pfm_lightning.model.shape.tabulated import Posterior


class FlowOfScores(Protocol):
    """It gives the scores a density q in place of N(0, I).

    `inputs` [n, ·] are the subjects' covariates and class, and `copy` the class's own flow if it
    has one. `normals` are [n or 1, 4, k, S]; the third of the four is the law's own.

    Attributes:
        weights: [NODES, p, ·] principal components, as functionals of the curve.
        rotation: [·, k] from those to the scores.
    """

    weights: Tensor
    rotation: Tensor

    def log_gain(self, posterior: Posterior, inputs: Tensor, copy: int, points: slice) -> Tensor:
        """[n, 1] log E[q/N | record], which the flow adds to a record's log-density.

        Where that has no closed form, it is found from these `points` of an even sequence.
        """

    def moved(self, gaussian: Tensor, inputs: Tensor, copy: int, normals: Tensor) -> Tensor:
        """[n, k, S] draws of q, made of the standard normal scores `gaussian`."""

    def draws_given(
        self,
        posterior: Posterior,
        inputs: Tensor,
        copy: int,
        normals: Tensor,
        draws: int,
        tilt: Tensor | None = None,
    ) -> Tensor:
        """[n, k, draws] scores given the records. S is at least `draws`. See `Records.tilt`."""

    def given(self, posterior: Posterior, inputs: Tensor, copy: int) -> Components:
        """The scores given the records, with weights that add up to the gain."""

    def components(self, inputs: Tensor, copy: int, count: int) -> Components:
        """q as a mixture of Gaussians: all of them, or `count` evenly chosen for each subject."""
