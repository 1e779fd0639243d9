"""Two choices that are made before the fit, under a random intercept and plain noise."""

import torch
from torch import Tensor

from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.process.bending import Bending, bendings, hermite, subdivided
from pfm_lightning.model.process.natural_basis import ORDERS

_POWERS = (0.0, 0.5, 1.0)
_STEPS_AN_INTERVAL = 4
# Studies put visits where the peaks are. This is the mean of an exponential prior on the height of
# one that nobody saw, in standard deviations of the feature.
_LIKELY_BUMP = 0.15


class _Feature:
    """One feature's measured cells, which belong to the subjects `owners`."""

    def __init__(self, owners: Tensor) -> None:
        self.owners, self.counts = owners.unique(return_inverse=True, return_counts=True)[1:]

    def _means(self, columns: Tensor) -> Tensor:
        sums = columns.new_zeros(len(self.counts), columns.shape[1])
        return (sums.index_add_(0, self.owners, columns) / self.counts[:, None])[self.owners]

    def evidence(self, values: Tensor, design: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """The restricted log-likelihood at the best size of the curve, and its coefficients.

        `design` has a level, a slope and then the bends. `ratio` is the variance between subjects
        over that within them.
        """
        columns = torch.cat([design, values[:, None]], dim=1)
        kept = (1 + ratio * self.counts) ** -0.5
        white = columns - (1 - kept[self.owners, None]) * self._means(columns)
        gram = white.T @ white
        along = torch.linalg.pinv(gram[:2, :2], hermitian=True) @ gram[:2, 2:]
        gram = gram[2:, 2:] - gram[2:, :2] @ along
        spreads, axes = torch.linalg.eigh(gram[:-1, :-1])
        pulls, spreads = gram[-1, :-1] @ axes, spreads.clamp(min=0)
        ridges = (spreads[-1] + 1e-12) * torch.logspace(2, -10, 25).to(values)[:, None]
        squares = (gram[-1, -1] - (pulls**2 / (spreads + ridges)).sum(1)).clamp(min=1e-12)
        scores = -(len(values) * squares.log() + (spreads / ridges).log1p().sum(1)) / 2
        shocks = axes @ (pulls / (spreads + ridges[scores.argmax()]))
        line = along[:, -1] - along[:, :-1] @ shocks
        return scores.max() + kept.log().sum(), torch.cat([line, shocks])

    def ratio(self, residuals: Tensor) -> Tensor:
        """The variance between subjects over that within them."""
        means, freedom = self._means(residuals[:, None])[:, 0], len(residuals) - len(self.counts)
        within = (residuals - means).square().sum() / max(freedom, 1)
        return (means.square().mean() / (within + 1e-12) * (freedom > 0)).clamp(max=1e4)


@torch.no_grad()
def first_look(
    warp: PowerWarp, knots: Tensor, times: Tensor, owners: Tensor, values: Tensor, fit_warp: bool
) -> Bending:
    """Start each feature's power at the likeliest of three, and return the likeliest bending.

    `values` [N, p] are the cells before the warp, NaN where empty.
    """
    powers, candidates = _POWERS if fit_warp else _POWERS[:1], bendings(knots)
    warped = []
    for power in powers:
        warp.power.fill_(power)
        warped.append([part.cpu() for part in warp(values.nan_to_num())])
    both = torch.cat([times, subdivided(knots, _STEPS_AN_INTERVAL)])
    units = hermite(knots, torch.eye(2 * len(knots)).to(knots).unflatten(0, (2, -1)), both)
    gram = units[: len(times)].T @ units[: len(times)]
    designs = [_design(each, both, gram).tensor_split([len(times)]) for each in candidates]
    totals = times.new_tensor([candidate.log_prior for candidate in candidates])
    for index, seen in enumerate(~values.isnan().cpu().T):
        warp.power[index] = 0
        if seen.sum() < 3:
            continue
        feature, tried = _Feature(owners[seen]), []
        for power, (cells, log_slopes) in zip(powers, warped, strict=True):
            series, design = cells[seen, index], designs[0][0][seen]
            ratio = feature.ratio(
                series - design @ feature.evidence(series, design, times.new_ones(()))[1]
            )
            score = feature.evidence(series, design, ratio)[0] + log_slopes[seen, index].sum()
            tried.append((float(score), power, series, ratio))
        _, warp.power[index], series, ratio = max(tried, key=lambda entry: round(entry[0], 6))
        for place, (at_visits, at_nodes) in enumerate(designs):
            evidence, coefficients = feature.evidence(series, at_visits[seen], ratio)
            totals[place] += evidence - _unseen_bump(at_nodes @ coefficients) / _LIKELY_BUMP
    return candidates[int(totals.argmax())]


def _design(bending: Bending, times: Tensor, gram: Tensor) -> Tensor:
    """A line and the leading bends at `times`. Further bends would cost the evidence their cube.

    `gram` has the products, over the visits, of what each value and slope at a knot adds.
    """
    shocks = bending.shocks()
    flat = shocks.flatten(0, 1)
    leading = shocks @ torch.linalg.eigh(flat.T @ gram @ flat).eigenvectors[:, -ORDERS:]
    line = torch.stack([torch.ones_like(times), times], dim=1)
    return torch.cat([line, hermite(bending.knots, leading, times)], dim=1)


def _unseen_bump(curve: Tensor) -> Tensor:
    """How far a curve at the subdivided knots leaves the range of its two neighbouring knots."""
    ends, inside = curve[::_STEPS_AN_INTERVAL], curve[:-1].view(-1, _STEPS_AN_INTERVAL)
    above = inside.amax(1) - torch.maximum(ends[1:], ends[:-1])
    return torch.maximum(above, torch.minimum(ends[1:], ends[:-1]) - inside.amin(1)).max()
