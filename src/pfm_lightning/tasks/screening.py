"""Single cells that neither the model nor the subject's other cells can explain."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.extremes import far_cells, real_extremes, settled_cells
from pfm_lightning.data.panel import Panel
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, Cap, batches, some_subjects
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior

# In standard deviations: the least residual of an error, and a distance from the mean that is one.
_LEAST_LIMIT, _IMPOSSIBLE, _BOUND_FACTOR = 6.5, 15, 2
# Where residuals have heavy tails, an error must also be this many times the largest 1% of them.
_BEYOND_TAIL, _TAIL_SHARE, _TAIL_CELLS = 2.5, 0.01, 3
_MOST_A_RECORD, _PRIOR_CELLS = 8, 4
# The subjects that set the limits.
_FOR_LIMITS = Cap(600, np.inf, values=500_000)


class _Residuals:
    """A batch's cells under one class. One can be taken out without solving the records again."""

    def __init__(self, posterior: Posterior) -> None:
        records, (centred, space, self._solver) = posterior.records, posterior.gaussian
        variances = space.variances() + (0 if records.site_var is None else records.site_var)
        self.seen, self.from_mean = records.seen, (centred[..., 0] / variances.sqrt()).abs()
        self._weights = self._solver.weights(centred)[..., 0]
        self._diagonal = self._solver.diagonal()
        self._removed: list[Tensor] = []

    @property
    def from_others(self) -> Tensor:
        """[n, J, p] each cell's standardised distance from what the remaining ones predict."""
        return (self._weights / self._diagonal.sqrt()).abs()

    def remove(self, cells: Tensor) -> None:
        """`cells` [n, J, p] is 1 in at most one cell of each record, and else 0."""

        def there(values: Tensor) -> Tensor:
            return (values * cells).sum((1, 2), keepdim=True)

        column = self._solver.weights(cells[..., None])[..., 0]
        for earlier in self._removed:
            column = column - earlier * there(earlier)
        pivot = there(column).clamp(min=1e-300).sqrt()
        self._removed.append(column := column / pivot)
        self._weights = self._weights - column * (there(self._weights) / pivot)
        self._diagonal = self._diagonal - column**2


def _guides(fitted: Fitted, panel: Panel) -> Mask:
    """[N, p] the cells that can be judged: measured, and neither a level nor censored."""
    plain = [not (domain.graded or domain.static) for domain in fitted.schema.domains]
    return ~np.isnan(panel.values) & (panel.sides == 0) & np.array(plain)


def _on_a_bound(fitted: Fitted, panel: Panel) -> Mask:
    found = ~np.isnan(panel.values)
    for a, domain in enumerate(fitted.schema.domains):
        seen = np.flatnonzero(found[:, a])
        ends = domain.unbounded_ends(panel.values[seen, a], panel.sides[seen, a])
        found[seen, a] = np.isinf(ends).any(0)
    return found


@torch.no_grad()
def _distances(fitted: Fitted, panel: Panel, limits: Floats) -> tuple[Floats, Mask]:
    """Take out each record's worst cell in turn, since an error also puts its neighbours off.

    It returns [2, N, p] each cell's last distance from what the others predict, and that from the
    mean; and the cells that were taken out. A distance is the least over a subject's possible
    classes, and NaN for a cell that is no guide.
    """
    found, guides = np.full((2, *panel.values.shape), np.nan), _guides(fitted, panel)
    taken = np.zeros_like(guides)

    def peel(labelled: tuple[int, Batch]) -> None:
        label, batch = labelled
        labels = range(fitted.classes) if label < 0 else [label]
        classes = [_Residuals(Posterior(fitted, batch, each)) for each in labels]
        judged = guides[batch.visits] & classes[0].seen

        def least(distances: list[Tensor]) -> Floats:
            nearest = torch.stack(distances).nan_to_num(1e9).amin(0).cpu().numpy()
            return np.where(judged, nearest, np.nan)

        sizes, out = least([each.from_others for each in classes]), np.zeros_like(judged)
        for turn in range(_MOST_A_RECORD):
            excess = np.where(out, 0, np.nan_to_num(sizes / limits)).reshape(len(out), -1)
            chosen = (excess.max(1) > 1) & (3 * turn < judged.sum((1, 2)))
            if not chosen.any():
                break
            worst = chosen[:, None] & (np.arange(excess.shape[1]) == excess.argmax(1)[:, None])
            out |= worst.reshape(out.shape)
            for residuals in classes:
                residuals.remove(fitted.tensor(worst.reshape(out.shape).astype(np.float64)))
            sizes = np.where(out, sizes, least([each.from_others for each in classes]))
        both = np.stack([sizes, least([each.from_mean for each in classes])])
        found[:, batch.visits[batch.present]] = both[:, batch.present]
        taken[batch.visits[batch.present]] = out[batch.present]

    work = (
        (int(label), batch)
        for label in np.unique(panel.labels)
        for batch in batches(panel, np.flatnonzero(panel.labels == label), 2)
    )
    list(each_of(work, peel, "Looking for errors", fitted.model.device))
    # A value on a bound stands no further out than the nearest other value, however wrong it is.
    # In a run of them each hides the others, so the plainest case speaks for the record.
    bound, plainest = _on_a_bound(fitted, panel), np.zeros((len(panel), guides.shape[1]))
    np.fmax.at(plainest, panel.owners, np.where(bound, found[1], 0))
    found[1] = np.where(bound & guides, _BOUND_FACTOR * plainest[panel.owners], found[1])
    return found, taken


def _peeled(fitted: Fitted, panel: Panel, limits: Floats) -> tuple[Floats, Mask, Mask]:
    """The first of `_distances`, the cells taken out, and those of them that are impossible."""
    (sizes, from_mean), out = _distances(fitted, panel, limits)
    impossible = from_mean > _IMPOSSIBLE
    # So extreme a value would mislead the intervals of its record, and any number of them may go.
    if len(subjects := np.unique(panel.owners[impossible.any(1)])):
        visits = panel.visits_of(subjects)
        gone = impossible[visits]
        rest, taken = _distances(fitted, panel.select(subjects).blanked(gone), limits)
        sizes[visits], out[visits] = np.where(gone, sizes[visits], rest[0]), taken | gone
    return sizes, out, impossible


def _errors(fitted: Fitted, panel: Panel, limits: Floats, usual: Floats) -> tuple[Mask, Floats]:
    """An error stands alone in a calm record. A step, or a restless subject, is taken as real.

    With the errors come all cells' distances from what the others predict.
    """
    (sizes, out, impossible), owners = _peeled(fitted, panel, limits), panel.owners
    squares = np.where(out, np.nan, sizes / usual) ** 2
    total, count = (
        np.bincount(owners, np.nansum(x, 1), len(panel)) for x in (squares, squares >= 0)
    )
    restless = np.sqrt(np.maximum((_PRIOR_CELLS + total) / (_PRIOR_CELLS + count), 1))
    pairs = out[1:] & out[:-1] & (np.diff(owners) == 0)[:, None]
    accompanied = np.pad(pairs, ((1, 0), (0, 0))) | np.pad(pairs, ((0, 1), (0, 0)))
    lone = out & ~accompanied & (sizes > limits * restless[owners, None])
    return lone | impossible, sizes


def find_extremes(fitted: Fitted, panel: Panel) -> tuple[Mask, Mask]:
    """[N, p] the isolated extremes, and the cells that lie as far out but are too orderly for
    that. The model may still be rough."""
    some = some_subjects(panel, _FOR_LIMITS)
    (sizes, from_mean), _ = _distances(fitted, panel.select(some), np.array(np.inf))
    visits, inside = panel.visits_of(some), ~_on_a_bound(fitted, panel.select(some))
    least = _LEAST_LIMIT * _usual(sizes, inside)
    doubtful = np.ones(len(panel), dtype=bool)
    doubtful[some] = False
    doubtful[panel.owners[visits][((sizes > least) | (from_mean > _IMPOSSIBLE)).any(1)]] = True
    sizes[doubtful[panel.owners[visits]]] = _peeled(
        fitted, panel.select(some[doubtful[some]]), least
    )[0]
    tails = [
        ordered[-_TAIL_CELLS - int(_TAIL_SHARE * len(ordered)) :][0]
        for ordered in _by_feature(sizes)
    ]
    usual = _usual(sizes, inside)
    limits = np.maximum(_LEAST_LIMIT * usual, _BEYOND_TAIL * np.array(tails))
    errors, suspects = np.zeros(panel.values.shape, dtype=bool), np.flatnonzero(doubtful)
    visits, distances = panel.visits_of(suspects), np.zeros(errors.shape)
    errors[visits], distances[visits] = _errors(fitted, panel.select(suspects), limits, usual)
    real = real_extremes(panel, errors, distances)
    return errors & ~real, real


def isolated_cells(fitted: Fitted, panel: Panel) -> Mask:
    """[N, p] what the fit listed, found again in its table, since no model stores that."""
    if not (features := fitted.record.get("isolated_extremes", {}).get("features")):
        return np.zeros(panel.values.shape, dtype=bool)
    doubtful = ~settled_cells(fitted.schema.domains, panel)
    far, values = far_cells(panel) & doubtful, panel.exact
    far &= ~real_extremes(panel, far, values - np.nanmedian(values, axis=0))
    found = far | find_extremes(fitted, panel.blanked(far))[0]
    return found & doubtful & np.isin(fitted.schema.features, features)


def _usual(sizes: Floats, cells: Mask) -> Floats:
    # A normal's absolute value is below 1.28 four times in five.
    chosen = _by_feature(np.where(cells, sizes, np.nan))
    return np.array([np.quantile(column, 0.8) / 1.28 + 1e-9 for column in chosen])


def _by_feature(sizes: Floats) -> list[Floats]:
    return [np.sort(row[row >= 0]) if (row >= 0).any() else np.ones(1) for row in sizes.T]
