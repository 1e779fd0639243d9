"""What the data add to the model's mean, in the user's units, as coefficients with their errors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pfm_lightning.arrays import Floats
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.gaussian import GaussianProcess
from pfm_lightning.model.resizable import Resizable
from pfm_lightning.model.terms.interactions import Interactions
from pfm_lightning.model.terms.interface import ones

# The precision of the coefficients' prior, where a value has about 1. It only keeps finite what the
# data say nothing of.
RIDGE = 0.05


class Equations(NamedTuple):
    """For a correction's D coefficients."""

    derivative: Tensor  # [D, D]
    sides: Tensor  # [D, 1 + R]: for the residuals, and for each shock to the model's parameters
    shares: Tensor  # [2, p] what the weights were made from


class Correction(Resizable):
    """For each of p features, C `columns` times K `hats` over time. Empty until it is estimated.

    Attributes:
        knots: [p, K] model times, followed by infinity where a feature has fewer.
        products: Recipes of the interactions that it has besides the model's.
        coefficients: [p, K, C].
        root: [p, K·C, K·C] of their covariance, had the model's parameters been known.
        response: [p, K, C, R] how they follow each shock to those parameters.
        directions: [J, C] the means and contrasts that users ask for.
        overlaps: [p, J, K, K] for each, the sum over units of the product of their shares in its
            variance at two knots. At one knot, that is the inverse of its degrees of freedom.
        unknown: [p, K, C, C] it keeps the part of a contrast that no value near a knot shows.
        visits: [p, K] each knot's share of the values.
        averaged: 1 if it leaves the time since a change as it was observed, and 2 if also the
            time-varying covariates themselves; else empty.
        labelled_only: Not empty if it leaves out the subjects without a label.
        unbounded: The features that have a value beyond the model's domain, and so may a mean.
        censored: [p, K, C] coefficients of the share of values above a limit, less that below one.
        spread: [p] the standard deviation of the values.
        centre: [C] the training subjects' mean of the columns.
        centre_root: [C, C] of its covariance.
        subgroup_centres: [levels, C] the same mean in each subgroup; zeros in a small one.
        subjects: The effective number that it rests on.
        otherwise: [p, K, C] what the coefficients would gain if isolated extreme values were left
            out, or counted where they are left out. It would give those away, so it is never saved.
        equations: Those that it solves, while the fit lasts.
    """

    knots: Tensor
    products: Tensor
    coefficients: Tensor
    root: Tensor
    response: Tensor
    directions: Tensor
    overlaps: Tensor
    unknown: Tensor
    visits: Tensor
    averaged: Tensor
    labelled_only: Tensor
    unbounded: Tensor
    censored: Tensor
    spread: Tensor
    centre: Tensor
    centre_root: Tensor
    subgroup_centres: Tensor
    subjects: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty(*type(self).__annotations__)
        self.otherwise = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.equations: Equations | None = None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self.otherwise = state.pop(f"{prefix}otherwise", self.otherwise)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def known(self) -> bool:
        return bool(self.coefficients.numel())

    @property
    def times(self) -> Floats:
        """The knots of any feature."""
        return self.knots[self.knots.isfinite()].unique().cpu().numpy()

    @property
    def moments(self) -> Tensor:
        """[p, K, C, C] the sums of the columns' products over the values near each knot."""
        identity, used = torch.eye(self.unknown.shape[-1]).to(self.unknown), self.unknown.any(-1)
        return RIDGE * (torch.linalg.inv(self.unknown.where(used[..., None], identity)) - identity)

    @property
    def averages(self) -> int:
        return int(self.averaged.sum())

    def columns(self, process: GaussianProcess, context: Context) -> Tensor:
        """[N, C] a constant, those of the mean's terms, and the `products`."""
        found = [ones(context), *(term.design(context) for term in process.effects)]
        if len(self.products):
            found.append(Interactions.columns_of(self.products, context.inputs))
        return torch.cat(found, dim=1)

    def pairs(self, process: GaussianProcess) -> set[tuple[int, int]]:
        """The places of the inputs whose products are among the `columns`."""
        recipes = (term.recipes for term in process.effects if isinstance(term, Interactions))
        return {(int(row[0]), int(row[1])) for rows in (self.products, *recipes) for row in rows}

    def hats(self, times: Tensor, features: slice = slice(None)) -> Tensor:
        """[N, p, K] weights that go in straight lines from knot to knot, and are level beyond."""
        starts, widths = self.knots[features, :-1], self.knots[features].diff()
        along = ((times[:, None, None] - starts) / widths).clamp(0, 1)
        passed = torch.where(widths.isfinite(), along, 0)
        edge = passed.new_ones(*passed.shape[:2], 1)
        return -passed.diff(prepend=edge, append=0 * edge)


class Corrections(nn.ModuleList):
    """As many as are loaded."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        del self[:]
        while f"{prefix}{len(self)}.knots" in state:
            self.append(Correction())
        super()._load_from_state_dict(state, prefix, *rest)
