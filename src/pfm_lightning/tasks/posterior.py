"""What records say of their subjects. Every task asks this, whatever the model.

The law has the variance groups and the shape. Here it meets the observed cells, the error of the
parameters, and the events. Shapes: n subjects, J visits of which M are wanted, p features, S draws,
and the hazards' Q nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Law, Purpose, Records
from pfm_lightning.model.laws.subject import Joint, Normals, SubjectLaw, Sums
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.model.process.hazard import NODES, Hazard, Outcomes, forecast, rates
from pfm_lightning.model.process.solver import Solver, unexplained
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import Sizes
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.parameters import Changes, added_curves
from pfm_lightning.tasks.randomness import (
    VERSIONS,
    SubjectRandomness,
    stratified,
    subject_generator,
)
from pfm_lightning.tasks.survival import (
    expected_channels,
    node_context,
    node_kernel,
    paired_normals,
    with_nodes,
)

# The curves over which a chance of events is averaged: roughly, and closely.
FEW_CURVES, MANY_CURVES = 128, 512
# Drawing a few cells takes this many times less memory than drawing whole paths.
_LESS_MEMORY = 4

Result = TypeVar("Result")


class Gaussian(NamedTuple):
    """Records under the process alone, without variance groups or a flow."""

    residuals: Tensor  # [n, J, p, 1]
    space: StateSpace
    solver: Solver


class Posterior:
    """Of the subjects of a `batch`, as members of class `label`, on the law's scale."""

    def __init__(self, fitted: Fitted, batch: Batch, label: int, law: Law | None = None) -> None:
        self.fitted, self.batch, self.label, self.law = fitted, batch, label, law or fitted.law
        self.visits, self._records = batch.schedule(fitted, label), cast(Records | None, None)

    def _observed(self, uniform: Floats | float) -> tuple[Records, Callable[[], Tensor]]:
        batch = self.batch
        return self.fitted.observation.observe(self.visits, batch.values, batch.sides, uniform)

    @property
    def records(self) -> Records:
        # Not a cached_property, whose lock would make the batches' threads wait for each other.
        self._records = self._records or self._observed(0.5)[0]
        return self._records

    def drawn_records(self, draws: int, random: SubjectRandomness) -> Records:
        """With a random place in each interval for every draw, if the law needs one."""
        if not self.fitted.observation.sampled(self.batch.values).any():
            return self.records
        return self._observed(random.uniform(Purpose.CELL, draws, self.batch.values.shape[2]))[0]

    @property
    def gaussian(self) -> Gaussian:
        mean, space = GaussianLaw(self.fitted.model).before_flow(self.visits)
        return Gaussian((self.records.values - mean).mT, space, self.records.solver(space))

    def unexplained(self, curves: Tensor, wanted: Mask, noise: bool = True) -> Tensor:
        """[M, S, p] how values move when `curves` [n, J, p, S] are added to the subjects' means.

        A subject's visits take back as much of them as they determine.
        """
        return unexplained(self.gaussian.solver, curves, wanted, noise).mT

    def log_prob(self) -> Tensor:
        """[n] the log-density of each subject's measured cells, in the user's units."""
        values = self.batch.values
        coarse = self.fitted.observation.sampled(values).any()
        records, log_weights = self._observed(stratified(*values.shape[1:]) if coarse else 0.5)
        total = log_weights() + self.law.score(records, VERSIONS)
        return total.logsumexp(1) - np.log(total.shape[1])

    def draw(
        self,
        wanted: Mask,
        draws: int,
        noise: bool,
        random: SubjectRandomness,
        parameters: Changes | None = None,
        outcomes: bool = False,
    ) -> Tensor:
        """[M, S, p] at the `wanted` visits, each draw with its `parameters` to first order.

        With events, a subject is taken to be free of them at each such visit, or with `outcomes`
        to end as the panel says.
        """
        fitted, batch, records = self.fitted, self.batch, self.drawn_records(draws, random)
        events = batch.panel.outcomes is not None if outcomes else bool(fitted.schema.kinds)
        resampled, moves = events and self.law.has_flow and not outcomes, []
        if parameters is not None:
            curves = added_curves(fitted.subject_model, records, parameters)
            if self._subject_law.flow is fitted.subject_model.mixture and not resampled:
                tilt, curves = self._as_tilt(curves, wanted)
                records = replace(records, tilt=tilt)
            moves.append(self.unexplained(curves, wanted, noise))
        if resampled:
            drawn = self._survivors(wanted, draws, noise, random)
        else:
            drawn = self.law.draw_given(records, wanted, draws, noise, random)
            moves += [self._event_moves(wanted, noise, outcomes)] if events else []
        drawn = sum(moves, drawn)
        if not noise:
            return drawn
        cells = self.visits, batch.values, batch.sides
        return fitted.observation.beyond_limits(*cells, wanted, drawn)

    # The rest is for the default's model, which alone has parameter error and events.

    @property
    def _subject_law(self) -> SubjectLaw:
        return cast(SubjectLaw, self.law)

    @property
    def _hazard(self) -> Hazard:
        return self.fitted.subject_model.hazard

    def _as_tilt(self, curves: Tensor, wanted: Mask) -> tuple[Tensor, Tensor]:
        """The `Records.tilt` that stands for added `curves`, and what is left of them.

        A cohort's mean is uncertain because the shares of its branches are, far more than their
        places. A tilt moves the mean as a shift would, and leaves the branches where they are.
        """
        space, used = self.gaussian.space, self.visits.tensor(wanted | self.records.measured)
        links = self._subject_law.links(self.label, space, Sizes())
        rest = (space.variances() - links.square().sum(-1)).clamp(min=1e-9)
        weighted = (links * (used[..., None] / rest)[..., None]).flatten(1, 2).mT
        precision = weighted @ links.flatten(1, 2) + torch.eye(links.shape[-1]).to(links)
        tilt = torch.linalg.solve_ex(precision, weighted @ curves.flatten(1, 2)).result
        return tilt, curves - links @ tilt[:, None]

    @property
    def outcomes(self) -> Outcomes:
        """How the records end."""
        ends = cast(Floats, self.batch.panel.outcomes)[self.batch.subjects]
        return self._hazard.outcomes(self.fitted.tensor(ends))

    def _at_nodes(self, weights: Tensor) -> Sums:
        return Sums(node_kernel(self.fitted, self.batch, self.label), weights)

    def _as_channels(self, sums: Tensor) -> Tensor:
        """[n, S, Q, ·] from the centred curves' part [n, ·, S]."""
        return expected_channels(self.fitted, self.batch, self.label) + _by_node(sums)

    def _sums(self, weights: Tensor, draws: int) -> Tensor:
        law, first = self._subject_law, 1 + 4 * self._subject_law.count
        normals = self.fitted.tensor(paired_normals(first + weights.shape[-1], draws))[None]
        joints = law.joints(self.records, self._at_nodes(weights))
        return law.draw_joints(self.records, joints, Normals(*normals.tensor_split([1, first], 1)))

    def curves(self, draws: int) -> tuple[Tensor, Tensor]:
        """[n, S, Q, p] evenly spread centred curves at the nodes, and [n, 1, Q, c] other inputs."""
        fitted, hazard = self.fitted, self._hazard
        context = node_context(fitted, self.batch.panel, self.batch.subjects, self.label)
        mean = fitted.model.process.mean(context).view(-1, 1, *hazard.centre.shape)
        curves = mean - hazard.centre + _by_node(self._sums(hazard.identity(), draws))
        return curves, context.inputs.unflatten(0, (len(mean), 1, NODES))

    def channels(self, draws: int) -> Tensor:
        """[n, S, Q, ·] evenly spread draws of the hazards' channels, given the visits alone."""
        return self._as_channels(self._sums(self._hazard.weights(), draws))

    def draw_with_channels(
        self, wanted: Mask, draws: int, noise: bool, random: SubjectRandomness
    ) -> tuple[Tensor, Tensor]:
        """[M, S, p] values given the visits alone, and the channels [n, S, Q, ·] of each draw."""
        fitted, batch, law = self.fitted, self.batch, self._subject_law
        if law.are_few(wanted.sum(1)).all():
            sums = self._at_nodes(self._hazard.weights())
            values, drawn = law.draw_few(self.records, wanted, draws, noise, random, sums)
            return values, self._as_channels(drawn)
        panel, places = with_nodes(fitted, batch.panel.select(batch.subjects))
        whole = Batch.of(panel, np.arange(len(panel)))
        nodes, asked = whole.present & np.isin(whole.visits, places), whole.present.copy()
        asked[whole.present & ~nodes], asked[nodes] = wanted[batch.present], False
        records, random = whole.records(fitted, self.label)[0], replace(random, batch=whole)
        curves = law.draw_paths(records, nodes, draws, False, random).unflatten(0, (-1, NODES))
        context = node_context(fitted, batch.panel, batch.subjects, self.label)
        channels = self._hazard.expected(curves.transpose(1, 2), context)
        return law.draw_paths(records, asked, draws, noise, random), channels

    def _exposures(self) -> Tensor:
        """[n, J, Q] the time at risk until each visit, or until the last measured one if later."""
        times, measured = self.batch.panel.times[self.batch.visits], self.batch.measured
        first = np.take_along_axis(times, measured.argmax(1)[:, None], 1)
        last = np.where(measured, times, first).max(1, keepdims=True)
        return self._hazard.exposures(*map(self.fitted.tensor, (first, np.maximum(times, last))))

    def _survivors(
        self, wanted: Mask, draws: int, noise: bool, random: SubjectRandomness
    ) -> Tensor:
        """[M, S, p] given no event until each visit, under a flow.

        A shift would put draws between its branches. So a curve stays for as long as it is likely
        to have lasted, and then a longer-lived one takes its place.
        """
        count, owners = max(draws, FEW_CURVES), self.fitted.tensor(np.nonzero(wanted)[0])
        drawn, channels = self.draw_with_channels(wanted, count, noise, random)
        hazards = rates(self._hazard.logs(channels)).sum(-1)
        weights = count * self.visits.at(-self._exposures() @ hazards.mT, wanted).softmax(1)
        uniform = torch.special.ndtr(random.for_subject(Purpose.EVENT, 2, draws))
        (stay, pick), edges = uniform[owners].unbind(1), (weights - 1).clamp(min=0).cumsum(1)
        others = torch.searchsorted(edges, pick * edges[:, -1:]).clamp(max=count - 1)
        kept = torch.where(stay < weights[:, :draws], torch.arange(draws).to(others), others)
        return drawn.take_along_dim(kept[..., None], 1)

    def _event_moves(self, wanted: Mask, noise: bool, outcomes: bool) -> Tensor:
        """[M, 1, p] how far the means move, given the `outcomes` or no event until each visit.

        By Stein's identity, a weight on the channels moves a mean by its covariance with them,
        times the weighted mean of the log-weight's gradient.
        """
        hazard, (residuals, space, solver) = self._hazard, self.gaussian
        found = forecast(*self._at_nodes(hazard.weights()), space, residuals[..., 0], solver)
        drawn = found.draws(self.fitted.tensor(paired_normals(found.mean.shape[1], FEW_CURVES)))
        channels = expected_channels(self.fitted, self.batch, self.label) + drawn
        logs = hazard.logs(channels)
        if outcomes:
            slopes = hazard.by_channel((ends := self.outcomes).gradients(logs), channels).flatten(2)
            gradients = ends.log_likelihood(logs).softmax(1)[:, None] @ slopes
        else:
            hazards, exposures = rates(logs), self._exposures()
            alive = (-exposures @ hazards.sum(-1).mT).softmax(-1)
            slopes = alive @ hazard.by_channel(hazards, channels).flatten(2)
            gradients = -slopes * exposures.repeat_interleave(channels.shape[-1], -1)
        gradients = self.visits.at(gradients.expand(-1, wanted.shape[1], -1), wanted)
        return gradients[:, None] @ self.unexplained(found.links, wanted, noise)

    def scores(self, seed: int | None) -> Tensor:
        """[n, 1 + k, k] the mean and the covariance of the scores before their flow, given the
        visits and any outcomes.

        A subject counts in its likeliest variance group, and an interval as a normal measurement.
        A flexible flow would take the errors of both for a shape, so a `seed` draws them.
        """
        fitted, batch, law, records = self.fitted, self.batch, self._subject_law, self.records
        if seed is not None:
            random = SubjectRandomness(fitted, batch, (seed,))
            observation = cast(Thresholded, fitted.observation)
            records = observation.pinned_down(records, batch.values, batch.sides, random)
        if batch.panel.outcomes is None:
            joints = law.joints(records)
        else:
            joints = law.joints(records, self._at_nodes(self._hazard.weights()))
            joints = [self._given_outcomes(joint) for joint in joints]
        logs = torch.cat([joint.log_weight for joint in joints], dim=1)
        if seed is not None and len(joints) > 1:
            streams = (subject_generator(name, (seed,)) for name in batch.panel.ids[batch.subjects])
            logs += fitted.tensor(np.stack([each.gumbel(size=len(joints)) for each in streams]))
        moments = torch.stack([torch.cat(joint.scores(law.count), dim=1) for joint in joints], 1)
        return moments.take_along_dim(logs.argmax(1).view(-1, 1, 1, 1), 1)[:, 0]

    def _given_outcomes(self, joint: Joint) -> Joint:
        """That of the scores, with how each record ends weighed in and matched by its moments."""
        count, root = self._subject_law.count, torch.linalg.cholesky_ex(joint.covariance).L
        normals = self.fitted.tensor(paired_normals(root.shape[1], FEW_CURVES))
        channels = self._as_channels((joint.mean + root @ normals)[:, count:])
        each, root = self.outcomes.log_likelihood(self._hazard.logs(channels)), root[:, :count]
        # Exactly white, so that an end which says nothing changes nothing.
        spread = torch.linalg.cholesky(normals[:count] @ normals[:count].T / FEW_CURVES)
        white = torch.linalg.solve_triangular(spread, normals[:count], upper=False)
        weighted = each.softmax(1)[:, None] * white
        shift = weighted.sum(-1, keepdim=True)
        variances, axes = torch.linalg.eigh(weighted @ white.T - shift * shift.mT)
        narrowed = root[..., :count] @ axes * variances.clamp(0.1, 1).sqrt()[:, None]
        mean = joint.mean[:, :count] + root[..., :count] @ shift
        return Joint(joint.log_weight + each.logsumexp(1)[:, None], mean, narrowed @ narrowed.mT)


def _by_node(sums: Tensor) -> Tensor:
    return sums.mT.unflatten(2, (NODES, -1))


def each_posterior(
    fitted: Fitted,
    panel: Panel,
    compute: Callable[[Posterior], Result],
    title: str,
    draws: int,
    among: Mask | bool = True,
    law: Law | None = None,
) -> Iterator[Result]:
    """`compute` of every batch, sized for so many `draws`, with progress under `title`.

    A subject without a label is taken in every class. `among` [n, K or 1] may rule more out.
    """
    law, labels = law or fitted.law, panel.labels[:, None]
    possible = ((labels == np.arange(fitted.classes)) | (labels < 0)) & among
    work = (
        (batch, label)
        for label, members in enumerate(possible.T)
        for batch in batches(panel, np.flatnonzero(members), draws, law.independent)
    )
    device = fitted.model.device
    return each_of(work, lambda pair: compute(Posterior(fitted, *pair, law)), title, device)


def at_visits(
    fitted: Fitted,
    panel: Panel,
    positions: Ints,
    draw: Callable[[Posterior, Mask], Tensor],
    title: str,
    draws: int,
    among: Mask | bool = True,
    law: Law | None = None,
) -> Iterator[tuple[int, Ints, Floats]]:
    """As `each_posterior`, for what is drawn at some `positions` of the panel.

    `draw` gets a batch's wanted visits. Its result comes with the class, and with the places of
    those visits among the `positions`.
    """
    law, places = law or fitted.law, np.full(len(panel.times), -1)
    places[positions] = np.arange(len(positions))

    def compute(posterior: Posterior) -> tuple[int, Ints, Floats]:
        visits = posterior.batch.visits
        wanted = posterior.batch.present & (places[visits] >= 0)
        return posterior.label, places[visits[wanted]], draw(posterior, wanted).cpu().numpy()

    counts = np.bincount(panel.owners[positions], minlength=len(panel))[:, None]
    draws, few = max(draws, FEW_CURVES * bool(fitted.schema.kinds)), law.are_few(counts)
    # Few cells are drawn in another way, and a subject's draws must not depend on its batch.
    for chosen, width in (few & (counts > 0), draws // _LESS_MEMORY), (~few & (counts > 0), draws):
        yield from each_posterior(fitted, panel, compute, title, width, among & chosen, law)
