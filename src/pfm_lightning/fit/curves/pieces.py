"""Records in the short, padded form that the likelihood fits take."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.fit.curves.objective import Extent
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.model.process.record_groups import RecordGroup, RecordGroups
from pfm_lightning.tasks.batches import Batch, Cap, some_subjects
from pfm_lightning.tasks.fitted import Fitted

# Beside a flow of single visits the Gaussian parts matter little, and this many records do.
MOST_PIECES = 6000
# A subject's pieces are treated as independent, which more of them would overstate.
_MOST_PIECES_A_SUBJECT = 8
_RUN, _CELLS_A_PIECE = 4, 128
# Numbers in a group's covariances: about a CPU cache's worth.
_GROUP_NUMBERS = 250_000
# A group's own overhead, in numbers of padding that cost as much.
_GROUP_OVERHEAD = 25_000
# Enough for a start, a curvature or a check; and for a handful of shares.
SAMPLE, _FEW_RECORDS = Cap(30, 1200, values=60_000), Cap(300, 1000, values=50_000)


def sample_of(panel: Panel, subjects: Ints, cap: Cap = SAMPLE) -> Ints:
    """Some of the `subjects`, with enough of even the smallest class."""
    among = panel.select(subjects)
    ranks = pd.Series(among.labels).groupby(among.labels).cumcount().to_numpy()
    return subjects[np.union1d(some_subjects(among, cap), np.flatnonzero(ranks < cap.fewest))]


def cut(panel: Panel, subjects: Ints, seed: int, most: int | None = None) -> Panel:
    """`subjects` as records that are short enough for dense algebra; if asked, at `most` so many.

    A long record is dealt out in runs of neighbouring visits, so that every piece has both short
    and long lags. The pieces are then treated as independent.
    """
    panel = panel.select(subjects)
    # Emptied visits would only split a record. A subject without any other may still have an event.
    panel = panel.keep_visits(panel.measured | (panel.cell_counts == 0)[panel.owners])
    cells = max(panel.cell_counts.sum() / max(len(panel.times), 1), 1)
    longest = _RUN * int(np.clip(_CELLS_A_PIECE // cells // _RUN, 2, 8))
    pieces, owners = -(-panel.counts // longest), panel.owners
    piece = (np.arange(len(owners)) - panel.offsets[owners]) // _RUN % pieces[owners]
    piece += offsets_from(pieces)[owners]
    order, parents = np.argsort(piece, kind="stable"), np.arange(len(panel)).repeat(pieces)
    offsets = offsets_from(np.bincount(piece, minlength=len(parents)))
    whole = replace(panel.regrouped(parents, offsets, order), ids=np.arange(len(parents)))
    if whole.outcomes is not None:
        # Only the piece with a subject's last visit ends as the subject does.
        others = ~np.isin(np.arange(len(whole)), piece[panel.offsets[1:][panel.counts > 0] - 1])
        whole.outcomes[others] = 0
    luck = np.random.default_rng(seed).random(len(parents))
    kept = np.flatnonzero((luck < _MOST_PIECES_A_SUBJECT / pieces[parents]) & (whole.counts > 0))
    return whole.select(np.sort(kept[np.argsort(luck[kept])[:most]]))


def few_records(pieces: Panel) -> Panel:
    """Enough for a handful of shares."""
    return pieces.select(some_subjects(pieces, _FEW_RECORDS))


def own_share(pieces: Panel, group: ProcessGroup) -> tuple[Ints, Extent]:
    """This process's part of `pieces`. Too few are not shared out."""
    group = group if len(pieces) >= group.size else ProcessGroup()
    extent = Extent(group.total, len(pieces), int(pieces.cell_counts.sum()))
    return group.share(len(pieces)), extent


def record_groups(fitted: Fitted, pieces: Panel, seen: Mask) -> RecordGroups:
    """`pieces` with the cells `seen` [N, p], in groups that waste little on padding."""
    device = fitted.model.device
    sizes = np.bincount(pieces.owners, seen.sum(1), len(pieces)).clip(min=pieces.counts)
    order, scale = np.argsort(-sizes, kind="stable"), 1 if device.type == "cpu" else 100
    numbers, groups = sizes[order] ** 2, []
    while len(order):
        most = max(int(scale * _GROUP_NUMBERS / numbers[0]), 1)
        padding = (numbers[0] - numbers[:most]).cumsum()
        count = int(np.searchsorted(padding, scale * _GROUP_OVERHEAD))
        batch, order, numbers = Batch.of(pieces, order[:count]), order[count:], numbers[count:]
        groups.append(
            RecordGroup(batch.visits, batch.present[..., None] & seen[batch.visits], device)
        )
    return RecordGroups(groups)
