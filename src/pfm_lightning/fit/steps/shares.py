"""Thresholds that give each level, and each point mass, the share that it has in the cohort.

The likelihood sets them mostly by the moves within subjects, which can leave a share several points
off. They are moved only as far as that likelihood cannot tell the difference.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit import lbfgs
from pfm_lightning.fit.curves.pieces import cut, few_records
from pfm_lightning.fit.work import Report, Work
from pfm_lightning.model.observation.power_warp import PowerWarp
from pfm_lightning.tasks.completion import complete
from pfm_lightning.tasks.density import log_likelihood
from pfm_lightning.tasks.fitted import Fitted

_DRAWN_VISITS, _STEPS, _TYPICAL_CELLS = 30_000, 20, 400
# A share that is this near is left alone, and a parameter's move by 1 costs as much.
_NEAR = 0.005


@torch.no_grad()
def shares(work: Work) -> Report:
    """Move the widths of the free cells, and the level of their features' means.

    A few records stand for the cohort wherever the model has to be run.
    """
    fitted, cohort = work.fitted, cut(work.fit.cohort.panel, work.representative, 0)
    warp, trend = cast(PowerWarp, fitted.model.warp), fitted.model.process.trend
    domains, records = fitted.schema.domains, few_records(cohort)
    cuts = [np.unique(domain.free_cells()) for domain in domains]
    cuts = [ends[: 0 if records.sides[:, a].any() else None] for a, ends in enumerate(cuts)]
    if not any(map(len, cuts)):
        return Report(0)
    report = Report(min(len(records), len(work.subjects)))
    table = np.zeros((max(map(len, cuts)), len(cuts)))
    used = np.arange(len(table))[:, None] < [len(ends) for ends in cuts]
    table.T[used.T] = np.concatenate(cuts)
    mixed = _at_others_times(records)
    mean, spreads, shares = _marginals(fitted, mixed)

    def modelled(shift: Tensor | float) -> Tensor:
        distances = warp(fitted.tensor(table))[0][:, None, None] - mean - shift
        return shares @ torch.special.ndtr(distances / spreads).mean(2)

    wanted = fitted.tensor(_below(domains, cohort.values[:, None], _seen(cohort), table))
    wanted += fitted.tensor(_dropout_shift(fitted, records, mixed, table))
    widths, start = warp.cells.log_widths, _flat(warp.cells.log_widths, trend[0, 0]).clone()

    def assign(point: Tensor) -> None:
        widths.copy_(point[: widths.numel()].view_as(widths))
        trend[0, 0] = point[widths.numel() :]

    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        assign(point)
        with torch.enable_grad():
            shift = (point - start)[widths.numel() :].requires_grad_()
            loss = (((modelled(shift) - wanted) * fitted.tensor(used)) ** 2).sum() / _NEAR**2
            gradient = _flat(*torch.autograd.grad(loss, [widths, shift]))
        return loss.detach() + (point - start).square().sum(), gradient + 2 * (point - start)

    if objective(start)[0] < used.sum():
        return report
    # About the 95% point of the likelihood ratio.
    least = log_likelihood(fitted, records).sum() - used.sum() / 2 - math.sqrt(2 * used.sum())
    best = lbfgs.minimise(objective, start, lambda move: move * _NEAR, _STEPS)[0]
    for part in (1, 0.6, 0.3):
        assign(torch.lerp(start, best, part))
        if log_likelihood(fitted, records).sum() >= least:
            return report
    assign(start)
    return report


def _flat(*parts: Tensor) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


def _at_others_times(records: Panel) -> Panel:
    """The same subjects with the cohort's visits dealt out anew, and evenly."""
    order = np.random.default_rng(0).permutation(len(records.times))
    offsets = np.linspace(0, len(order), len(records) + 1).round().astype(np.int64)
    owners = np.arange(len(records)).repeat(np.diff(offsets))
    order = order[np.lexsort((records.times[order], owners))]
    return records.regrouped(np.arange(len(records)), offsets, order)


def _dropout_shift(fitted: Fitted, records: Panel, mixed: Panel, cuts: Floats) -> Floats:
    """[K, p] what the shares below `cuts` lack because who is seen depends on earlier values.

    It is the change in the subjects' predictions from their own visits to the `mixed` ones.
    """
    domains, draws = fitted.schema.domains, -(-_DRAWN_VISITS // len(records.times))
    actual, others = (
        _below(domains, complete(fitted, records, at, draws, True, 0, False), _seen(at), cuts)
        for at in (records, mixed)
    )
    return others - actual


def _seen(panel: Panel) -> Mask:
    return ~np.isnan(panel.values)


def _below(domains: tuple[Domain, ...], values: Floats, seen: Mask, cuts: Floats) -> Floats:
    """[K, p] the shares of `values` [N, S, p] in the `seen` cells that lie below `cuts`."""
    shares = np.zeros(cuts.shape)
    for a, domain in enumerate(domains):
        upper = np.sort(domain.unbounded_ends(values[seen[:, a], :, a].ravel())[1])
        shares[:, a] = np.searchsorted(upper, cuts[:, a], side="right") / max(len(upper), 1)
    return shares


def _marginals(fitted: Fitted, panel: Panel) -> tuple[Tensor, Tensor, Tensor]:
    """Means [M, p] that stand for the cells', their spreads [G, M, p] and the shares [G]."""
    model, context = fitted.subject_model, fitted.context_of(panel)
    means = model.process.mean(context)
    ranks = (np.arange(_TYPICAL_CELLS)[:, None] + 0.5) / _TYPICAL_CELLS * _seen(panel).sum(0)
    order = np.where(_seen(panel), means.cpu().numpy(), np.inf).argsort(0, kind="stable")
    chosen = fitted.tensor(np.take_along_axis(order, ranks.astype(np.int64), 0))
    shares, sizes = zip(*model.volatility.groups, strict=True)
    spreads = model.spreads(context, sizes).take_along_dim(chosen[None], dim=1)
    return means.gather(0, chosen), spreads, fitted.tensor(np.array(shares))
