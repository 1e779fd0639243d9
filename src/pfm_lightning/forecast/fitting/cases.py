"""The examples of the flow of forecasts: records that are cut at a hidden visit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.checks.verdict import feature_spread
from pfm_lightning.data.domains import Domain
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.forecast.model.quantiles import (
    KNOTS,
    interpolated,
    quantiles_of,
    scores_of,
    value_at,
)
from pfm_lightning.forecast.model.records import CutRecords, latent_cells, mean_at
from pfm_lightning.forecast.model.series import Cuts
from pfm_lightning.tasks.batches import merge
from pfm_lightning.tasks.completion import latent_draws
from pfm_lightning.tasks.fitted import Fitted

# The rest of the record is known; all before the visit; less than that; or there is a longer gap.
KINDS = 4
_DRAWS, _CASES_AT_ONCE, _VISITS_A_SUBJECT, _CONDITIONED_VISITS = 128, 2000, 12, 200_000
_FARTHEST, _LATENT_REACH, _LATENT_STEPS = 5.0, 6.0, 241


class Examples(NamedTuple):
    """B hidden visits. `weights` are the predictions' widths in the user's units; 0 where empty."""

    descriptors: Tensor  # [p, ·, B]
    told: Tensor  # [·, B]
    scores: Tensor  # [p, B]
    weights: Tensor  # [p, B]
    quantiles: Tensor  # [p, ·, B]


def _ends(domain: Domain, cells: Floats, sides: np.ndarray) -> Floats:
    return np.stack(domain.unbounded_ends(cells, sides))


class Cases:
    """All that can be drawn. Where the law's predictions take draws, some visits stand for all."""

    @torch.no_grad()
    def __init__(self, fit: CohortFit, group: ProcessGroup) -> None:
        self.fitted = fitted = fit.export(replace(fit.final, forecast=None))
        self.panel = panel = fit.cohort.panel
        self.context = fitted.context_of(panel)
        self.records = CutRecords(fitted.model, fitted.schema.domains, panel, self.context)
        self._owners, self.subjects = fitted.tensor(panel.owners), np.flatnonzero(panel.counts)
        self._ends = latent_cells(fitted.model, fitted.schema.domains, panel, _ends).T.contiguous()
        self._units = self._in_units()
        if self.records.filters is not None:
            self._means = mean_at(fitted.model, self.context)
        else:
            self._prepare_draws(fit, group)

    def _in_units(self) -> Tensor:
        """[p, ·] evenly spaced latent values, in standard deviations of the user's units."""
        latent = self.fitted.tensor(np.linspace(-_LATENT_REACH, _LATENT_REACH, _LATENT_STEPS))
        values = self.fitted.observation.decode(
            latent[:, None].expand(-1, self.panel.values.shape[1]), False
        )
        low, high = np.fmin.reduce(self.panel.values), np.fmax.reduce(self.panel.values)
        values = np.nan_to_num(values.clip(2 * low - high, 2 * high - low))
        return self.fitted.tensor((values / feature_spread(self.panel.values)).T).float()

    def in_units(self, latent: Tensor) -> Tensor:
        """`latent` [p, ...] in standard deviations of the user's units."""
        places = (latent.flatten(1) / _LATENT_REACH + 1) * (_LATENT_STEPS - 1) / 2
        return interpolated(self._units, places.clamp(0, _LATENT_STEPS - 1)).view_as(latent)

    def cuts(self, visits: Tensor, kinds: Tensor) -> Cuts:
        """Gaps vary from visit to visit, and leave at least a subject's first one known."""
        first, end = (self.records.series.offsets[self._owners[visits] + k] for k in (0, 1))
        gapped = (kinds == 3) & (visits % 2 == 0)
        skipped = torch.where(kinds == 2, 1 + visits % 2, (kinds == 3) * (3 + visits % 5))
        stop = (visits - torch.where(gapped, 1, skipped)).maximum(first + 1).minimum(visits)
        resume = torch.where(gapped | (kinds == 0), visits + 1 + gapped, end).minimum(end)
        return Cuts(first, stop, resume, end, self.context.times[visits])

    def _prepare_draws(self, fit: CohortFit, group: ProcessGroup) -> None:
        """Find the law's quantiles for each kind of cut, at as many visits as are affordable."""
        panel, tensor = self.panel, self.fitted.tensor
        # A large table has one copy to train, and the time of the others goes here.
        budget = _CONDITIONED_VISITS * len(fit.outline.folds) // len(fit.forecast_folds)
        order = np.random.default_rng(fit.settings.seed).permutation(self.subjects)
        costs = (
            KINDS * panel.counts.clip(max=_VISITS_A_SUBJECT) * panel.counts * self.fitted.law.cost
        )
        self.subjects = np.sort(order[: max(np.searchsorted(costs[order].cumsum(), budget), 50)])
        place, counts = (
            np.arange(len(panel.times)) - panel.offsets[panel.owners],
            panel.counts[panel.owners],
        )
        chosen = (place * _VISITS_A_SUBJECT % counts < _VISITS_A_SUBJECT) & np.isin(
            panel.owners, self.subjects
        )
        self._rows, self._visits = tensor(chosen.cumsum() - 1), tensor(np.flatnonzero(chosen))
        every = self.cuts(
            self._visits.repeat_interleave(KINDS), tensor(np.tile(np.arange(KINDS), chosen.sum()))
        )
        visits = np.flatnonzero(chosen).repeat(KINDS)
        keys = np.column_stack([visits, every.stop.cpu().numpy(), every.resume.cpu().numpy()])
        distinct, copies = np.unique(keys, axis=0, return_inverse=True)
        share = group.share(len(distinct))
        folds = fit.cohort.folds[panel.owners[distinct[share, 0]]]
        found = self._units.new_zeros(len(share), panel.values.shape[1], KNOTS)
        for fold in np.unique(folds).tolist():
            rows, fitted = np.flatnonzero(folds == fold), self._not_trained_on(fit, fold)
            for part in np.array_split(rows, len(rows) // _CASES_AT_ONCE + 1):
                found[tensor(part)] = self._drawn(fitted, distinct[share[part]], share[part])
        self._quantiles = group.gathered(found, len(distinct))[tensor(copies.ravel())]

    def _not_trained_on(self, fit: CohortFit, fold: int) -> Fitted:
        """A mixture predicts its own subjects too well. Another model must have this scale."""
        mixed = self.fitted.record.get("flow") == "mixture"
        others = (each for each in fit.members if each.fold == fold and mixed)
        return next((fit.export(m) for m in others if m is not fit.validation), self.fitted)

    def _drawn(self, fitted: Fitted, keys: Ints, names: Ints) -> Tensor:
        """[M, p, KNOTS] for the visits, stops and resumptions `keys` [M, 3]."""
        panel, owners = self.panel, self.panel.owners[keys[:, 0]]
        cases, positions = replace(panel.select(owners), ids=names), panel.visits_of(owners)
        visit, stop, resume = keys[cases.owners].T
        known = cases.keep_visits((positions < stop) | (positions >= resume))
        merged, at = merge(known, cases.keep_visits(positions == visit), reuse_visits=False)
        drawn = latent_draws(fitted, merged, at, _DRAWS, True, 0)[0]
        return quantiles_of(self.fitted.tensor(drawn).mT)

    @torch.no_grad()
    def examples(self, visits: Tensor, kinds: Tensor, uniform: Tensor) -> Examples:
        """For `visits` and `kinds` [B]. `uniform` [p, B] places each cell in its interval."""
        series, filters = self.records.series, self.records.filters
        if filters is None:
            rows = self._rows[visits]
            visits, quantiles = self._visits[rows], self._quantiles[KINDS * rows + kinds]
        cuts = self.cuts(visits, kinds)
        if filters is not None:
            quantiles = filters.quantiles(cuts) + self._means.index_select(0, visits)[..., None]
        inputs = self.records.inputs(cuts, quantiles, self.context.take(visits))
        quantiles, cells = quantiles.transpose(0, 1), series.passed(visits)
        measured = series.passed(visits + 1) > cells
        places, scores = measured.nonzero(as_tuple=True), torch.zeros_like(quantiles[..., 0])
        ends = scores_of(quantiles[places], self._ends[cells[places]])
        low, high = torch.special.ndtr(ends.clamp(-_FARTHEST, _FARTHEST).double()).T
        inside = torch.special.ndtri(torch.lerp(low, high, uniform[places].double())).float()
        # A cell far outside the prediction lies at its nearer end. The flow learns the tails there.
        beyond = (ends[:, 0] - _FARTHEST).clamp(min=0) + (ends[:, 1] + _FARTHEST).clamp(max=0)
        scores[places] = (inside + beyond).nan_to_num()
        low, high = (self.in_units(value_at(quantiles, score)) for score in (-1, 1))
        weights = ((high - low) / 2).clamp(0.02, 2) * measured
        return Examples(*inputs, scores, weights, quantiles.mT)
