"""Score tests for hazard ratios that change over time, and for effects along a curve."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from pfm_lightning.fit.events.likelihood import Draws
from pfm_lightning.model.process.hazard import NODES, Departures, Hazard
from pfm_lightning.model.terms.interface import Source
from pfm_lightning.model.terms.splines import Splines, bends

_FEWEST_EVENTS, _EVENTS_A_COLUMN, _WIDEST_SOURCE = 30, 6, 4
# Only so many of the functions of time, or of a spline's bends, are tested.
_TESTED, _VALUES_FOR_KNOTS = 2, 100_000


def courses_over(times: Tensor, nodes: Tensor) -> Tensor:
    """[Q, F] a line and bends, orthonormal over the events' `times` and level beyond them."""
    spread = times.std(correction=0).clamp(min=1e-6)
    times, nodes = ((t - times.mean()) / spread for t in (times, nodes))
    nodes = nodes.clamp(times.min(), times.max())[:, None]
    return torch.cat([nodes, Splines.columns_of(bends(0, times), nodes)], dim=1)


def _candidates(draws: list[Draws], sources: Sequence[Source]) -> Iterator[Departures]:
    hazard, features = draws[0].hazard, draws[0].curves.shape[-1]
    nothing = hazard.nodes[:0]
    sources = [source for source in sources if len(source.columns) <= _WIDEST_SOURCE]
    timed = [[a] for a in range(features)] + [
        [2 * features + c for c in s.columns] for s in sources
    ]
    for places in timed:
        if places[0] not in hazard.timed:
            yield Departures(nothing.new_tensor(places), hazard.courses, nothing)
    # One draw of each subject, at the nodes at which it is at risk.
    at_risk = [
        torch.cat([d.curves[:, 0] + hazard.centre, d.others[:, 0]], -1)[
            (d.outcomes.exposures + d.outcomes.windows)[:, 0].any(-1)
        ]
        for d in draws
    ]
    inputs = torch.cat(at_risk)
    inputs = inputs[:: len(inputs) // _VALUES_FOR_KNOTS + 1]
    for place in [*range(features), *(features + s.columns[0] for s in sources if s.numeric)]:
        taken = len(hazard.splines) and place in hazard.splines[:, 0]
        if not taken and len(recipes := bends(place, inputs[:, place])):
            yield Departures(nothing, hazard.courses, recipes)


def best_departure(
    draws: list[Draws], point: Tensor, sources: Sequence[Source]
) -> Departures | None:
    """The candidate with the strongest evidence, if it passes the Bayesian information criterion
    with an allowance for their number."""
    hazard = draws[0].hazard
    events = float(sum(each.outcomes.events.sum() for each in draws))
    room = events / _EVENTS_A_COLUMN - (len(hazard.coefficients) - hazard.plain_terms)
    if events < _FEWEST_EVENTS or room < hazard.courses.shape[1]:
        return None
    if not (candidates := list(_candidates(draws, sources))):
        return None
    tested = [
        c._replace(courses=c.courses[:, :_TESTED], splines=c.splines[:_TESTED]) for c in candidates
    ]
    strengths = _score_tests(draws, point, tested).square().amax(0)
    sizes = [len(c.timed) * c.courses.shape[1] + len(c.splines) for c in tested]
    best = torch.stack([part.max() for part in strengths.split(sizes)])
    price = math.log(events) + 2 * math.log(len(point) * sum(sizes))
    return candidates[int(best.argmax())] if best.max() > price else None


def _score_tests(draws: list[Draws], point: Tensor, candidates: list[Departures]) -> Tensor:
    """[K, C] z for each further column, given the baseline and all present terms."""
    scores, grams, known = [], [], point.shape[1]
    for each in draws:
        terms, inputs = each.terms()
        by_draw, slopes, expected = each.weighed(point, terms)
        weights = by_draw.softmax(1)[..., None, None]
        columns = torch.cat([terms, *(c.columns(terms, inputs) for c in candidates)], dim=-1)
        counted = weights * each.weights.view(-1, 1, 1, 1)
        slopes, expected = counted * slopes, (counted * expected).sum(1)
        scores.append(torch.cat([slopes.mT, slopes.mT @ columns], dim=-1).sum(1))
        nodes = torch.eye(NODES).to(point).expand(len(terms), -1, -1)
        usual = torch.cat([nodes, (weights * columns).sum(1)], dim=-1).flatten(0, 1)
        grams.append((expected.flatten(0, 1).T[:, None] * usual[:, :known].T) @ usual)
    gram, found = torch.stack(grams).sum(0), torch.cat(scores).transpose(0, 1)
    ridge = 1e-3 * torch.eye(known).to(gram)
    left = found[..., known:] - found[..., :known] @ torch.linalg.solve(
        gram[..., :known] + ridge, gram[..., known:]
    )
    return left.sum(1) / left.norm(dim=1).clamp(min=1)


def depart(hazard: Hazard, further: Departures | None) -> None:
    """Add a departure, or with None remove all. Their coefficients start at zero."""
    plain = hazard.coefficients[: hazard.plain_terms]
    hazard.timed = hazard.nodes[:0] if further is None else torch.cat([hazard.timed, further.timed])
    hazard.splines = (
        hazard.nodes[:0] if further is None else torch.cat([hazard.splines, further.splines])
    )
    count = len(hazard.timed) * hazard.courses.shape[-1] + len(hazard.splines)
    hazard.coefficients = torch.cat([plain, plain.new_zeros(count, plain.shape[1])])
