import numpy as np
import torch
from scipy.optimize import isotonic_regression

from pfm_lightning.fit import lbfgs
from pfm_lightning.fit.curves import smoothness


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def test_non_increasing_fit_equals_scipys():
    values, weights = normal(5, 9), normal(5, 9, seed=1).exp()
    rows = zip(values.numpy(), weights.numpy(), strict=True)
    expected = [isotonic_regression(v, weights=w, increasing=False).x for v, w in rows]
    assert np.allclose(smoothness.non_increasing(values, weights), expected)


def test_evidence_finds_the_variance_of_signal_and_drops_noise():
    truth = normal(1, 3, 200) * torch.tensor([1.0, 0.3, 0.0])[:, None]
    estimate, information = truth + 0.1 * normal(1, 3, 200, seed=1), 100 * torch.eye(600).double()
    start, curves = (
        torch.full((1, 600), 1e-8).double(),
        smoothness.Curves(torch.arange(600).view(1, 3, 200), 1.5),
    )
    found = smoothness.likeliest_variances(
        information[None], 100 * estimate.flatten(1), start, [curves]
    )
    assert np.allclose(found[0, [0, 200]], [1.0, 0.09], rtol=0.3)
    assert found[0, 400] < 1e-6


def test_lbfgs_finds_a_minimum_beside_a_region_of_nan():
    def objective(point):
        return (50 * point - point.log()).sum(), 50 - 1 / point

    start = torch.tensor([0.5, 0.9]).double()
    point = lbfgs.minimise(objective, start, lambda gradient: gradient, 60)[0]
    assert np.allclose(point, 1 / 50, atol=1e-5)


def test_the_direction_is_that_of_the_bfgs_updates():
    moves, root, first = normal(4, 6), normal(6, 6, seed=1), normal(6, seed=2).exp()
    changes, gradient = moves @ (root @ root.T), normal(6, seed=3)
    inverse = first.diag() * (moves[-1] @ changes[-1]) / (changes[-1] @ (first * changes[-1]))
    for move, change in zip(moves, changes, strict=True):
        across = torch.eye(6) - move.outer(change) / (move @ change)
        inverse = across @ inverse @ across.T + move.outer(move) / (move @ change)
    found = lbfgs.Memory(moves, changes).direction(gradient, lambda own: first * own)
    assert torch.allclose(found, -inverse @ gradient)


def test_a_memory_carries_on_where_the_steps_were_broken_off():
    root, start = normal(8, 8), normal(8, seed=1)

    def go(point, steps, memory=None):
        def quadratic(point):
            return (point @ root).square().sum() / 2, root @ (point @ root)

        return lbfgs.minimise(quadratic, point, lambda gradient: gradient, steps, memory)

    point, memory, taken = go(start, 3)
    assert taken == 3
    assert torch.equal(go(point, 4, memory)[0], go(start, 7)[0])
