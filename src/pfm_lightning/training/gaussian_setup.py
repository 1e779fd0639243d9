"""From a cohort's panel to the start of a Gaussian process, and to the likelihood that fits it."""

from typing import cast

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.observation.dequantised import Dequantised
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.thresholded import unbounded_ends
from pfm_lightning.model.observation.warp import Warp
from pfm_lightning.model.process import start
from pfm_lightning.model.process.basis import TimeBasis
from pfm_lightning.model.process.bending import Bending, place_knots
from pfm_lightning.model.process.context import class_contrasts
from pfm_lightning.model.process.first_look import first_look
from pfm_lightning.model.process.interval_fit import IntervalFit
from pfm_lightning.model.process.joint_fit import Ends, JointMinibatch
from pfm_lightning.model.process.likelihood_fit import LikelihoodFit
from pfm_lightning.model.process.minibatch import Minibatch
from pfm_lightning.model.process.natural_basis import NaturalBasis
from pfm_lightning.model.process.visit_fits import ProcessFit, Sample
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.survival import node_context, paired_normals
from pfm_lightning.training.cohort_fit import CohortFit, FoldModel
from pfm_lightning.training.pieces import (
    MOST_PIECES,
    cut,
    likelihood_sample,
    own_share,
    piece_costs,
    record_groups,
)
from pfm_lightning.training.ranks import ProcessGroup

_MOST_FOR_QUANTILES = 20_000
_LOOKED_AT_VISITS = 4000
_FIRST_ORDERS, _JOINT_DRAWS = 5, 64
# Long enough to hide a minibatch's overhead, and short enough for its arrays to stay small.
_MINIBATCH_MICROSECONDS, _EVENT_MICROSECONDS = 150_000, 100
_ENOUGH_FOR_CURVATURE, _LONGEST_STRIDE = 1200, 16


@torch.no_grad()
def begin(fit: CohortFit, member: FoldModel, subjects: Ints, group: ProcessGroup) -> None:
    """Fix the member's knots, time basis and class codes, and start its process on `subjects`."""
    panel, fitted, model = fit.cohort.panel, member.fitted, member.model
    model.frequencies.copy_(fitted.tensor(np.bincount(panel.labels) / len(panel)))
    model.contrasts.copy_(class_contrasts(model.frequencies))
    times = torch.tensor(_thin(panel.times))
    if fit.shape.moves_subjects:
        thinned = _points(fit, _thin_columns(panel.values))
    else:
        thinned = _thin_columns(_points(fit, panel.values))
    pieces = cut(panel, subjects, fit.settings.seed, MOST_PIECES)
    warp, basis, orders = model.warp, model.process.kernel.basis, _FIRST_ORDERS
    if isinstance(warp, PowerWarp) and isinstance(basis, NaturalBasis):
        warp.place_knots(fitted.tensor(thinned))
        knots = zip(fitted.schema.domains, warp.knots.cpu().numpy(), strict=True)
        warp.set_tilts(fitted.tensor(np.array([d.log_slope_back(own) for d, own in knots])))
        basis.adapt(times, _first_look(fit, warp, place_knots(times), pieces))
        if fit.shape.moves_subjects:
            free = [fitted.tensor(domain.free_cells()) for domain in fitted.schema.domains]
            warp.place_cells(free, fitted.tensor(thinned))
        lags = np.diff(panel.times)[np.diff(panel.owners) == 0]
        basis.resolution.fill_(np.quantile(lags[lags > 0], 0.25) if lags.any() else 0)
        orders = basis.orders
    elif isinstance(warp, Warp) and isinstance(basis, TimeBasis):
        warp.adapt(fitted.tensor(thinned))
        basis.adapt(times.to(model.device))
    if fit.shape.moves_subjects:
        count = len(model.scores.nodes)
        model.scores.nodes.copy_(times.quantile((torch.arange(count).to(times) + 0.5) / count))
    start.initialise(warp, model.process, _sample(fit, fitted, pieces, group), orders)
    model.adopt_process()


def likelihood_of(
    fit: CohortFit, member: FoldModel, subjects: Ints, group: ProcessGroup
) -> LikelihoodFit:
    """The fit of the member's warps and Gaussian process to the records of `subjects`."""
    fitted, model, fit_warp = member.fitted, member.model, fit.settings.gaussian.warp
    panel, seed = fit.cohort.panel, fit.settings.seed
    if not isinstance(model.warp, PowerWarp):
        sample = _sample(fit, fitted, cut(panel, subjects, seed, MOST_PIECES), group)
        return ProcessFit(model.warp, model.process, sample, member.variances, fit_warp)
    pieces, thresholds = cut(panel, subjects, seed), fit.shape.moves_subjects
    joint, (share, extent) = thresholds and model.hazard.known, own_share(pieces, group)
    points = None if thresholds else _points(fit, pieces.values)
    costs = piece_costs(pieces)[share] + _EVENT_MICROSECONDS * joint
    stride = int(np.clip(len(pieces) // _ENOUGH_FOR_CURVATURE, 1, _LONGEST_STRIDE))
    count = min(stride * max(round(costs.sum() / _MINIBATCH_MICROSECONDS / stride), 1), len(share))
    batches = []
    for chosen in np.array_split(np.random.default_rng(seed).permutation(share), count):
        part = pieces.select(chosen := np.sort(chosen))
        if points is None:
            ends = np.stack(unbounded_ends(fitted.schema.domains, part.values, part.sides))
        else:
            ends = np.stack([points[pieces.visits_of(chosen)]] * 2)
        records = record_groups(fitted, part, ~np.isnan(part.values))
        kind = JointMinibatch if joint else Minibatch
        batches.append(batch := kind(model.process, fitted.context_of(part), records, ends))
        if isinstance(batch, JointMinibatch):
            batch.ends_of_records = _ends(fitted, part)
    coarse = any(batch.has_intervals for batch in batches)
    coarse = coarse if group.size == 1 else bool(group.total(fitted.tensor(np.array(int(coarse)))))
    error = model.error if thresholds else None
    likelihood = IntervalFit(
        model.warp, model.process, error, batches, extent, coarse, member.variances, fit_warp
    )
    likelihood.stride = stride
    return likelihood


def _sample(fit: CohortFit, fitted: Fitted, pieces: Panel, group: ProcessGroup) -> Sample:
    values = fitted.tensor(_points(fit, pieces.values))
    return likelihood_sample(fitted, pieces, values, ~np.isnan(pieces.values), group)


def _ends(fitted: Fitted, pieces: Panel) -> Ends:
    hazard, outcomes = fitted.model.hazard, fitted.tensor(cast(Floats, pieces.outcomes))
    nodes = node_context(fitted, pieces, np.arange(len(pieces)), pieces.labels)
    normals = fitted.tensor(paired_normals(hazard.baseline.numel(), _JOINT_DRAWS))
    return Ends(hazard, outcomes, nodes, fitted.tensor(pieces.owners), normals)


def _points(fit: CohortFit, cells: Floats) -> Floats:
    """The cells on the real line, each at one place in its interval."""
    domains, warp = fit.outline.schema.domains, fit.final.model.warp
    generator = np.random.default_rng(fit.settings.seed)
    uniform = 0.5 if fit.shape.moves_subjects else generator.random(cells.shape)
    return Dequantised(domains, warp).unbound(cells, uniform)[0]


def _first_look(fit: CohortFit, warp: PowerWarp, knots: torch.Tensor, pieces: Panel) -> Bending:
    pieces = pieces.select(np.arange(0, len(pieces), -(-len(pieces.times) // _LOOKED_AT_VISITS)))
    domains = fit.outline.schema.domains
    lower, upper = unbounded_ends(domains, pieces.values, pieces.sides)
    # A heap on a bound would pass for a reason to bend the scale. Levels have little else.
    heaped = np.isinf(upper - lower) & [not domain.graded for domain in domains]
    points = np.where(heaped, np.nan, _points(fit, pieces.values))
    times = torch.tensor(pieces.times)
    owners = torch.tensor(pieces.owners)
    values = fit.final.fitted.tensor(points)
    return first_look(warp, knots, times, owners, values, fit.settings.gaussian.warp)


def _thin(values: np.ndarray) -> np.ndarray:
    """Evenly spaced order statistics of `values`."""
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_FOR_QUANTILES))
    return np.sort(values)[places.round().astype(int)]


def _thin_columns(values: Floats) -> Floats:
    """`_thin` of each feature's measured `values` [N, p], padded with NaN."""
    thinned = np.full((min(len(values), _MOST_FOR_QUANTILES), values.shape[1]), np.nan)
    for target, column in zip(thinned.T, values.T, strict=True):
        kept = _thin(column[~np.isnan(column)])
        target[: len(kept)] = kept
    return thinned
