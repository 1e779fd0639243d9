"""Flow matching on subjects' scores, which are never seen: stochastic EM.

Every 100 steps each subject's scores are drawn again, given its record and the flows as they stand.
That makes the result a likelihood estimate, which dropout on seen values does not bias.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.fitting.batches import STEPS_A_DRAW, Stream, VisitBatch
from pfm_lightning.fitting.cohort_fit import CohortFit, FoldModel
from pfm_lightning.fitting.flow_training import STAGE, FlowTraining
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.samplers import Subjects, seeded
from pfm_lightning.fitting.state import State
from pfm_lightning.model.flow import tabulated
from pfm_lightning.model.flow.field import bridge, envelope, field_inputs
from pfm_lightning.model.flow.independence import independent_axes, matching
from pfm_lightning.model.flow.tabulated import Posterior
from pfm_lightning.model.laws.interface import Records
from pfm_lightning.model.laws.subject_flow import SubjectFlowLaw, even_normals
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.costs import affordable

# Enough to settle densities of one variable.
_FEWEST_SUBJECTS, _MOST_SUBJECTS, _MOST_SECONDS = 300, 4000, 0.5
_STEPS_A_ROUND = 2 * STEPS_A_DRAW
# Training is not prolonged for less than this gain in the log-likelihood of a subject, or for less
# than this part of its standard error.
_WORTH_WAITING, _ERRORS_WORTH_WAITING = 0.01, 0.3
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

    @cached_property
    def _subjects(self) -> np.ndarray:
        """The subjects that the flows train on and are scored on, evenly from every class."""
        panel, classes = self.fit.cohort.panel, self.fit.shape.classes
        labels = panel.labels
        most = len(affordable(panel, _MOST_SECONDS, _FEWEST_SUBJECTS, _MOST_SUBJECTS, 0))
        order = np.random.default_rng(self.fit.settings.seed).permutation(len(labels))
        each = (order[labels[order] == k][: most // classes] for k in range(classes))
        return np.sort(order if len(order) <= most else np.concatenate(list(each)))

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
    def prepare(self, group: ProcessGroup) -> None:
        """Find every model's posteriors, and turn its scores without its held-out subjects."""
        fit, self._posteriors = self.fit, []
        shared = self._gaussian_posterior(fit.final, group)
        reference = None
        for member in fit.members:
            own = member is not fit.final and fit.has_own_process(member)
            posterior = self._gaussian_posterior(member, group) if own else shared
            means = posterior.mean[:, 0].cpu().numpy()
            rotation = independent_axes(means[fit.cohort.folds[self._subjects] != member.fold])
            # Each score's flow is stopped by all folds together, so all must mean the same by it.
            reference = means @ rotation if reference is None else reference
            turn = member.fitted.tensor(rotation @ matching(means @ rotation, reference))
            self._posteriors.append(posterior.turned(turn))
            member.fitted.subject_model.scores.rotation.copy_(turn)

    def _gaussian_posterior(self, member: FoldModel, group: ProcessGroup) -> Posterior:
        """That of the scores before they are turned."""
        panel = self.fit.cohort.panel.select(self._subjects[group.share(len(self._subjects))])
        count, rotation = self.dimensions, member.fitted.subject_model.scores.rotation
        rotation.copy_(torch.eye(count, device=rotation.device))
        rows = rotation.new_zeros(len(panel), 1 + count, count)

        def find(labelled: tuple[int, Batch]) -> None:
            label, batch = labelled
            records = batch.records(member.fitted, label)[0]
            rows[member.fitted.tensor(batch.subjects)] = _in_likeliest_group(member, records)

        list(
            each_of(
                class_batches(panel, self.fit.shape.classes, count), find, "Scores", rows.device
            )
        )
        return Posterior(*group.gathered(rows, len(self._subjects)).tensor_split([1], dim=1))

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
                # Before the first step every flow is the identity.
                flowing = list(range(count)) if step else []
                tables = (
                    self._tables[place, copy]
                    if step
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
            for copy, rows, posterior in self._parts(
                place, fit.cohort.folds[self._subjects] == member.fold
            )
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
                [_joint_gains(each, mixed[p, c], flowing) for p, c, each in held_out]
            )
            if together.mean() > fit.findings.get("flow_gain", 0.0):
                error = together.std() / math.sqrt(len(together))
                fit.findings |= {
                    "flow_gain": float(together.mean()),
                    "flow_gain_error": float(error),
                }
                self._best = torch.maximum(self._best, gains)
                self._keep(trained, tables, improved.nonzero().flatten().tolist(), step)
        worth = max(_WORTH_WAITING, _ERRORS_WORTH_WAITING * fit.findings.get("flow_gain_error", 0))
        if fit.findings.get("flow_gain", 0.0) > self._progress[1] + worth:
            self._progress = self._progress.new_tensor([step, fit.findings["flow_gain"]])
        return float(gains.sum())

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
            "progress": self._progress,
        }

    def restore(self, state: State) -> None:
        self._tables, self._best, self._drawn = state["tables"], state["best"].cpu(), None
        self._progress = state["progress"].cpu()


def _in_likeliest_group(member: FoldModel, records: Records) -> Tensor:
    """[n, 1 + k, k] the scores' posterior mean and covariance, which groups hardly change."""
    posteriors, joint = [], []
    for share, sizes in member.fitted.subject_model.volatility.groups:
        posterior, score = SubjectFlowLaw(member.fitted.subject_model, sizes).posterior(records)
        posteriors.append(torch.cat(posterior, dim=1))
        joint.append(math.log(share) + score[:, 0])
    likeliest = torch.stack(joint).argmax(0)
    return torch.stack(posteriors).take_along_dim(likeliest[None, :, None, None], dim=0)[0]


def _joint_gains(posterior: Posterior, tables: Tensor, flowing: list[int]) -> Tensor:
    normals = torch.tensor(even_normals(len(tables), _SCORING_POINTS), device=tables.device).float()
    return tabulated.log_gain(posterior, tables, flowing, normals)[:, 0]
