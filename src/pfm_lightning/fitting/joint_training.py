"""One flow over all of a subject's scores, by flow matching from a start that EM has found.

A mixture of Gaussians has an exact field. The network adds to that field, so it starts at zero and
has only the rest to learn. Its targets are scores drawn given each record, as in stochastic EM.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchdiffeq import odeint

from pfm_lightning.fitting import mixtures
from pfm_lightning.fitting.batches import STEPS_A_DRAW
from pfm_lightning.fitting.flow_training import STAGE
from pfm_lightning.fitting.mixtures import Pooling, mean_and_error
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.samplers import seeded
from pfm_lightning.fitting.score_cohort import ScoreCohort
from pfm_lightning.model.flow.field import bridge, envelope, field_inputs
from pfm_lightning.model.flow.joint_flow import SCORES, JointFlow
from pfm_lightning.model.flow.mixture import Components, Evidence, Mixture, chunks_of
from pfm_lightning.model.network import NetworkStack, StackedMLP

STEPS_A_REVIEW = 4 * STEPS_A_DRAW
_SIZES, _SUBJECTS_A_COMPONENT = (2, 4, 8, 16, 32), 8
# Blocks start at random, and their mean is steadier than any. A large cohort needs fewer.
_SUBJECTS_IN_BLOCKS, _FEWEST_BLOCKS, _MOST_BLOCKS, _MOST_COMPONENTS = 1300, 2, 8, 64
_TRIAL_STEPS, _EM_STEPS, _TABULATING_STEPS = 12, 30, 4
_POINTS, _DRAWS = 4096, 16


class JointTraining:
    """Each member's flow has the network of that number in a stack, from `first_network` on."""

    def __init__(self, cohort: ScoreCohort) -> None:
        self.cohort, self.fit, self.first_network = cohort, cohort.fit, 0
        self._starts: list[Mixture] = []
        self._drawn: tuple[int, list[Tensor]] | None = None

    def networks(self) -> list[NetworkStack]:
        """One for each member. They are twice as wide as that of one score, and a layer deeper."""
        fit, shape = self.fit, self.fit.shape
        hidden = [2 * shape.flow_width] * (shape.flow_depth + 1)
        sizes = [2 * SCORES + shape.covariates + shape.classes, *hidden, SCORES]
        found: list[NetworkStack] = [StackedMLP(1, sizes, shape.activation) for _ in fit.members]
        for member, network in zip(fit.members, found, strict=True):
            network.initialise(seeded(*fit.key(member, STAGE, SCORES)), as_correction=True)
        return found

    @property
    def flows(self) -> list[JointFlow]:
        return [member.fitted.subject_model.joint for member in self.fit.members]

    @torch.no_grad()
    def prepare(self, group: ProcessGroup) -> Tensor:
        """Find the members' starts, with as many components as held-out subjects gain from.

        It returns those subjects' gains. A start that chance explains is not worked out.
        """
        cohort, fit = self.cohort, self.fit
        for member, flow in zip(fit.members, self.flows, strict=True):
            flow.weights = member.fitted.subject_model.functionals(SCORES)
            flow.rotation = torch.eye(SCORES).to(flow.weights)
        posteriors, self._evidence = (
            cohort.posteriors([*self.flows], group, drawn=True),
            list[Evidence](),
        )
        for flow, posterior in zip(self.flows, posteriors, strict=True):
            flow.rotation = mixtures.informed(posterior)
            self._evidence.append(Evidence.of(posterior.turned(flow.rotation)))
        columns = mixtures.telling_columns(self._evidence[0], cohort.inputs)
        for flow in self.flows:
            flow.columns = columns
        self._design = self.flows[0].design(cohort.inputs)
        size, gains = self._best_size()
        if (found := mean_and_error(gains))[0] < found[1]:
            return gains
        blocks = min(self._blocks, _MOST_COMPONENTS // size)
        self._starts = [self._fitted(k, blocks, size, _EM_STEPS) for k in range(len(fit.members))]
        return self._gains(self._starts[1:])

    @property
    def _blocks(self) -> int:
        wanted = round(_SUBJECTS_IN_BLOCKS / len(self.cohort.subjects))
        return min(max(wanted, _FEWEST_BLOCKS), _MOST_BLOCKS)

    def _best_size(self) -> tuple[int, Tensor]:
        tried: dict[int, Tensor] = {}
        for size in _SIZES:
            if tried and size * _SUBJECTS_A_COMPONENT > len(self.cohort.subjects):
                break
            folds = range(1, len(self.fit.members))
            tried[size] = self._gains(
                [self._fitted(k, self._blocks // 2, size, _TRIAL_STEPS) for k in folds]
            )
            best = max(tried, key=lambda each: float(tried[each].mean()))
            # Two components see little of a ring or of three branches, so four are always tried.
            if best != size:
                break
        return best, tried[best]

    def _fitted(self, place: int, blocks: int, size: int, steps: int) -> Mixture:
        member = self.fit.members[place]
        rows = self.cohort.rows(~self.cohort.held_out(member))
        data = self._evidence[place].take(rows), self._design[:, rows]
        generator = seeded(*self.fit.key(member, STAGE, size, blocks))
        start = mixtures.seeded_mixture(*data, blocks, size, generator)
        return mixtures.predictive(
            mixtures.climbed(start, [data[0]], data[1], steps, Pooling()), data[1]
        )

    def _gains(self, of_folds: list[Mixture]) -> Tensor:
        """What the mixtures of all members but the final one add for their held-out subjects."""
        gains = []
        for place, mixture in enumerate(of_folds, start=1):
            rows = self.cohort.rows(self.cohort.held_out(self.fit.members[place]))
            given = mixture.guarded(self._design[:, rows]).given(self._evidence[place].take(rows))
            gains.append(given.logs.logsumexp(0))
        return torch.cat(gains)

    def keep(self, kept: bool) -> None:
        """Give the models their starts, or take the joint flow from them."""
        for place, flow in enumerate(self.flows):
            flow.keep(self._starts[place] if kept else None)
        self._drawn = None

    @property
    def has_start(self) -> bool:
        return bool(self._starts)

    @property
    def kept(self) -> bool:
        return self.flows[0].known

    def _conditions(self, place: int, rows: Tensor) -> tuple[Components, Tensor]:
        """The start for these subjects, and [·, n] what the network is told of them."""
        inputs, columns = self.cohort.inputs, self.flows[place].columns.long()
        told = inputs * torch.zeros_like(inputs[0]).index_fill_(0, columns, 1)
        start = self._starts[place].at(self._design[:, rows])
        return Components(*(part.float() for part in start)), told[rows].T.float()

    def _draw_scores(self, step: int) -> list[Tensor]:
        """For each member, [n, draws, k] scores given the records, under its flow as it stands."""
        drawn = []
        for member, flow, evidence in zip(
            self.fit.members, self.flows, self._evidence, strict=True
        ):
            generator, (count, subjects) = (
                seeded(*self.fit.key(member, STAGE, step)),
                evidence.mean.shape,
            )
            normals = torch.randn(subjects, 1 + count, _DRAWS, generator=generator).to(
                evidence.mean
            )
            given = flow.mixture.guarded(self._design).given(evidence)
            drawn.append(given.draws(normals[:, 1:], normals[:, 0]).mT.float())
        return drawn

    def examples(self, rows: Tensor, step: int, rank: int) -> list[Tensor]:
        """Inputs, output factors and targets [T, members, ·, B] for `rows` [T, members, B]."""
        fit, size = self.fit, rows.shape[-1]
        if not self.kept:
            widths = 2 * SCORES + 1 + self.cohort.inputs.shape[1], SCORES, SCORES
            return [
                torch.zeros(*rows.shape[:2], width, size, device=rows.device) for width in widths
            ]
        began = step // STEPS_A_REVIEW * STEPS_A_REVIEW
        if self._drawn is None or self._drawn[0] != began:
            self._drawn = began, self._draw_scores(began)
        found = []
        for place, (member, drawn) in enumerate(zip(fit.members, self._drawn[1], strict=True)):
            count, each = drawn.shape[-1], []
            for now, own in enumerate(rows[:, place], start=step):
                generator = seeded(*fit.key(member, STAGE, now, rank, SCORES))
                noise = torch.randn(count, size, generator=generator).to(rows.device)
                u, luck = torch.rand(2, 1, size, generator=generator).to(rows.device)
                targets = drawn[own, (luck[0] * _DRAWS).long()].T
                point, velocity = bridge("spherical", noise, targets, u)
                inputs, known = _inputs(*self._conditions(place, own), point, u)
                factor = envelope("spherical", u).expand_as(point)
                each.append((inputs, _padded(factor), _padded(velocity - known)))
            found.append([torch.stack(part) for part in zip(*each, strict=True)])
        return [torch.stack(part, dim=1) for part in zip(*found, strict=True)]

    @torch.no_grad()
    def review(self, trained: NetworkStack) -> Tensor | None:
        """Keep the flows as they now are if held-out subjects gain; then return their gains."""
        folds = [self._tabulated(trained, place) for place in range(1, len(self.flows))]
        gains = self._gains(folds)
        more, error = mean_and_error(gains - self._gains([flow.mixture for flow in self.flows[1:]]))
        if not more > error:
            return None
        for flow, mixture in zip(self.flows, [self._tabulated(trained, 0), *folds], strict=True):
            flow.keep(mixture)
        return gains

    def _tabulated(self, trained: NetworkStack, place: int) -> Mixture:
        """The mixture that fits where the member's flow takes evenly spread noise."""
        rows = self.cohort.rows(~self.cohort.held_out(self.fit.members[place]))
        rows = rows[torch.arange(_POINTS, device=rows.device) * len(rows) // _POINTS]
        (start, told), count = self._conditions(place, rows), len(self._evidence[place].mean)

        def slope(u: Tensor, points: Tensor) -> Tensor:
            inputs, known = _inputs(start, told, points, u.view(1, 1))
            rest = trained.single(self.first_network + place, inputs)[:count]
            return known + rest * envelope("spherical", u)

        uniform = torch.quasirandom.SobolEngine(count, scramble=True, seed=0).draw(_POINTS)
        noise = torch.special.ndtri(uniform.clamp(1e-6, 1 - 1e-6)).T.to(rows.device)
        # Thin components take their shape only near the end of the path.
        grid = torch.linspace(0, math.pi / 2, self.fit.shape.solver_steps + 1).sin().to(rows.device)
        scores = odeint(slope, noise, grid, method="rk4")[-1].double()
        return mixtures.tabulated(
            self._starts[place], scores, self._design[:, rows], _TABULATING_STEPS
        )


def _padded(rows: Tensor) -> Tensor:
    """All networks have one shape, however many scores their flows move."""
    return pad(rows, (0, 0, 0, SCORES - len(rows)))


def _inputs(start: Components, told: Tensor, points: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The network's, and the start's field. Being told that, it can easily sharpen or soften it."""
    chunks, times = (
        chunks_of(points.shape[1], len(start.logs) // 4 + 1),
        u[0].expand(points.shape[1]),
    )
    known = torch.cat([start.take(own).velocity(points[:, own], times[own]) for own in chunks], 1)
    conditions = torch.cat([_padded(known), told])
    return field_inputs(_padded(points), u.expand(1, points.shape[1]), conditions), known
