"""A subject's values at other times, and in its empty cells, given what was measured."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.detection import imposed
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.model.laws.interface import Purpose, Records
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.assumptions import Assumption, Leavers
from pfm_lightning.tasks.batches import Batch, batches
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.forecasting import LEAST_DRAWS, forecaster_of, reshaped
from pfm_lightning.tasks.imputation import parameter_changes, parameter_moves, tilts_and_moves
from pfm_lightning.tasks.randomness import SubjectRandomness
from pfm_lightning.tasks.survival import CANDIDATES, survival_moves, survivors
from pfm_lightning.tasks.synthesis import draw_classes

_FEW_CELLS, _LESS_MEMORY = 100, 4
_DECODED_AT_ONCE = 200_000


def merge(visits: Panel, targets: Panel, reuse_visits: bool) -> tuple[Panel, Ints]:
    """One record a subject with both visits and targets, and each target's position in it.

    With `reuse_visits`, the k-th target at a time is the k-th visit at that time, if there is one.
    """

    def repeat_number(panel: Panel) -> Ints:
        first = (np.diff(panel.owners, prepend=-1) != 0) | (np.diff(panel.times, prepend=0) != 0)
        steps = np.arange(len(first))
        return steps - np.maximum.accumulate(np.where(first, steps, 0))

    owners = np.concatenate([visits.owners, targets.owners])
    times = np.concatenate([visits.times, targets.times])
    apart = 0 if reuse_visits else len(owners)
    repeats = np.concatenate([repeat_number(visits), repeat_number(targets) + apart])
    order = np.lexsort((repeats, times, owners))
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (owners, times, repeats)], axis=0)
    positions = np.empty_like(order)
    positions[order] = np.cumsum(new) - 1
    kept = order[new]
    values = np.concatenate([visits.values, np.full(targets.values.shape, np.nan)])[kept]
    offsets = offsets_from(np.bincount(owners[kept], minlength=len(visits)))
    censoring = np.concatenate([visits.sides, np.zeros_like(targets.sides)])[kept]
    merged = replace(visits, offsets=offsets, times=times[kept], stamps=times[kept])
    plan = _joined_plan(visits, targets, kept)
    merged = replace(merged, values=values, censoring=censoring, rows=None, varying=plan)
    return merged, positions[len(visits.times) :]


def with_nodes(fitted: Fitted, panel: Panel) -> tuple[Panel, Ints]:
    """`panel` with further visits at the nodes of the hazards, and their positions."""
    grid = panel.all_at(fitted.subject_model.hazard.nodes.cpu().numpy())
    return merge(panel, grid, reuse_visits=False)


def _joined_plan(visits: Panel, targets: Panel, kept: Ints) -> Floats | None:
    """The time-varying covariates at the `kept` of both. A target that has none takes the last."""
    known = [panel.varying for panel in (visits, targets) if panel.varying is not None]
    if not known:
        return None
    parts = (
        np.full((len(panel.times), known[0].shape[1]), np.nan)
        if panel.varying is None
        else panel.varying
        for panel in (visits, targets)
    )
    owners = np.concatenate([visits.owners, targets.owners])[kept]
    plan = pd.DataFrame(np.vstack(list(parts))[kept]).groupby(owners).ffill()
    # Before the first visit, things are taken to be as they were at it.
    early = plan.groupby(owners).bfill().to_numpy()
    return np.where((kept < len(visits.times))[:, None], plan.to_numpy(), early)


def _followed(visits: Panel, merged: Panel) -> Floats:
    """[n, 2] between which times each subject is known to have been free of events."""
    span, seen = np.zeros((len(visits), 2)), visits.keep_visits(visits.measured)
    span[merged.counts > 0] = merged.times[merged.offsets[:-1][merged.counts > 0], None]
    some = seen.counts > 0
    span[some] = seen.times[np.column_stack([seen.offsets[:-1], seen.offsets[1:] - 1])[some]]
    return span


def drawn_records(batch: Batch, label: int, draws: int, random: SubjectRandomness) -> Records:
    """The records with a random place in each interval for every draw; S is 1 if there is none."""
    uniform: Floats | float = 0.5
    if random.fitted.observation.sampled(batch.values).any():
        uniform = random.uniform(Purpose.CELL, draws, batch.values.shape[2])
    return replace(batch, settled=True).records(random.fitted, label, uniform)[0]


@torch.no_grad()
def complete(
    fitted: Fitted,
    visits: Panel,
    targets: Panel,
    draws: int,
    noise: bool,
    seed: int,
    reuse_visits: bool = True,
    assumption: Assumption | None = None,
) -> Floats:
    """[M, draws, p] values at the M visits of `targets`, which has the subjects of `visits`.

    With `reuse_visits` a target at a visit's own time is that visit, and keeps its measured cells.
    Otherwise it is a further measurement at that time.
    """
    merged, positions = merge(visits, targets, reuse_visits)
    reshapes = noise and forecaster_of(fitted) is not None
    count = max(draws, LEAST_DRAWS * reshapes)

    def drawn(known: Panel, whole: Panel) -> Floats:
        found, classes = latent_draws(fitted, known, whole, positions, count, noise, seed)
        if not reshapes:
            return found
        likeliest = np.array([np.bincount(own).argmax() for own in classes])
        return reshaped(fitted, whole, positions, found, likeliest, seed)

    latent = drawn(visits, merged)
    if assumption is not None:
        kind, leavers = assumption.kind, Leavers(fitted, merged, positions, assumption.reference)
        if kind == "copy_reference":
            copied = drawn(
                assumption.reference.assigned(fitted.schema, visits), leavers.in_reference
            )
            latent[leavers.changed] = copied[leavers.changed]
        elif changes := parameter_changes(fitted, count, seed):
            latent = leavers.following(kind, latent, leavers.mean_curves(changes))
    result = np.empty((len(latent), draws, latent.shape[2]))
    for rows in np.array_split(np.arange(len(result)), result.size // _DECODED_AT_ONCE + 1):
        result[rows] = fitted.observation.decode(fitted.tensor(latent[rows, :draws]), noise)
    result = imposed(fitted.schema.domains, merged, positions, result)
    known = merged.exact[positions, None]
    return np.where(np.isnan(known), result, known) if noise else result


@torch.no_grad()
def latent_draws(
    fitted: Fitted,
    visits: Panel,
    merged: Panel,
    positions: Ints,
    draws: int,
    noise: bool,
    seed: int,
) -> tuple[Floats, Ints]:
    """[M, draws, p] the law's own at the `positions` of `merged`, and the classes [n, draws]."""
    # Under a flow, curves are weighed by their hazards, and so are needed at the hazards' nodes.
    weighed = bool(fitted.schema.kinds) and fitted.model.uses_flow
    whole, nodes = with_nodes(fitted, merged) if weighed else (merged, np.zeros(0, np.int64))
    row_of, at_node = np.full(len(whole.times), -1), np.isin(np.arange(len(whole.times)), nodes)
    row_of[np.flatnonzero(~at_node)[positions]] = np.arange(len(positions))
    owners = merged.owners[positions]
    asked, probabilities = np.unique(owners), np.zeros((len(visits), fitted.classes))
    probabilities[asked] = class_probabilities(fitted, visits.select(asked))
    classes = draw_classes(visits, probabilities, draws, seed)
    changes, followed = parameter_changes(fitted, draws, seed), _followed(visits, merged)
    result = np.empty((len(positions), draws, visits.values.shape[1]))

    # Earlier formats go on giving the draws that they gave.
    direct = isinstance(fitted.model, SubjectModel) and fitted.model.architecture.version > 2
    few = (np.bincount(owners)[asked] * result.shape[2] <= _FEW_CELLS) & direct & (not weighed)

    def draw(labelled: tuple[int, bool, Batch]) -> tuple[int, Ints, Floats]:
        label, has_few, batch = labelled
        wanted = batch.present & (row_of[batch.visits] >= 0)
        random = SubjectRandomness(fitted, batch, (seed, label))
        records = replace(drawn_records(batch, label, draws, random), few=has_few)
        moves: torch.Tensor | float = 0.0
        if changes is not None and fitted.subject_model.mixture.known and not weighed:
            tilt, moves = tilts_and_moves(fitted, records, wanted, changes, noise)
            records = replace(records, tilt=tilt)
        elif changes is not None:
            moves = parameter_moves(fitted, records, wanted, changes, noise)
        if weighed:
            places = wanted, batch.present & at_node[batch.visits]
            drawn = survivors(fitted, batch, records, places, followed, draws, noise, random)
        else:
            drawn = fitted.law.draw_given(records, wanted, draws, noise, random)
        drawn = drawn + moves
        if fitted.schema.kinds and not weighed:
            moves = survival_moves(fitted, batch, records, wanted, followed)
            # A cell that was measured has nothing left to move.
            drawn = drawn + moves * fitted.tensor(~(records.seen[wanted] & noise))[:, None]
        if noise:
            cells = records.visits, batch.values, batch.sides
            drawn = fitted.observation.beyond_limits(*cells, wanted, drawn)
        return label, row_of[batch.visits[wanted]], drawn.cpu().numpy()

    work = (
        (label, has_few, batch)
        for label in range(fitted.classes)
        for has_few in (True, False)
        for batch in batches(
            whole,
            asked[(classes[asked] == label).any(1) & (few == has_few)],
            draws // _LESS_MEMORY if has_few else max(draws, CANDIDATES * weighed),
        )
    )
    for label, rows, cells in each_of(work, draw, "Predictions", fitted.model.device):
        result[rows] = np.where((classes[owners[rows]] == label)[..., None], cells, result[rows])
    return result, classes


def band_edges(draws: Floats, level: float) -> Floats:
    """[3, M, p] lower edge, median and upper edge of `draws` [M, S, p].

    Weibull's plotting positions make the band cover a further draw with probability `level`.
    NumPy's default would give 89% for a 90% band from 200 draws.
    """
    return np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1, method="weibull")
