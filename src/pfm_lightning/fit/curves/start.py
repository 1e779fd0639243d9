"""Where a model starts: its knots, time basis and class codes, and a rough Gaussian process."""

import numpy as np
import torch

from pfm_lightning.arrays import Floats
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.weights import class_shares
from pfm_lightning.fit.curves.first_look import first_look
from pfm_lightning.fit.curves.pieces import MOST_PIECES, cut, sample_of
from pfm_lightning.fit.curves.screening import screen
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.model.observation.thresholded import unbounded_ends
from pfm_lightning.model.process.algebra import signed
from pfm_lightning.model.process.bending import place_knots
from pfm_lightning.model.process.context import class_contrasts
from pfm_lightning.model.process.natural_basis import NaturalBasis

_MOST_FOR_QUANTILES = 20_000
_LOOKED_AT_VISITS = 4000
_VALUES_A_LOADING, _FEWEST_ORDERS = 3, 3
_OF_ESTIMATES = ("parameter_error.", "correction.", "further_corrections.")


@torch.no_grad()
def start(work: Work, screens: bool = False) -> Report:
    """If it `screens`, errors are sought before any round begins to make room for them."""
    fit, model, panel = work.fit, work.fitted.model, work.fit.cohort.panel
    subjects = sample_of(fit.source.panel, work.subjects)
    model.forget_process()
    work.member.variances.clear()
    model.frequencies.copy_(work.fitted.tensor(class_shares(panel)))
    model.contrasts.copy_(class_contrasts(model.frequencies))
    pieces = cut(panel, subjects, 0, MOST_PIECES)
    _initialise(work, pieces, fit.recipe.lay_out(work, pieces))
    model.adopt_process()
    if screens and screen(work, np.unique(subjects)):
        return start(work)
    return Report(len(subjects))


def lay_out_curves(work: Work, pieces: Panel, points: Floats) -> int:
    """Place the natural splines and the power warp, whose knots follow the `points` [N, p]."""
    fit, fitted = work.fit, work.fitted
    warp, basis, panel = fitted.model.warp, fitted.model.process.kernel.basis, fit.cohort.panel
    assert isinstance(warp, PowerWarp) and isinstance(basis, NaturalBasis)
    # Early visits whose values are all given would add curves that nothing holds.
    earliest = panel.times[panel.times < panel.times[panel.measured].min()].max(initial=0)
    domains, times = fitted.schema.domains, torch.tensor(thin(panel.times.clip(earliest)))
    warp.place_knots(fitted.tensor(points))
    knots = zip(domains, warp.knots.cpu().numpy(), strict=True)
    warp.set_tilts(fitted.tensor(np.array([d.log_slope_back(row) for d, row in knots])))
    pieces = pieces.select(np.arange(0, len(pieces), -(-len(pieces.times) // _LOOKED_AT_VISITS)))
    lower, upper = unbounded_ends(domains, pieces.values, pieces.sides)
    # A point mass on a bound would pass for a reason to bend the scale. Levels have little else.
    on_bound = np.isinf(upper - lower) & [not domain.graded for domain in domains]
    values = fitted.tensor(np.where(on_bound, np.nan, fit.recipe.points(fit, pieces.values)))
    seen = torch.tensor(pieces.times), torch.tensor(pieces.owners), values
    basis.adapt(times, first_look(warp, place_knots(times), *seen, fit.settings.gaussian.warp))
    lags = np.diff(panel.times)[np.diff(panel.owners) == 0]
    basis.resolution.fill_(np.quantile(lags[lags > 0], 0.25) if lags.any() else 0)
    # With more loadings than the values can hold, they pass through those and the noise vanishes.
    kernel = fitted.model.process.kernel
    rank, _, features = kernel.loadings.shape
    affordable = int(panel.cell_counts.sum()) // (_VALUES_A_LOADING * rank * features)
    kernel.keep_orders(max(affordable, _FEWEST_ORDERS, -(-rank // features)))
    return basis.orders


def _initialise(work: Work, pieces: Panel, orders: int) -> None:
    """A mean of the first `orders`, and loadings from the principal axes of what it leaves."""
    fitted, process = work.fitted, work.fitted.model.process
    values, kernel = fitted.tensor(work.fit.recipe.points(work.fit, pieces.values)), process.kernel
    seen, basis = ~values.isnan(), kernel.basis(fitted.tensor(pieces.times))[:, :orders]
    warped = fitted.model.warp(values.nan_to_num())[0] * seen
    gram = torch.einsum("nm,na,nk->amk", basis, seen.to(basis.dtype), basis)
    process.trend[0, :orders] = torch.linalg.solve(
        gram + torch.eye(orders).to(basis), warped.T @ basis
    ).T
    residuals = (warped - basis @ process.trend[0, :orders]) * seen
    counts = seen.sum(0).to(basis.dtype).clamp(min=1).sqrt()
    variances, axes = torch.linalg.eigh(residuals.T @ residuals / counts / counts[:, None])
    principal = (signed(axes) * variances.clamp(min=1e-4).sqrt()).T.flip(0)
    for column in range(len(kernel.loadings)):
        # Zero is a saddle, so surplus factors start as small slopes, parabolas and so on.
        order, axis = divmod(column, len(principal))
        kernel.loadings[column, order] = 0.8 * 0.15**order * principal[axis]
    within, columns = _within_subjects(pieces, residuals), kernel.columns()
    shares = principal.new_tensor(kernel.basis.term_shares).clamp(max=1).sqrt()
    directions = signed(axes).T.flip(0)[: columns.shape[1]]
    columns += 0.2 * within.sqrt() * directions * shares[:, None, None]
    # The noise starts at about a quarter of that, since the curves move too.
    kernel.log_variances.add_(within.log() + 1)


def _within_subjects(pieces: Panel, residuals: torch.Tensor) -> torch.Tensor:
    """[p] half the mean square of the steps from one value of a subject to its next."""
    found = []
    for values, seen in zip(residuals.cpu().numpy().T, ~np.isnan(pieces.values.T), strict=True):
        steps = np.diff(values[seen])[np.diff(pieces.owners[seen]) == 0]
        found.append((steps @ steps + 1) / (2 * len(steps) + 2))
    return residuals.new_tensor(found)


def from_final(work: Work) -> Report:
    """Start at the final model. Its standard errors would only fill the checkpoints."""
    final, member = work.fit.final, work.member
    state = {k: v for k, v in final.model.state_dict().items() if not k.startswith(_OF_ESTIMATES)}
    current = member.model.state_dict().items()
    member.model.load_state_dict(state | {k: v for k, v in current if k.startswith(_OF_ESTIMATES)})
    member.variances = dict(final.variances)
    return Report(0)


def thin(values: np.ndarray) -> np.ndarray:
    """Evenly spaced order statistics of `values`."""
    places = np.linspace(0, len(values) - 1, min(len(values), _MOST_FOR_QUANTILES))
    return np.sort(values)[places.round().astype(int)]


def thin_columns(values: Floats) -> Floats:
    """`thin` of each feature's measured `values` [N, p], padded with NaN."""
    thinned = np.full((min(len(values), _MOST_FOR_QUANTILES), values.shape[1]), np.nan)
    for target, column in zip(thinned.T, values.T, strict=True):
        kept = thin(column[~np.isnan(column)])
        target[: len(kept)] = kept
    return thinned
