"""Every visit of a panel as the networks see it."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from pfm_lightning.console import tracked
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.paper.model.visit_map import VisitMap
from pfm_lightning.paper.model.visit_model import VisitModel
from pfm_lightning.tasks.batches import batches, by_class
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior
from pfm_lightning.tasks.randomness import SubjectRandomness


@torch.no_grad()
def map_visits(
    fitted: Fitted,
    panel: Panel,
    transform: Callable[[VisitMap, Tensor], Tensor],
    shape: tuple[int, int],
    seed: int,
    group: ProcessGroup,
) -> Tensor:
    """[N, *shape] `transform` of `shape[0]` warped versions of each visit, from all shares."""
    model, share = cast(VisitModel, fitted.model), group.share(len(panel))
    result = torch.zeros(len(panel.times), *shape, dtype=torch.float64, device=model.device)
    for label, members in by_class(panel.labels[share], model.architecture.classes):
        for batch in tracked(batches(panel, share[members], shape[0]), "Visits"):
            random = SubjectRandomness(fitted, batch, (seed, label))
            records = Posterior(fitted, batch, label).drawn_records(shape[0], random)
            records = GaussianLaw(model).fill(records, shape[0], random)
            positions = records.visits.positions(batch.present)
            visit_map = VisitMap(model, records.visits.context.take(positions), label)
            warped = records.values.flatten(0, 1)[positions]
            result[fitted.tensor(batch.visits[batch.present])] = transform(visit_map, warped)
    return group.total(result)


def pull_back(fitted: Fitted, panel: Panel, seed: int, group: ProcessGroup) -> Tensor:
    """[N, p] latent values of all visits."""
    shape = (1, panel.values.shape[1])
    return map_visits(fitted, panel, lambda m, x: m.pull_back(x)[0], shape, seed, group)[:, 0]
