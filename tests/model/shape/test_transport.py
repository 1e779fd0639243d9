import pytest
import torch

from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.shape.field import Velocity, bridge, envelope, field_inputs, velocity_of
from pfm_lightning.model.shape.transport import Transport


def make(depth=2, activation="silu", path="straight", steps=32, rows=6):
    generator = torch.Generator().manual_seed(depth)
    network = StackedMLP(2, [3 + 1 + 2, *[12] * depth, 3], activation)
    network.initialise(generator)
    for weight in network.weights:
        weight.data *= 2.5
    points, conditions = torch.randn(rows, 5, generator=generator).double().split([3, 2], dim=1)
    return Transport(network.requires_grad_(False), 1, path, steps), points, conditions


@pytest.mark.parametrize("path", ["straight", "spherical"])
def test_pulling_back_undoes_pushing(path):
    transport, points, conditions = make(path=path)
    pushed = transport.push(points, conditions)
    assert (pushed - points).abs().max() > 0.3
    assert torch.allclose(transport.pull_back(pushed, conditions)[0], points, atol=1e-6)


@pytest.mark.parametrize("activation", ["relu", "silu"])
@pytest.mark.parametrize("depth", [1, 2, 3, 5])
@pytest.mark.parametrize("field", [velocity_of, Velocity], ids=["closed form", "autograd"])
def test_velocity_and_divergence_are_those_of_the_trained_network(field, depth, activation):
    transport, points, conditions = make(depth, activation, "spherical")
    network, u = transport.network.double(), torch.tensor(0.3).double()

    def trained(columns):
        inputs = field_inputs(columns, u.expand(1, 6), conditions.T)
        return network(inputs.expand(2, -1, -1))[1] * envelope("spherical", u)

    jacobian = torch.autograd.functional.jacobian(trained, points.T)
    velocity, divergence = field(network, 1, "spherical", conditions.T).with_divergence(u, points.T)
    assert torch.allclose(velocity, trained(points.T))
    assert torch.allclose(divergence[0], torch.einsum("anan->n", jacobian))
    assert divergence.abs().max() > 0.01


def test_log_determinant_equals_autograd_through_an_independent_solver():
    transport, points, conditions = make()
    network = transport.network.double()

    def pull(columns, steps=200):
        def slope(u, x):
            return network.single(1, field_inputs(x, x.new_full((1, 6), u), conditions.T))

        for step in range(steps):
            u = 1 - step / steps
            half = columns - slope(u, columns) / (2 * steps)
            columns = columns - slope(u - 0.5 / steps, half) / steps
        return columns

    jacobian = torch.autograd.functional.jacobian(lambda x: pull(x).sum(1), points.T)
    expected = torch.linalg.slogdet(jacobian.permute(2, 0, 1))[1]
    assert expected.abs().max() > 0.1
    assert torch.allclose(transport.pull_back(points, conditions)[1][:, 0], expected, atol=1e-4)


def test_the_solver_is_of_fourth_order():
    ends = {steps: (t := make(steps=steps))[0].push(*t[1:]) for steps in (4, 8, 128)}
    ratio = (ends[4] - ends[128]).norm() / (ends[8] - ends[128]).norm()
    assert 12 < ratio < 20


def test_a_row_does_not_feel_a_wild_neighbour():
    transport, points, conditions = make(steps=4, rows=2100)
    alone = transport.pull_back(points[-1:], conditions[-1:])
    points[-2] = torch.nan
    for together, expected in zip(transport.pull_back(points, conditions), alone, strict=True):
        assert torch.allclose(together[-1:], expected, atol=1e-12)


def test_the_stochastic_trace_is_unbiased():
    transport, points, conditions = make(steps=4)
    signs = torch.randint(2, (6, 2000, 3), generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    estimates = transport.pull_back(points, conditions, signs.double())[1]
    exact = transport.pull_back(points, conditions)[1][:, 0]
    assert ((estimates.mean(1) - exact).abs() < 4 * estimates.std(1) / 2000**0.5).all()


@pytest.mark.parametrize("path", ["straight", "spherical"])
def test_a_bridge_joins_noise_to_data_at_its_stated_velocity(path):
    noise, data = torch.tensor([0.7]).double(), torch.tensor([-2.0]).double()
    u = torch.tensor([0.0, 0.4, 1.0], dtype=torch.float64, requires_grad=True)
    point, velocity = bridge(path, noise, data, u)
    assert torch.allclose(point[[0, 2]], torch.cat([noise, data]))
    assert torch.allclose(torch.autograd.grad(point.sum(), u)[0], velocity)


def test_stacked_networks_are_independent():
    first, second = (StackedMLP(1, [2, 5, 1], "relu") for _ in range(2))
    first.initialise(torch.Generator().manual_seed(0))
    second.initialise(torch.Generator().manual_seed(1))
    inputs = torch.linspace(-1, 1, 12).view(2, 2, 3)
    expected = torch.cat([first(inputs[:1]), second(inputs[1:])])
    assert torch.allclose(first.joined([second])(inputs), expected)


def test_both_kinds_of_field_give_the_same_stochastic_trace():
    transport, points, conditions = make()
    probes = torch.randn(4, 3, 6, generator=torch.Generator().manual_seed(0)).double()
    closed, automatic = (
        field(transport.network, 1, "straight", conditions.T).with_divergence(
            torch.tensor(0.3).double(), points.T, probes
        )[1]
        for field in (velocity_of, Velocity)
    )
    assert closed.shape == (4, 6)
    assert torch.allclose(closed, automatic)
