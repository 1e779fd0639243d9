"""Flow matching on subjects' scores, which are never seen: stochastic EM.

Every 100 steps each subject's scores are drawn again, given its record and the flows as they stand.
That makes the result a likelihood estimate, which dropout on seen values does not bias.

The flows compete with a mixture of all the scores, if the fit has kept one. They are the sharper
where scores are independent, and it can take any shape.
"""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.networks.batches import VisitTable
from pfm_lightning.fit.networks.flow_training import STAGE, STEPS_A_REVIEW, FlowTraining
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import Stream, Subjects, seeded
from pfm_lightning.fit.shape.mixtures import mean_and_error
from pfm_lightning.fit.shape.search import LEAST_GAIN, is_clear
from pfm_lightning.fit.state import State
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.model.shape import tabulated
from pfm_lightning.model.shape.score_flow import even_normals
from pfm_lightning.model.shape.tabulated import Posterior

_STEPS_A_ROUND, _STEPS_TO_BEAT_A_MIXTURE = 2 * STEPS_A_REVIEW, 4 * STEPS_A_REVIEW
# Training is not prolonged for less than this part of a gain's standard error.
_ERRORS_WORTH_WAITING = 0.3
_DRAWS, _SCORING_POINTS, _SOLVER_STEPS = 8, 32, 4
_FINDINGS = "flow_gain", "flow_gain_error", "flow_steps"


class ScoreTraining(FlowTraining):
    """One network for each score of each model, and of each class if classes do not share."""

    def __init__(self, fit: CohortFit, first_network: int) -> None:
        super().__init__(fit, first_network)
        self.dimensions = fit.final.fitted.subject_model.score_count
        self._tables = torch.zeros(0)
        self._best = torch.zeros(self.dimensions, dtype=torch.float64)
        self._drawn: tuple[int, list[VisitTable]] | None = None
        # The held-out gain with its error, and the step: of the flows, and of the mixture.
        self._standings = torch.zeros(2, 3, dtype=torch.float64)

    @property
    def _subjects(self) -> np.ndarray:
        return self.fit.score_cohort.subjects

    @property
    def _has_mixture(self) -> bool:
        return self.fit.final.fitted.subject_model.mixture.known

    def subjects_for(self, examples: int) -> int:
        """Each of a subject's scores is an example."""
        return -(-examples // self.dimensions)

    def streams(self) -> list[Stream]:
        return [
            Stream(Subjects(each.panel, np.intersect1d(each.places, self._subjects)), key)
            for each, key in super().streams()
        ]

    @torch.no_grad()
    def prepare(self, group: ProcessGroup, step: int) -> None:
        fit, self._drawn = self.fit, None
        self._posteriors = [
            fit.score_cohort.principal_posterior(member, group).turned(
                member.fitted.subject_model.scores.rotation
            )
            for member in fit.members
        ]
        if not step and self._has_mixture:
            self._standings[1] = self._best.new_tensor([fit.findings[k] for k in _FINDINGS])
            self.patience.first_gain_by(_STEPS_TO_BEAT_A_MIXTURE)
        elif not step and not fit.needs_flow:
            self.patience.first_gain_by(STEPS_A_REVIEW)

    def _parts(self, place: int, chosen: np.ndarray) -> list[tuple[int, Tensor, Posterior]]:
        """Of the `chosen` subjects, those of each of a member's copies, with their posteriors."""
        labels, posterior = self.fit.cohort.panel.labels[self._subjects], self._posteriors[place]
        parts = []
        for copy in range(self.fit.shape.copies):
            of_copy = chosen & ((labels == copy) | (self.fit.shape.copies == 1))
            rows = self.fit.final.fitted.tensor(np.flatnonzero(of_copy))
            parts.append((copy, rows, Posterior(posterior.mean[rows], posterior.covariance[rows])))
        return parts

    def _draw_scores(self, step: int) -> Tensor:
        """[members, subjects, draws, k] scores given the records, under the latest flows."""
        count, everyone = self.dimensions, np.ones(len(self._subjects), dtype=bool)
        device = self.fit.final.model.device
        drawn = torch.zeros(len(self.fit.members), len(everyone), _DRAWS, count, device=device)
        for place, member in enumerate(self.fit.members):
            generator = seeded(*self.fit.key(member, STAGE, step))
            normals = torch.randn(len(everyone), 3, count, _DRAWS, generator=generator).to(device)
            for copy, rows, posterior in self._parts(place, everyone):
                # Before the first round ends, every flow is the identity.
                flowing = list(range(count)) if len(self._tables) else []
                tables = (
                    self._tables[place, copy]
                    if flowing
                    else member.fitted.subject_model.scores.tables[copy]
                )
                noise = normals[rows]
                weighted = tabulated.weighted_draws(posterior, tables.to(device), flowing, noise)
                drawn[place, rows] = tabulated.resample(*weighted, _DRAWS, noise[:, 2, 0, 0])
        return drawn

    def tables(self, step: int) -> list[VisitTable]:
        """A row is a subject, and its values are drawn scores."""
        step = step // _STEPS_A_ROUND * _STEPS_A_ROUND
        if self._drawn is None or self._drawn[0] != step:
            panel = self.fit.cohort.panel
            each = [
                VisitTable.of_subjects(panel, self._subjects, scores)
                for scores in self._draw_scores(step)
            ]
            self._drawn = step, [table for table in each for _ in range(self.fit.shape.copies)]
        return self._drawn[1]

    def _tabulated(self, trained: NetworkStack) -> Tensor:
        shape = self.fit.shape
        tables = tabulated.tabulate(trained, shape.path, min(shape.solver_steps, _SOLVER_STEPS))
        tables = tables[self.first_network : self.first_network + self.networks]
        return tables.unflatten(0, (len(self.fit.members), shape.copies, self.dimensions))

    def install(self, trained: NetworkStack, step: int) -> None:
        self._keep(trained, self._tabulated(trained), list(range(self.dimensions)), step)

    @torch.no_grad()
    def review(self, trained: NetworkStack, step: int) -> float | None:
        """Each score keeps its flow from the step where that explained held-out subjects best."""
        fit, tables = self.fit, self._tabulated(trained)
        if step % _STEPS_A_ROUND == 0:
            self._tables = tables
        if not self.patience.steps:
            return None
        held_out = [
            (place, copy, posterior)
            for place, member in enumerate(fit.members)
            for copy, rows, posterior in self._parts(place, fit.score_cohort.held_out(member))
            if len(rows)
        ]
        alone = [
            tabulated.separate_gains(each, tables[place, copy]) for place, copy, each in held_out
        ]
        gains = torch.cat(alone).mean(0).cpu()
        improved = gains > self._best
        if improved.any():
            kept = torch.stack(
                [member.fitted.subject_model.scores.tables for member in fit.members]
            )
            mixed = torch.where(improved.to(kept.device)[:, None, None], tables, kept)
            flowing = (improved | (self._best > 0)).nonzero().flatten().tolist()
            together = torch.cat(
                [_gains_together(each, mixed[p, c], flowing) for p, c, each in held_out]
            )
            if together.mean() > self._standings[0, 0]:
                self._standings[0] = self._standings.new_tensor([*mean_and_error(together), step])
                self._best = torch.maximum(self._best, gains)
                self._keep(trained, tables, improved.nonzero().flatten().tolist(), step)
        self._choose()
        (gain, error, _), mixture = self._standings[0].tolist(), float(self._standings[1, 0])
        if gain > max(error, mixture / 2):
            self.patience.note(step, gain, max(LEAST_GAIN, _ERRORS_WORTH_WAITING * error))
        return max(float(gains.sum()), mixture)

    def _choose(self) -> None:
        """The mixture is given up once the flows are about as good."""
        (gain, error, _), (mixture_gain, mixture_error, _) = self._standings.tolist()
        clear, fit = is_clear(gain, error), self.fit
        for member in fit.members if clear and gain > mixture_gain - mixture_error / 2 else ():
            member.fitted.subject_model.mixture.keep(None)
        mixed = self._has_mixture
        fit.findings = {name: x for name, x in fit.findings.items() if name not in _FINDINGS}
        if mixed or clear:
            fit.findings |= dict(zip(_FINDINGS, self._standings[int(mixed)].tolist(), strict=True))
        for member in fit.members:
            member.model.uses_flow = mixed or clear

    def _keep(self, trained: NetworkStack, tables: Tensor, scores: list[int], step: int) -> None:
        shape = self.fit.shape
        networks = [
            copy * self.dimensions + score for copy in range(shape.copies) for score in scores
        ]
        self._install(trained, step, networks)
        for member, best in zip(self.fit.members, tables, strict=True):
            flow = member.fitted.subject_model.scores
            flow.tables[:, scores], flow.flowing = best[:, scores], sorted({*flow.flowing, *scores})

    def snapshot(self) -> State:
        state = {"tables": self._tables, "best": self._best, "standings": self._standings}
        return super().snapshot() | {name: tensor.clone() for name, tensor in state.items()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._tables, self._best = state["tables"], state["best"].cpu()
        self._standings, self._drawn = state["standings"].cpu().clone(), None


def _gains_together(posterior: Posterior, tables: Tensor, flowing: list[int]) -> Tensor:
    normals = torch.tensor(even_normals(len(tables), _SCORING_POINTS), device=tables.device).float()
    return tabulated.log_gain(posterior, tables, flowing, normals)[:, 0]
