"""A panel's visits as the tensors that the stages train on."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel, offsets_from, similar_lengths
from pfm_lightning.model.panel_model import Frame
from pfm_lightning.model.process.dense import Records
from pfm_lightning.model.process.likelihood_fit import Sample
from pfm_lightning.tasks.batches import Batch, batches, by_class
from pfm_lightning.tasks.completion import versions
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.records import ClassRecords
from pfm_lightning.training.team import Team

# The Gaussian parts have a few thousand parameters at most, which this many records settle.
MOST_PIECES = 6000
_MOST_PIECES_A_SUBJECT = 8
_RUN = 4
# Numbers in a group's covariances: about a CPU cache's worth.
_GROUP_NUMBERS = 250_000


@torch.no_grad()
def map_visits(
    fitted: Fitted,
    panel: Panel,
    transform: Callable[[Frame, Tensor], Tensor],
    shape: tuple[int, int],
    seed: int,
    team: Team,
) -> Tensor:
    """[N, *shape] `transform` of `shape[0]` warped versions of each visit, from all shares."""
    result = torch.zeros(len(panel.times), *shape, dtype=torch.float64, device=fitted.model.device)
    share = team.share(len(panel))
    for label, members in by_class(panel.labels[share], fitted.model.architecture.classes):
        for batch in batches(panel, share[members], shape[0]):
            records = ClassRecords(fitted, batch, label)
            frame, positions = records.frame(batch.present)
            warped = versions(records, shape[0], seed, fill=True).flatten(0, 1)[positions]
            result[fitted.tensor(batch.visits[batch.present])] = transform(frame, warped)
    return team.total(result)


def pull_back(fitted: Fitted, panel: Panel, seed: int, team: Team) -> Tensor:
    """[N, p] latent values of all visits."""
    shape = (1, panel.values.shape[1])
    return map_visits(fitted, panel, lambda f, x: f.pull_back(x)[0], shape, seed, team)[:, 0]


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
    whole = Panel(
        ids=np.arange(len(parents)),
        offsets=offsets_from(np.bincount(piece, minlength=len(parents))),
        times=panel.times[order],
        stamps=panel.stamps[order],
        values=panel.values[order],
        covariates=panel.covariates[parents],
        labels=panel.labels[parents],
    )
    luck = np.random.default_rng(seed).random(len(parents))
    kept = np.flatnonzero((luck < _MOST_PIECES_A_SUBJECT / pieces[parents]) & (whole.counts > 0))
    return whole.select(np.sort(kept[np.argsort(luck[kept])[:MOST_PIECES]]))


def likelihood_sample(fitted: Fitted, pieces: Panel, values: Tensor, team: Team) -> Sample:
    """This process's share of `pieces`, whose visits have `values` [N, p]."""
    team = team if len(pieces) >= team.size else Team()
    share = team.share(len(pieces))
    part, values = pieces.select(share), values[fitted.tensor(pieces.visits_of(share))]
    counts, features, groups = part.counts, values.shape[1], []
    # Padding costs the cube of a record's size, so only small records are padded.
    exact = np.where(counts * features > 32, counts, 0)
    for count in np.unique(exact):
        members = np.flatnonzero(exact == count)
        size = max(_GROUP_NUMBERS // (max(count * features, 16) * features), 1)
        for group in similar_lengths(counts[members], size if values.is_cpu else 100 * size):
            batch = Batch.of(part, members[group])
            visits = fitted.tensor(batch.visits)
            seen = fitted.tensor(batch.present[..., None]) & ~values[visits].isnan()
            groups.append(Records(visits, seen))
    context = fitted.context(part.times, part.covariates[part.owners], part.labels[part.owners])
    return Sample(context, values, groups, team.total, len(pieces))
