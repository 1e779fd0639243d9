"""The default's law: a Gaussian process in variance groups, whose leading scores follow a flow.

The k scores z have the flow's density q in place of N(0, I), and given z and the group nothing has
changed. So a record's density in a group is its Gaussian one times E[q(z)/N(z) | record], and a
draw takes the group, then z, and then whatever else is wanted. Without a flow k is 0.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.model.laws.gaussian import GaussianLaw
from pfm_lightning.model.laws.interface import Purpose, Randomness, Records, Visits
from pfm_lightning.model.process import kalman
from pfm_lightning.model.process.cholesky import Slots
from pfm_lightning.model.process.layout import Layout
from pfm_lightning.model.process.scores import Functionals, curve_links, scores_of_draw
from pfm_lightning.model.process.solver import Solver, conditioned, is_short, solver_of
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.process.volatility import SizedCovariance, Sizes
from pfm_lightning.model.shape.interface import FlowOfScores
from pfm_lightning.model.shape.score_flow import FEW_POINTS, POINTS, shared_points
from pfm_lightning.model.shape.tabulated import Posterior

if TYPE_CHECKING:
    from pfm_lightning.model.subject_model import SubjectModel

# Up to so many cells of a subject are drawn from their joint covariance, and more as whole paths.
_FEW_CELLS = 100
# The scores are picked among at least so many weighted draws.
_LEAST_DRAWS = 128
# A measured cell has no variance left, and neither has a curve between two replicates.
_JITTER, _LEAST_VARIANCE = 1e-9, 1e-12


class Sums(NamedTuple):
    """F sums, with `weights` [Q, p, F], of the centred curves at the `nodes` [n or 1, Q]."""

    nodes: StateSpace
    weights: Tensor


class Joint(NamedTuple):
    """The Gaussian law, in one group and given n records, of the scores and then of more."""

    log_weight: Tensor  # [n, 1] the density of the record and the group, without the flow
    mean: Tensor  # [n, k + ·, 1]
    covariance: Tensor  # [n, k + ·, k + ·]

    def scores(self, count: int) -> Posterior:
        return Posterior(self.mean[:, :count].mT, self.covariance[:, :count, :count])


class Normals(NamedTuple):
    """What chooses the `group` [n or 1, 1, S], the `scores` [n or 1, 4·k, S or more], and the
    `rest` [n or 1, ·, S] of a `Joint`."""

    group: Tensor
    scores: Tensor
    rest: Tensor


class SubjectLaw(GaussianLaw):
    """It holds while the model does."""

    model: "SubjectModel"

    def __init__(self, model: "SubjectModel", flow: FlowOfScores | None = None) -> None:
        super().__init__(model)
        self.shares, self.sizes = zip(*model.volatility.groups, strict=True)
        # The groups' integrals over the flow are added up, so they can share the points out.
        groups, shape = len(self.sizes), model.architecture
        shared = shared_points(groups, shape.fewest_points)
        self.flow, self._points = flow, shared if shape.shares_points else [POINTS] * groups
        self.has_flow, self.count = flow is not None, 0 if flow is None else flow.rotation.shape[1]
        self.cost = (1 + self.has_flow) * max(len(self.sizes) / 2, 1)
        self._known_functionals: dict[tuple[int, Sizes], Functionals] = {}

    def _functionals(self, flow: FlowOfScores, label: int, sizes: Sizes) -> Functionals:
        model, known = self.model, self._known_functionals
        if (label, sizes) not in known:
            nodes = model.volatility.scaled(model.kernel_at(model.scores.nodes, label), sizes)
            known[label, sizes] = Functionals.whitened(nodes, flow.weights).turned(flow.rotation)
        return known[label, sizes]

    def links(self, label: int, space: StateSpace, sizes: Sizes) -> Tensor:
        """[n, J, p, k] the covariance of z with the values of a group, whose process is `space`."""
        if self.flow is None:
            return space.noise[..., :0]
        return self._functionals(self.flow, label, sizes).links(space)

    def whose(self, visits: Visits, rows: Tensor | slice = slice(None)) -> tuple[Tensor, int]:
        """The `inputs` and the `copy` that the flow takes for these subjects."""
        return visits.context.inputs[:: visits.shape[1]][rows], self.model.copy_for(visits.label)

    def _solver(self, records: Records, space: StateSpace, sizes: Sizes) -> Solver:
        """The groups share the work on the covariance of short records."""
        if sizes == Sizes():
            return records.solver(space)
        if not is_short(records.seen):
            return solver_of(space, records.seen, records.site_var)
        usual, vary = self.before_flow(records.visits)[1], self.model.volatility.vary
        sized = records.once("groups", lambda: SizedCovariance(usual, records.seen, vary))
        return sized.solver(space, sizes, records.site_var)

    def joints(
        self,
        records: Records,
        sums: Sums | None = None,
        cells: Layout | None = None,
        noise: bool = True,
    ) -> list[Joint]:
        """For each group: of the scores, then of any `sums`, and then of any centred `cells`."""
        groups = zip(self.shares, self.sizes, strict=True)
        return [self._joint(records, *group, sums, cells, noise) for group in groups]

    def _joint(
        self,
        records: Records,
        share: float,
        sizes: Sizes,
        sums: Sums | None,
        cells: Layout | None,
        noise: bool,
    ) -> Joint:
        (mean, usual), label = self.before_flow(records.visits), records.visits.label
        space = self.model.resized(usual, sizes)
        links, prior = self.links(label, space, sizes), torch.eye(self.count).to(mean)[None]
        if sums is not None:
            nodes, weights = self.model.volatility.scaled(sums.nodes, sizes), sums.weights
            at_nodes = self.links(label, nodes, sizes), curve_links(nodes, weights, nodes)
            prior = _bordered(
                prior, weights.flatten(0, 1).T @ torch.cat(at_nodes, -1).flatten(1, 2)
            )
            links = torch.cat([links, curve_links(nodes, weights, space)], -1)
        if cells is not None:
            slots, seen = Slots.of(space, cells), records.layout
            among = slots.covariance(slots, noise)
            among.diagonal(dim1=1, dim2=2).add_(~cells.mask)
            prior = _bordered(prior, torch.cat([cells.pack(links), among], -1))
            links = torch.cat(
                [links, seen.unpack(Slots.of(space, seen).covariance(slots, noise))], -1
            )
        prior.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER).add_(_LEAST_VARIANCE)
        both = torch.cat([(records.values - mean).mT, links], -1)
        white, constant = self._solver(records, space, sizes).whiten(both)
        gram = white.mT @ white
        log_weight = math.log(share) + constant - gram[:, 0, :1] / 2
        return Joint(log_weight, gram[:, 1:, :1], prior - gram[:, 1:, 1:])

    def _log_weights(self, visits: Visits, joints: list[Joint], points: Sequence[slice]) -> Tensor:
        """[n, G] the log-density of each record together with each group."""
        logs = torch.cat([joint.log_weight for joint in joints], dim=1)
        if self.flow is None:
            return logs
        gains = [
            self.flow.log_gain(joint.scores(self.count), *self.whose(visits), part)
            for joint, part in zip(joints, points, strict=True)
        ]
        return logs + torch.cat(gains, dim=1)

    def score(self, records: Records, fillings: int = 1) -> Tensor:
        logs = self._log_weights(records.visits, self.joints(records), self._points)
        return logs.logsumexp(1, keepdim=True)

    def _normals(self, random: Randomness, draws: int, rest: int, least: int) -> Normals:
        def numbers(purpose: Purpose, count: int, draws: int) -> Tensor:
            nothing = self.model.frequencies.new_zeros(1, 0, draws)
            return random.for_subject(purpose, count, draws) if count else nothing

        return Normals(
            numbers(Purpose.GROUP, int(len(self.sizes) > 1), draws),
            numbers(Purpose.SCORES, 4 * self.count, max(draws, least)),
            numbers(Purpose.PATH, rest, draws),
        )

    def _mixed(
        self,
        visits: Visits,
        joints: list[Joint] | None,
        normals: Normals,
        owners: Ints,
        draw: Callable[[int, Ints], Tensor],
    ) -> Tensor:
        """[M, ..., S] each draw from a group that is chosen for it, given any records' `joints`.

        `draw` takes a group and some subjects, and gives the rows of which those are the `owners`.
        """
        groups, count = len(self.sizes), visits.shape[0]
        if groups == 1:
            return draw(0, np.arange(count))
        chances = visits.tensor(np.array([self.shares]))
        if joints is not None:
            chances = self._log_weights(visits, joints, [FEW_POINTS] * groups).softmax(1)
        edges = chances.cumsum(1)[:, :-1, None]
        chosen = (torch.special.ndtr(normals.group) > edges).sum(1).expand(count, -1)
        mixed = None
        for group in chosen.unique().tolist():
            # A record rules most groups out.
            members = (chosen == group).any(1).cpu().numpy()
            drawn, rows = draw(group, np.flatnonzero(members)), visits.positions(members[owners])
            mixed = drawn.new_zeros(len(owners), *drawn.shape[1:]) if mixed is None else mixed
            picked = chosen[visits.tensor(owners)[rows]] == group
            picked = picked.view(len(rows), *[1] * (drawn.dim() - 2), -1)
            mixed[rows] = torch.where(picked, drawn, mixed[rows])
        assert mixed is not None
        return mixed

    def _from_joint(self, records: Records, joint: Joint, normals: Normals, rows: Tensor) -> Tensor:
        """[rows, k + ·, S] the scores by the flow, and the rest given them."""
        joint, count = Joint(*(part[rows] for part in joint)), self.count
        root, white = torch.linalg.cholesky_ex(joint.covariance).L, _of(normals.rest, rows)
        if self.flow is not None:
            scores = self.flow.draws_given(
                joint.scores(count),
                *self.whose(records.visits, rows),
                _of(normals.scores, rows).unflatten(1, (4, count)),
                white.shape[-1],
                None if records.tilt is None else records.tilt[rows],
            )
            centred = scores - joint.mean[:, :count]
            first = torch.linalg.solve_triangular(root[:, :count, :count], centred, upper=False)
            white = torch.cat([first, white], dim=1)
        return torch.baddbmm(joint.mean, root, white)

    def draw_joints(self, records: Records, joints: list[Joint], normals: Normals) -> Tensor:
        """[n, ·, S] what the `joints` have beyond the scores."""
        visits = records.visits

        def draw(group: int, subjects: Ints) -> Tensor:
            drawn = self._from_joint(records, joints[group], normals, visits.tensor(subjects))
            return drawn[:, self.count :]

        return self._mixed(visits, joints, normals, np.arange(visits.shape[0]), draw)

    def are_few(self, visits: Ints) -> Mask:
        return visits * self.model.architecture.features <= _FEW_CELLS

    def draw_given(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        if self.are_few(wanted.sum(1)).all():
            return self.draw_few(records, wanted, draws, noise, random)[0]
        return self.draw_paths(records, wanted, draws, noise, random)

    def draw_few(
        self,
        records: Records,
        wanted: np.ndarray,
        draws: int,
        noise: bool,
        random: Randomness,
        sums: Sums | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`draw_given`, from the cells' joint covariance; and with those the `sums` [n, F, S]."""
        visits, features = records.visits, records.seen.shape[2]
        cells = Layout(wanted[..., None].repeat(features, 2), records.values.device)
        first = 0 if sums is None else sums.weights.shape[-1]
        normals = self._normals(random, draws, first + cells.used.shape[1], _LEAST_DRAWS)
        # A cell takes the same numbers wherever the other subjects' cells put its slot.
        ranks = np.pad(cells.used, ((0, 0), (first, 0)), constant_values=True).cumsum(1) - 1
        rest = normals.rest.take_along_dim(visits.tensor(ranks.clip(0))[..., None], dim=1)
        joints = self.joints(records, sums, cells, noise)
        drawn = self.draw_joints(records, joints, normals._replace(rest=rest))
        centred = visits.at(drawn[:, first:], cells.used).unflatten(0, (-1, features)).mT
        return visits.at(self.before_flow(visits)[0], wanted) + centred, drawn[:, :first]

    def _prior(
        self, visits: Visits, group: int, rows: Tensor, shocks: Tensor, normals: Normals
    ) -> tuple[StateSpace, tuple[Tensor, Tensor], Tensor]:
        """The process of some subjects of a group, Gaussian draws of their curves and noise, and
        those curves' scores [rows, k, S]."""
        sizes, shocks = self.sizes[group], _of(shocks, rows)
        space = self.model.resized(self.before_flow(visits)[1].take(rows), sizes)
        scores = _of(normals.scores, rows)[:, 2 * self.count : 3 * self.count, : shocks.shape[-1]]
        if self.flow is not None:
            links = self._functionals(self.flow, visits.label, sizes).state_links(space)
            scores = scores_of_draw(space, links, shocks, scores)
        return space, kalman.draw(space, shocks), scores

    def draw(self, visits: Visits, draws: int, noise: bool, random: Randomness) -> Tensor:
        (mean, usual), normals = self.before_flow(visits), self._normals(random, draws, 0, 0)
        shocks = random.normal(Purpose.PATH, usual.shocks, draws)

        def draw(group: int, subjects: Ints) -> Tensor:
            rows = visits.tensor(subjects)
            space, (curve, error), gaussian = self._prior(visits, group, rows, shocks, normals)
            if self.flow is not None:
                further = _of(normals.scores, rows).unflatten(1, (4, self.count))
                moves = self.flow.moved(gaussian, *self.whose(visits, rows), further) - gaussian
                curve = curve + self.links(visits.label, space, self.sizes[group]) @ moves[:, None]
            return curve + error if noise else curve

        return mean + self._mixed(visits, None, normals, np.arange(len(mean)), draw).mT

    def draw_paths(
        self, records: Records, wanted: np.ndarray, draws: int, noise: bool, random: Randomness
    ) -> Tensor:
        """`draw_given`, at a cost linear in the visits. Calls with one `random` share their paths.

        A Gaussian draw given the record is moved along the regression on z, to a draw of z.
        """
        visits, (mean, usual) = records.visits, self.before_flow(records.visits)
        joints, normals = self.joints(records), self._normals(random, draws, 0, _LEAST_DRAWS)
        shocks = random.normal(Purpose.PATH, usual.shocks, draws)
        residuals = (records.noisy_values(draws, random) - mean).mT.expand(-1, -1, -1, draws)

        def draw(group: int, subjects: Ints) -> Tensor:
            rows, asked, further = visits.tensor(subjects), wanted[subjects], (0, self.count)
            space, (curve, error), gaussian = self._prior(visits, group, rows, shocks, normals)
            links, sizes = self.links(visits.label, space, self.sizes[group]), self.sizes[group]
            if len(self.sizes) == 1 and sizes == Sizes():
                solver = records.solver(usual)
            else:
                site_var = None if records.site_var is None else records.site_var[rows]
                solver = solver_of(space, records.seen[subjects], site_var)
            # The links go along as further draws of a record of zeros, which gives the regression.
            prior = torch.cat([curve, links], -1), pad(error, further)
            found, weights = conditioned(solver, prior, pad(residuals[rows], further), asked, noise)
            gaussian = gaussian + links.flatten(1, 2).mT @ weights.flatten(1, 2)[..., :draws]
            moves = self._from_joint(records, joints[group], normals, rows) - gaussian
            moves = torch.linalg.solve_ex(joints[group].covariance[rows], moves).result
            owners = visits.tensor(np.nonzero(asked)[0])
            return torch.baddbmm(found[..., :draws], found[..., draws:], moves[owners])

        drawn = self._mixed(visits, joints, normals, np.nonzero(wanted)[0], draw)
        return visits.at(mean, wanted) + drawn.mT

    def components(
        self, visits: Visits, features: list[int], count: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some `features` at n single visits, as a mixture of about `count` Gaussians in all: for
        each group the log-weights [A, n], means [A, n, f] and covariances [A, n, f, f]."""
        mean, usual = self.before_flow(visits)
        for share, sizes in zip(self.shares, self.sizes, strict=True):
            space, means = self.model.resized(usual, sizes), mean[None, :, 0, 0, features]
            covariances = space.marginal()[None, :, 0, features][..., features]
            logs = torch.full_like(means[..., 0], math.log(share))
            if self.flow is not None:
                links = self.links(visits.label, space, sizes)[:, 0, features]
                each = math.ceil(count * share / len(mean))
                weights, centres, spreads = self.flow.components(*self.whose(visits), each)
                spreads = spreads[:, None] if spreads.dim() == 3 else spreads.permute(0, 3, 1, 2)
                logs, means = logs + weights, means + (links @ centres.mT[..., None])[..., 0]
                covariances = covariances + links @ spreads @ links.mT - links @ links.mT
            yield logs, means, covariances


def _of(numbers: Tensor, rows: Tensor) -> Tensor:
    """Some `rows` of random `numbers`, of which all subjects may share a single row."""
    return numbers.expand(len(rows), *numbers.shape[1:]) if len(numbers) == 1 else numbers[rows]


def _bordered(covariance: Tensor, rows: Tensor) -> Tensor:
    """A `covariance` [n or 1, a, a] with b further `rows` [n or 1, b, a + b]."""
    across = rows[..., : covariance.shape[-1]].mT
    return torch.cat([torch.cat([covariance.expand(len(rows), -1, -1), across], -1), rows], 1)
