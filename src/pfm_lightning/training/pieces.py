"""Records in the short, padded form that the likelihood fits take."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel, offsets_from, similar_lengths
from pfm_lightning.model.process.dense import RecordGroup
from pfm_lightning.model.process.likelihood_fit import Sample
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.ranks import ProcessGroup

# The Gaussian parts have a few thousand parameters at most, which this many records settle.
MOST_PIECES = 6000
_MOST_PIECES_A_SUBJECT = 8
_RUN = 4
# Numbers in a group's covariances: about a CPU cache's worth.
_GROUP_NUMBERS = 250_000
# Numbers in all covariances together, and records, for the fit of a handful of shares.
_FEW_NUMBERS, _FEW_RECORDS = 2_000_000, 1000


def cut(panel: Panel, subjects: Ints, seed: int) -> Panel:
    """`subjects` as at most MOST_PIECES records, short enough for dense algebra.

    A long record is dealt out in runs of neighbouring visits, so that every piece has both short
    and long lags. The pieces are then treated as independent.
    """
    panel = panel.select(subjects)
    longest = _RUN * int(np.clip(128 // panel.values.shape[1] // _RUN, 2, 8))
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
    return whole.select(np.sort(kept[np.argsort(luck[kept])[:MOST_PIECES]]))


def few(pieces: Panel) -> Panel:
    """As many of the `pieces` as a handful of parameters need."""
    numbers = np.square(pieces.counts * pieces.values.shape[1]).sum()
    stride = int(max(numbers / _FEW_NUMBERS, len(pieces) / _FEW_RECORDS)) + 1
    return pieces.select(np.arange(0, len(pieces), stride))


def own_share(pieces: Panel, group: ProcessGroup) -> tuple[ProcessGroup, Ints]:
    """The processes that share `pieces` out, and this one's part."""
    group = group if len(pieces) >= group.size else ProcessGroup()
    return group, group.share(len(pieces))


def likelihood_sample(fitted: Fitted, pieces: Panel, values: Tensor, group: ProcessGroup) -> Sample:
    """This process's share of `pieces`, whose visits have `values` [N, p]."""
    group, share = own_share(pieces, group)
    part, values = pieces.select(share), values[fitted.tensor(pieces.visits_of(share))]
    counts, features, groups = part.counts, values.shape[1], []
    # Padding costs the cube of a record's size, so only small records are padded.
    exact = np.where(counts * features > 32, counts, 0)
    for count in np.unique(exact):
        members = np.flatnonzero(exact == count)
        size = max(_GROUP_NUMBERS // (max(count * features, 16) * features), 1)
        for alike in similar_lengths(counts[members], size if values.is_cpu else 100 * size):
            batch = Batch.of(part, members[alike])
            visits = fitted.tensor(batch.visits)
            seen = fitted.tensor(batch.present[..., None]) & ~values[visits].isnan()
            groups.append(RecordGroup(visits, seen))
    return Sample(fitted.context_of(part), values, groups, group.total, len(pieces))
