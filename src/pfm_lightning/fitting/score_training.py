"""Flow matching on subjects' scores, which are never seen: stochastic EM.

Every 100 steps each subject's scores are drawn again, given its record and the flows as they stand.
That makes the result a likelihood estimate, which dropout on seen values does not bias.

Two kinds of flow compete. One flow for each score is the sharper where scores are independent, and
a joint one can take any shape. The models get the kind that explains held-out subjects better, and
neither if chance explains its gain.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.fitting.batches import STEPS_A_DRAW, Stream, VisitBatch
from pfm_lightning.fitting.cohort_fit import CohortFit
from pfm_lightning.fitting.flow_training import STAGE, FlowTraining
from pfm_lightning.fitting.joint_training import STEPS_A_REVIEW, JointTraining
from pfm_lightning.fitting.mixtures import mean_and_error
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.samplers import Subjects, seeded
from pfm_lightning.fitting.score_cohort import ScoreCohort
from pfm_lightning.fitting.state import State
from pfm_lightning.model.flow import tabulated
from pfm_lightning.model.flow.field import bridge, envelope, field_inputs
from pfm_lightning.model.flow.independence import independent_axes, matching
from pfm_lightning.model.flow.score_flow import even_normals
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.model.network import NetworkStack

_STEPS_A_ROUND = 2 * STEPS_A_DRAW
# Training is not prolonged for less than this gain in the log-likelihood of a subject, or for less
# than this part of its standard error.
_WORTH_WAITING, _ERRORS_WORTH_WAITING = 0.01, 0.3
_CLEAR_ERRORS, _BENT_ERRORS, _FEWEST_FOR_JOINT = 2, 2.5, 30
_DRAWS, _SCORING_POINTS, _SOLVER_STEPS = 8, 32, 4


class ScoreTraining(FlowTraining):
    """One network for each score of each model, and of each class if classes do not share."""

    def __init__(self, fit: CohortFit, first_network: int) -> None:
        super().__init__(fit, first_network)
        self.dimensions = fit.final.fitted.subject_model.score_count
        self._tables = torch.zeros(0)
        self._best = torch.zeros(self.dimensions, dtype=torch.float64)
        self._progress = torch.zeros(2, dtype=torch.float64)
        self._drawn: tuple[int, Tensor] | None = None
        self.cohort = ScoreCohort(fit)
        # The held-out gain with its error, and the step: of the separate flows, and the joint one.
        self._standings = torch.zeros(2, 3, dtype=torch.float64)
        subjects = sum(size[0] for size in fit.outline.sizes)
        judged = fit.has_flow and fit.settings.flow.patience > 0
        if judged and fit.shape.version > 2 and subjects >= _FEWEST_FOR_JOINT:
            self.joint = JointTraining(self.cohort)

    @property
    def _subjects(self) -> np.ndarray:
        return self.cohort.subjects

    def subjects_for(self, examples: int) -> int:
        """Each of a subject's scores is an example."""
        return -(-examples // self.dimensions)

    @property
    def improved_at(self) -> float:
        return float(self._progress[0])

    def versions(self) -> int:
        return _DRAWS

    def streams(self, group: ProcessGroup) -> list[Stream]:
        return [
            Stream(Subjects(each.panel, np.intersect1d(each.places, self._subjects)), key)
            for each, key in super().streams(group)
        ]

    @torch.no_grad()
    def prepare(self, group: ProcessGroup, step: int) -> None:
        """Find every model's posteriors, and turn its scores without its held-out subjects."""
        fit, self._posteriors, reference = self.fit, [], None
        flows = [member.fitted.subject_model.scores for member in fit.members]
        for flow in flows:
            flow.rotation.copy_(torch.eye(self.dimensions, device=flow.rotation.device))
        posteriors = self.cohort.posteriors([*flows], group, drawn=False)
        for member, flow, posterior in zip(fit.members, flows, posteriors, strict=True):
            means = posterior.mean[:, 0].cpu().numpy()
            rotation = independent_axes(means[~self.cohort.held_out(member)])
            # Each score's flow is stopped by all folds together, so all must mean the same by it.
            reference = means @ rotation if reference is None else reference
            flow.rotation.copy_(
                member.fitted.tensor(rotation @ matching(means @ rotation, reference))
            )
            self._posteriors.append(posterior.turned(flow.rotation))
        # Where no score looks skewed or peaked, flows get one check to show a gain.
        first = math.inf if _looks_bent(self._posteriors[0]) else STEPS_A_DRAW
        if self.joint is not None and (not step or self.joint.kept):
            gain, error = mean_and_error(self.joint.prepare(group))
            if (
                not step
                and self.joint.has_start
                and gain > max(_CLEAR_ERRORS * error, _WORTH_WAITING)
            ):
                self.joint.keep(True)
                self._standings[1], first = (
                    self._standings.new_tensor([gain, error, 0]),
                    STEPS_A_REVIEW,
                )
        if not step and fit.settings.flow.patience:
            self._progress[0] = min(first - fit.settings.flow.patience, 0)
            self._choose()

    def joint_examples(self, batch: VisitBatch, step: int, rank: int) -> list[Tensor]:
        """`JointTraining.examples`, as many as the separate flows have."""
        subjects = batch.subjects.unflatten(1, (len(self.fit.members), -1)).flatten(2)
        rows = torch.searchsorted(
            self.fit.final.fitted.tensor(self._subjects), subjects.contiguous()
        )
        return cast(JointTraining, self.joint).examples(
            rows.repeat(1, 1, self.dimensions), step, rank
        )

    def _parts(self, place: int, chosen: np.ndarray) -> list[tuple[int, Tensor, Posterior]]:
        """Of the `chosen` subjects, those of each of a member's copies, with their posteriors."""
        labels, posterior = self.fit.cohort.panel.labels[self._subjects], self._posteriors[place]
        parts = []
        for copy in range(self.fit.shape.copies):
            own = chosen & ((labels == copy) | (self.fit.shape.copies == 1))
            rows = self.fit.final.fitted.tensor(np.flatnonzero(own))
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
                own = normals[rows]
                weighted = tabulated.weighted_draws(posterior, tables.to(device), flowing, own)
                drawn[place, rows] = tabulated.resample(*weighted, _DRAWS, own[:, 2, 0, 0])
        return drawn

    def examples(self, batch: VisitBatch, step: int) -> tuple[Tensor, Tensor, Tensor]:
        step = step // _STEPS_A_ROUND * _STEPS_A_ROUND
        if self._drawn is None or self._drawn[0] != step:
            self._drawn = step, self._draw_scores(step)
        drawn, shape = self._drawn[1], self.fit.shape
        members = (
            torch.arange(batch.subjects.shape[1], device=drawn.device)[:, None] // shape.copies
        )
        rows = torch.searchsorted(
            self.fit.final.fitted.tensor(self._subjects), batch.subjects.contiguous()
        )
        places = (members * drawn.shape[1] + rows) * _DRAWS + batch.versions
        targets = drawn.flatten(0, 2).index_select(0, places.flatten()).view(*places.shape, -1).mT
        point, velocity = bridge(shape.path, batch.noise, targets, batch.u)
        point, velocity, u = (
            part.flatten(1, 2)[:, :, None] for part in (point, velocity, batch.u.expand_as(point))
        )
        return field_inputs(point, u, u[:, :, :0]), envelope(shape.path, u), velocity

    @torch.no_grad()
    def review(self, trained: NetworkStack, step: int, judge: bool) -> float | None:
        """Each score keeps its flow from the step where that explained held-out subjects best."""
        fit, shape = self.fit, self.fit.shape
        tables = tabulated.tabulate(trained, shape.path, min(shape.solver_steps, _SOLVER_STEPS))
        tables = tables[self.first_network : self.first_network + self.networks]
        tables = tables.unflatten(0, (len(fit.members), shape.copies, self.dimensions))
        if step % _STEPS_A_ROUND == 0:
            self._tables = tables
        if not judge:
            self._keep(trained, tables, list(range(self.dimensions)), step)
            return None
        held_out = [
            (place, copy, posterior)
            for place, member in enumerate(fit.members)
            for copy, rows, posterior in self._parts(place, self.cohort.held_out(member))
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
        (gain, error, _), joint = self._standings[0].tolist(), float(self._standings[1, 0])
        worth = max(_WORTH_WAITING, _ERRORS_WORTH_WAITING * error)
        if gain > max(float(self._progress[1]) + worth, error, joint / 2):
            self._progress = self._progress.new_tensor([step, gain])
        return max(float(gains.sum()), joint)

    def review_joint(self, trained: NetworkStack, step: int) -> None:
        """Now and then, see whether the joint flow has gained on its start."""
        if self.joint is None or not self.joint.kept or step % STEPS_A_REVIEW:
            return
        if (gains := self.joint.review(trained)) is not None:
            found = self._standings.new_tensor([*mean_and_error(gains), step])
            if found[0] > self._standings[1, 0] + _WORTH_WAITING:
                self._progress[0] = step
            self._standings[1] = found
            self._choose()

    def _choose(self) -> None:
        """A joint flow is given up once separate ones are about as good."""
        gains, errors, _ = self._standings.T
        clear = gains > (_CLEAR_ERRORS * errors).clamp(min=_WORTH_WAITING)
        if self.joint is not None and clear[0] and gains[0] > gains[1] - errors[1] / 2:
            self.joint.keep(False)
        joint = self.joint is not None and self.joint.kept
        names, findings = ("flow_gain", "flow_gain_error", "flow_steps"), self.fit.findings
        for name in names:
            findings.pop(name, None)
        if joint or clear[0]:
            findings |= dict(zip(names, self._standings[int(joint)].tolist(), strict=True))
        for member in self.fit.members:
            member.model.uses_flow = joint or bool(clear[0])

    def _keep(self, trained: NetworkStack, tables: Tensor, scores: list[int], step: int) -> None:
        shape = self.fit.shape
        networks = [
            copy * self.dimensions + score for copy in range(shape.copies) for score in scores
        ]
        self._install(trained, step, networks)
        for member, own in zip(self.fit.members, tables, strict=True):
            flow = member.fitted.subject_model.scores
            flow.tables[:, scores], flow.flowing = own[:, scores], sorted({*flow.flowing, *scores})

    def snapshot(self) -> State:
        return {
            "tables": self._tables.clone(),
            "best": self._best.clone(),
            "progress": self._progress.clone(),
            "standings": self._standings.clone(),
        }

    def restore(self, state: State) -> None:
        self._tables, self._best, self._drawn = state["tables"], state["best"].cpu(), None
        self._progress, findings = state["progress"].cpu().clone(), self.fit.findings
        # Format 2 had separate flows alone.
        before = [findings.get(name, 0) for name in ("flow_gain", "flow_gain_error", "flow_steps")]
        self._standings = (
            state.get("standings", self._best.new_tensor([before, [0, 0, 0]])).cpu().clone()
        )


def _looks_bent(posterior: Posterior) -> bool:
    """Score tests of each score's skewness and kurtosis, by Hermite polynomials."""
    known = (1 - posterior.covariance.diagonal(dim1=1, dim2=2).cpu()).clamp(min=1e-6)
    mean = posterior.mean[:, 0].cpu()
    skew = (mean**3 - 3 * mean * known).sum(0) / (6 * known**3).sum(0).sqrt()
    peak = (mean**4 - 6 * mean**2 * known + 3 * known**2).sum(0) / (24 * known**4).sum(0).sqrt()
    return bool(torch.cat([skew, peak]).abs().max() > _BENT_ERRORS)


def _gains_together(posterior: Posterior, tables: Tensor, flowing: list[int]) -> Tensor:
    normals = torch.tensor(even_normals(len(tables), _SCORING_POINTS), device=tables.device).float()
    return tabulated.log_gain(posterior, tables, flowing, normals)[:, 0]
