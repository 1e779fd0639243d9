"""Single cells that neither the model nor the subject's other cells can explain."""

import warnings

import numpy as np
import torch

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.slips import copied_cells
from pfm_lightning.errors import PanelWarning
from pfm_lightning.ingest.suspects import name_errors, name_repeats
from pfm_lightning.model.observation.thresholded import precisions_of, unbounded_ends
from pfm_lightning.tasks.batches import batches
from pfm_lightning.tasks.fitted import Fitted

# In standard deviations: the least residual of an error, and a distance from the mean that is one.
_LEAST_LIMIT, _IMPOSSIBLE = 6.5, 15
# Where residuals have heavy tails, an error must also be this many times the largest 1% of them.
_BEYOND_TAIL, _TAIL_SHARE, _TAIL_CELLS = 2.5, 0.01, 3
_MOST_A_RECORD, _PRIOR_CELLS = 8, 4


@torch.no_grad()
def _residuals(fitted: Fitted, panel: Panel) -> Floats:
    """[2, N, p] each cell's standardised distance from what the others predict, and from the mean.

    It is the least over the classes that a subject may have, and NaN for a cell that is no guide.
    """
    found, domains = np.full((2, *panel.values.shape), np.nan), fitted.schema.domains
    for label in range(fitted.classes):
        for batch in batches(
            panel, np.flatnonzero((panel.labels == label) | (panel.labels < 0)), 2
        ):
            records = batch.records(fitted, label)[0]
            mean, space = fitted.law.gaussian.before_flow(records.visits)
            centred = (records.values - mean)[:, :, 0]
            blur = torch.zeros_like(centred) if records.blur is None else records.blur
            weights, diagonal = precisions_of(space, fitted.tensor(records.seen))(centred, blur)
            variances = space.marginal().diagonal(dim1=2, dim2=3) + blur
            both = torch.stack([weights / diagonal.sqrt(), centred / variances.sqrt()]).abs()
            own = np.where(records.seen, np.nan_to_num(both.cpu().numpy(), nan=1e9), np.nan)
            visits = batch.visits[batch.present]
            found[:, visits] = np.fmin(found[:, visits], own[:, batch.present])
    ordinary = [domain.graded or domain.static for domain in domains]
    closed = np.isfinite(unbounded_ends(domains, panel.values, panel.sides)).all(0)
    return np.where(closed & ~np.array(ordinary), found, np.nan)


def _peeled(fitted: Fitted, panel: Panel, residuals: Floats, limits: Floats) -> tuple[Floats, Mask]:
    """Take out each record's worst cell in turn, since an error also puts its neighbours off.

    It returns each cell's last residual, and the cells that were taken out.
    """
    sizes, out = residuals[0].copy(), residuals[1] > _IMPOSSIBLE
    owners = panel.owners
    subjects, room = np.unique(owners[out.any(1)]), np.isfinite(sizes).sum(1)
    room = np.bincount(owners, room, len(panel)) / 3
    for turn in range(_MOST_A_RECORD + 1):
        if len(subjects):
            visits, rest = panel.visits_of(subjects), panel.blanked(out).select(subjects)
            sizes[visits] = np.where(out[visits], sizes[visits], _residuals(fitted, rest)[0])
        excess = np.where(out, 0, np.nan_to_num(sizes / limits))
        visits = np.flatnonzero((excess.max(1) > 1) & (turn < room[owners]))
        if turn == _MOST_A_RECORD or not len(visits):
            break
        visits = visits[np.argsort(-excess[visits].max(1), kind="stable")]
        subjects, worst = np.unique(owners[visits], return_index=True)
        out[visits[worst], excess[visits[worst]].argmax(1)] = True
    return sizes, out


def _errors(fitted: Fitted, panel: Panel, residuals: Floats, limits: Floats, usual: Floats) -> Mask:
    """An error stands alone in a calm record. A step, or a restless subject, is taken as real."""
    (sizes, out), owners = _peeled(fitted, panel, residuals, limits), panel.owners
    squares = np.where(out, np.nan, sizes / usual) ** 2
    total, count = (
        np.bincount(owners, np.nansum(x, 1), len(panel)) for x in (squares, squares >= 0)
    )
    restless = np.sqrt(np.maximum((_PRIOR_CELLS + total) / (_PRIOR_CELLS + count), 1))
    pairs = out[1:] & out[:-1] & (np.diff(owners) == 0)[:, None]
    accompanied = np.pad(pairs, ((1, 0), (0, 0))) | np.pad(pairs, ((0, 1), (0, 0)))
    lone = out & ~accompanied & (sizes > limits * restless[owners, None])
    return lone | (residuals[1] > _IMPOSSIBLE)


def training_errors(fitted: Fitted, panel: Panel) -> tuple[Mask, Floats]:
    """The errors [N, p] by a model that may still be rough, and its `error_limits`."""
    residuals = _residuals(fitted, panel)

    def usual(sizes: Floats) -> Floats:
        # A normal's absolute value is below 1.28 four times in five.
        return np.array([np.quantile(own, 0.8) / 1.28 + 1e-9 for own in _by_feature(sizes)])

    sizes = _peeled(fitted, panel, residuals, _LEAST_LIMIT * usual(residuals[0]))[0]
    tails = [
        own[-min(_TAIL_CELLS + int(_TAIL_SHARE * len(own)), len(own)) :][0]
        for own in _by_feature(sizes)
    ]
    limits = np.maximum(_LEAST_LIMIT * usual(sizes), _BEYOND_TAIL * np.array(tails))
    return _errors(fitted, panel, residuals, limits, usual(sizes)), np.maximum(limits, _LEAST_LIMIT)


def _by_feature(sizes: Floats) -> list[Floats]:
    return [np.sort(own[own >= 0]) if (own >= 0).any() else np.ones(1) for own in sizes.T]


def screens(fitted: Fitted) -> bool:
    """Whether the model was fitted to look for errors."""
    return not fitted.of_format_1 and bool(fitted.model.error_limits.isfinite().all())


def find_errors(fitted: Fitted, panel: Panel) -> tuple[Mask, Mask]:
    """[N, p] the cells that look like errors, and those of rows that are copies."""
    if not screens(fitted):
        return np.zeros(panel.values.shape, dtype=bool), np.zeros(panel.values.shape, dtype=bool)
    copies, limits = copied_cells(panel), fitted.model.error_limits.cpu().numpy()
    rest = panel.blanked(copies)
    return _errors(fitted, rest, _residuals(fitted, rest), limits, np.ones_like(limits)), copies


def named_errors(fitted: Fitted, panel: Panel) -> Mask:
    """[N, p] the cells that nothing is to be inferred from, after a warning that names them."""
    errors, copies = find_errors(fitted, panel)
    repeats = name_repeats(panel, True) if copies.any() else []
    for message in [*name_errors(fitted.schema, panel, errors, True), *repeats]:
        warnings.warn(message, PanelWarning, stacklevel=4)
    return errors | copies


def screened(fitted: Fitted, panel: Panel) -> Panel:
    """`panel` without its `named_errors`."""
    return panel.blanked(named_errors(fitted, panel))
