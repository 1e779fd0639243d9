import numpy as np
import pytest
import torch

from pfm_lightning.model.process import kalman, scores
from pfm_lightning.model.process.cholesky import covariance
from pfm_lightning.model.process.state_space import Dynamics, StateSpace

NODES = np.linspace(0.02, 0.98, scores.NODES)
# Two visits share a time, two nearly do, one is a node and one lies beyond them.
VISITS = np.array([0.0, 0.1, 0.1, 0.35, 0.350001, NODES[9], 1.4])


def process(times):
    rng, times = np.random.default_rng(0), torch.tensor(times)
    level, slope = torch.tensor(rng.normal(size=(2, 2, 9)))
    parts = (level + slope * times[:, None, None].sin()).split([3, 2, 2, 2], dim=-1)
    return StateSpace(*parts, times[:, None] / torch.tensor([0.2, 0.5]))


def as_record(space):
    return StateSpace(*(part[None] for part in space))


@pytest.fixture(scope="module")
def linked():
    nodes, visits = process(NODES), as_record(process(VISITS))
    weights = scores.principal_functionals(nodes, 4)
    functionals = scores.Functionals.whitened(nodes, weights)
    links = functionals.state_links(visits)
    assert np.allclose(Dynamics(visits).observe @ links, functionals.links(visits))
    return weights, visits, links


def test_links_are_the_covariance_with_white_functionals_of_the_curve(linked):
    weights, visits, links = linked
    both = as_record(process(np.concatenate([NODES, VISITS])))
    joint = covariance(both._replace(noise=0 * both.noise))[0, : len(NODES)]
    with_scores = torch.einsum("mak,majb->jbk", weights, joint)
    own = torch.einsum("jbk,jbl->kl", with_scores[: len(NODES)], weights)
    assert np.allclose(own, np.eye(4))
    assert np.allclose(Dynamics(visits).observe @ links, with_scores[len(NODES) :], atol=1e-7)


def test_the_scores_of_a_draw_have_that_covariance_with_it(linked):
    _, visits, links = linked
    size = len(VISITS) * visits.shocks
    normals, further = torch.eye(size + 4).double()[None].split([size, 4], dim=1)
    normals = normals.unflatten(1, (len(VISITS), -1))
    found = scores.scores_of_draw(visits, links, normals, further)[0]
    curve, error = kalman.draw(visits, normals)
    assert np.allclose(found @ found.T, np.eye(4), atol=1e-5)
    assert np.allclose(curve @ found.T, Dynamics(visits).observe @ links, atol=1e-5)
    assert np.allclose(error @ found.T, 0)
