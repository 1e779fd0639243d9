"""Cause-specific hazards that depend on a subject's curves.

Each is linear in time between Q even nodes. At a node its logarithm is a baseline plus multiples of
the curves' values, of their changes since the node before, and of the covariates. Where the data
ask for it, a multiple changes over time, or a value or covariate acts along a spline.

A record informs the hazards through *channels*, which are linear in its curves: the linear part of
each log-hazard, and then the values that have a spline.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.scores import curve_links
from pfm_lightning.model.process.solver import Solver
from pfm_lightning.model.process.state_space import StateSpace
from pfm_lightning.model.resizable import Resizable
from pfm_lightning.model.terms.splines import Splines, by_input, spline_slopes, spline_values

NODES = 25
_LARGEST_LOG, _LEAST_EXPOSURE, _ROUNDING = 25.0, 0.5, 1e-6


class Departures(NamedTuple):
    """From proportional, log-linear hazards.

    Attributes:
        timed: [T] the places of the plain terms whose multiple changes over time.
        courses: [Q, F] the functions of time that it is then made of.
        splines: [C, ·] recipes. Their places count through the p values and then the covariates.
    """

    timed: Tensor
    courses: Tensor
    splines: Tensor

    def columns(self, plain: Tensor, inputs: Tensor) -> Tensor:
        """[..., Q, T·F + C] from the `plain` terms [..., Q, m], and the splines' `inputs`."""
        timed = plain[..., :0]
        if len(self.timed):
            timed = (plain[..., self.timed.long(), None] * self.courses[:, None]).flatten(-2)
        return torch.cat([timed, Splines.columns_of(self.splines, inputs)], dim=-1)


class Hazard(Resizable):
    """It is empty until it is fitted. Shapes: K kinds, with m = 2p + c plain terms and E further.

    Attributes:
        nodes: [Q] model times.
        centre: [Q, p] what the curves are measured from.
        spreads: [2, p] what their values and their changes are divided by.
        baseline: [Q, K].
        coefficients: [m + E, K] of the values, the changes, the covariates and classes, and the
            columns of the `departures`.
        covariance: [K, m + E, m + E] of their estimates.
        root: [K, Q + m + E, ·] of that of all baselines and coefficients together.
        units: [K, p, 2] how far a standardised value moves with one unit, or with a doubling. The
            one that does not describe the feature is zero.
        occasions: [M, 3] a kind, a time at which such events are found, and the leeway around it.
        peak: [J, 3] the start and end of an early piece of time, and a factor on the hazards in it.
    """

    nodes: Tensor
    centre: Tensor
    spreads: Tensor
    baseline: Tensor
    coefficients: Tensor
    covariance: Tensor
    root: Tensor
    units: Tensor
    timed: Tensor
    courses: Tensor
    splines: Tensor
    occasions: Tensor
    peak: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.start_empty(*type(self).__annotations__)

    @property
    def known(self) -> bool:
        return bool(self.baseline.numel())

    @property
    def departures(self) -> Departures:
        return Departures(self.timed, self.courses, self.splines)

    @property
    def plain_terms(self) -> int:
        """m."""
        return len(self.coefficients) - len(self.timed) * self.courses.shape[-1] - len(self.splines)

    def standardised(self, curves: Tensor) -> Tensor:
        """[..., Q, 2p] the values and changes of `curves` [..., Q, p], which are centred."""
        changes = curves.diff(dim=-2)
        changes = torch.cat([changes[..., :1, :], changes], dim=-2)
        return torch.cat([curves / self.spreads[0], changes / self.spreads[1]], dim=-1)

    def terms(self, curves: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """[n, S, Q, m + E] of centred `curves` and the `others`; and the splines' inputs."""
        others = others.expand(-1, curves.shape[1], -1, -1)
        plain = torch.cat([self.standardised(curves), others], dim=-1)
        inputs = torch.cat([curves + self.centre, others], dim=-1)
        return torch.cat([plain, self.departures.columns(plain, inputs)], dim=-1), inputs

    def identity(self) -> Tensor:
        """[Q, p, Q·p] weights that pick out each feature's curve at each node."""
        return torch.eye(self.centre.numel()).to(self.centre).view(*self.centre.shape, -1)

    def _multiples(self) -> Tensor:
        """[Q, m, K] of the plain terms, at each node."""
        plain, further = self.coefficients.tensor_split([self.plain_terms])
        found = plain.expand(len(self.nodes), -1, -1)
        if not len(self.timed):
            return found
        timed = further[: len(further) - len(self.splines)].unflatten(0, (len(self.timed), -1))
        return found.index_add(1, self.timed.long(), (self.courses @ timed).transpose(0, 1))

    def _splines(self, of_values: bool) -> list[tuple[int, Tensor, Tensor]]:
        """The place, recipes and coefficients of each value that has any, or of each covariate."""
        coefficients = self.coefficients[len(self.coefficients) - len(self.splines) :]
        return [
            (place, self.splines[rows], coefficients[rows])
            for place, rows in by_input(self.splines).items()
            if (place < self.centre.shape[1]) == of_values
        ]

    @property
    def _bent(self) -> list[int]:
        """The features that have a channel of their own."""
        return [place for place, *_ in self._splines(of_values=True)]

    def weights(self) -> Tensor:
        """[Q, p, Q·channels] from the centred curves at the nodes to their part of the channels."""
        features, units = self.centre.shape[1], self.identity().unflatten(2, self.centre.shape)
        multiples = self._multiples()[:, : 2 * features]
        linear = torch.einsum("rbqm,qmk->rbqk", self.standardised(units), multiples)
        return torch.cat([linear, units[..., self._bent]], dim=-1).flatten(2)

    def expected(self, mean: Tensor, context: Context) -> Tensor:
        """[n, S, Q, channels] of curves [n·Q, p] or [n, S, Q, p], with the nodes' `context`."""
        curves = mean if mean.dim() == 4 else mean.view(-1, 1, *self.centre.shape)
        others = context.inputs.unflatten(0, (len(curves), 1, NODES)).expand(
            -1, curves.shape[1], -1, -1
        )
        plain = torch.cat([self.standardised(curves - self.centre), others], dim=-1)
        linear = self.baseline + torch.einsum("nsqm,qmk->nsqk", plain, self._multiples())
        for place, recipes, coefficients in self._splines(of_values=False):
            linear = (
                linear + spline_values(recipes, others[..., place - mean.shape[-1]]) @ coefficients
            )
        return torch.cat([linear, curves[..., self._bent]], dim=-1)

    def logs(self, channels: Tensor) -> Tensor:
        """[..., K] the log-hazards."""
        logs, values = channels.tensor_split([self.baseline.shape[1]], dim=-1)
        for value, (_, recipes, coefficients) in zip(
            values.unbind(-1), self._splines(True), strict=True
        ):
            logs = logs + spline_values(recipes, value) @ coefficients
        return logs

    def by_channel(self, by_logs: Tensor, channels: Tensor) -> Tensor:
        """[..., channels] the gradient of what has the gradient `by_logs` [..., K]."""
        values, found = channels[..., self.baseline.shape[1] :], [by_logs]
        for value, (_, recipes, coefficients) in zip(
            values.unbind(-1), self._splines(True), strict=True
        ):
            found.append(
                (spline_slopes(recipes, value) @ coefficients * by_logs).sum(-1, keepdim=True)
            )
        return torch.cat(found, dim=-1)

    def _places(self, times: Tensor) -> Tensor:
        """[..., Q] how many steps `times` lie after each node."""
        return (times[..., None].clamp(self.nodes[0], self.nodes[-1]) - self.nodes) / self.step

    def shares(self, times: Tensor) -> Tensor:
        """[..., Q] each node's weight in the hazard at `times`."""
        return (1 - self._places(times).abs()).clamp(min=0)

    def exposures(self, starts: Tensor, ends: Tensor) -> Tensor:
        """[..., Q] the integrals of `shares` from `starts` to `ends`, in steps between nodes."""

        def integral(times: Tensor) -> Tensor:
            places = self._places(times)
            return places.clamp(-1, 1) * (1 - places.abs().clamp(max=1) / 2)

        found = integral(ends) - integral(starts)
        for start, end, factor in self.peak.tolist():
            inside = integral(ends.clamp(start, end)) - integral(starts.clamp(start, end))
            found = found + (factor - 1) * inside
        return found.clamp(min=0)

    @property
    def step(self) -> Tensor:
        return self.nodes[1] - self.nodes[0]

    def outcomes(self, table: Tensor) -> "Outcomes":
        """From [n, 3] entries, ends and kinds, which count from 1."""
        (entry, ends, codes), count = table.T, self.baseline.shape[1]
        # A hazard is of those who outlive their entry, so an event at that very time says nothing.
        kinds = one_hot(codes.long() * (ends > entry), count + 1)[:, 1:]
        clear = torch.stack([self._known_clear(k + 1, ends, codes) for k in range(count)], 1)
        clear = clear.maximum(entry[:, None])
        since = torch.where(kinds.any(1), (clear * kinds).sum(1), ends)
        window = self.exposures(since, ends)
        widths = window.sum(1, keepdim=True)
        shares = torch.where(widths > 0, window / widths.clamp(min=1e-12), self.shares(ends))
        until = torch.where(kinds.any(1, keepdim=True), since[:, None], clear)
        exposures, events = (
            self.exposures(entry[:, None], until).mT,
            shares[..., None] * kinds[:, None],
        )
        # An event with hardly any time at risk would leave the likelihood nearly unbounded.
        lacking = (_LEAST_EXPOSURE - exposures.sum(1, keepdim=True)).clamp(min=0)
        exposures = exposures + lacking * events.sum(-1, keepdim=True) * (widths[..., None] == 0)
        return Outcomes(exposures[:, None], events[:, None], window[:, None, :, None])

    def _known_clear(self, kind: int, ends: Tensor, codes: Tensor) -> Tensor:
        """[n] the last time at which each record is known to be free of this `kind` of event."""
        _, times, leeway = self.occasions_of(kind)
        if not len(times):
            return ends
        passed = torch.searchsorted((times - leeway - _ROUNDING), ends.contiguous())
        times = pad(times, (2, 0), value=-torch.inf)
        found = ends <= times[passed + 1] + leeway[0] + _ROUNDING
        struck = torch.where(found, times[passed], ends)
        return torch.where(codes == kind, struck, torch.where(found, ends, times[passed + 1]))

    def occasions_of(self, kind: int) -> Tensor:
        """[3, ·] those of one kind, which counts from 1."""
        every = self.occasions.view(-1, 3)
        return every[every[:, 0] == kind].T


def rates(logs: Tensor) -> Tensor:
    """Hazards, in events a step, that stay finite."""
    return logs.clamp(-2 * _LARGEST_LOG, _LARGEST_LOG).exp()


class Outcomes(NamedTuple):
    """How n records end.

    Attributes:
        exposures: [n, 1, Q, K] the time at risk that is known to have passed without an event.
        events: [n, 1, Q, K] the event's node weights.
        windows: [n, 1, Q, 1] the time within which it happened, if it is dated at a later visit.
    """

    exposures: Tensor
    events: Tensor
    windows: Tensor

    def _within(self, hazards: Tensor) -> Tensor:
        """[n, S] the cumulative hazard of all kinds over the window."""
        return (hazards * self.windows).sum((2, 3)).clamp(min=1e-6)

    def log_likelihood(self, logs: Tensor) -> Tensor:
        """[n, S] given log-hazards [n, S, Q, K]."""
        hazards, censored = rates(logs), 1 - self.events.sum((2, 3))
        struck = (hazards * self.events).sum((2, 3)) + censored.round()
        if self.windows.any():
            within = self._within(hazards)
            struck = struck * -(-within).expm1() / within
        return struck.log() - (hazards * self.exposures).sum((2, 3))

    def expected(self, logs: Tensor) -> Tensor:
        """[n, S, Q, K] hazard times the time at risk, of which a window is a share."""
        hazards = rates(logs)
        if not self.windows.any():
            return hazards * self.exposures
        within = self._within(hazards)[..., None, None]
        return hazards * (self.exposures + self.windows * (1 / within - 1 / within.expm1()))

    def gradients(self, logs: Tensor) -> Tensor:
        """[n, S, Q, K] those of `log_likelihood`."""
        struck = rates(logs) * self.events
        return struck / (struck.sum((2, 3), keepdim=True) + 1e-300) - self.expected(logs)


class Forecast(NamedTuple):
    """What n records say of F centred sums of their curves, and what that was found from."""

    mean: Tensor  # [n, F]
    root: Tensor  # [n, F, F]
    log_likelihood: Tensor  # [n] of the record
    links: Tensor  # [n, J, p, F]

    def draws(self, normals: Tensor) -> Tensor:
        """[n, S, Q, F/Q] for `normals` [..., F, S]."""
        drawn = self.mean[:, None] + (self.root @ normals).mT
        return drawn.unflatten(2, (NODES, -1))


def forecast(
    nodes: StateSpace, weights: Tensor, space: StateSpace, residuals: Tensor, solver: Solver
) -> Forecast:
    """Condition the sums of `curve_links` on the seen `residuals` [n, J, p]."""
    links = curve_links(nodes, weights, space)
    prior = weights.flatten(0, 1).T @ curve_links(nodes, weights, nodes).flatten(1, 2)
    white, constant = solver.whiten(torch.cat([residuals[..., None], links], -1))
    gram = white.mT @ white
    jitter = (1e-8 * prior.diagonal(dim1=1, dim2=2) + 1e-12).diag_embed()
    root = torch.linalg.cholesky_ex(prior + jitter - gram[:, 1:, 1:]).L
    return Forecast(gram[:, 0, 1:], root, constant[:, 0] - gram[:, 0, 0] / 2, links)
