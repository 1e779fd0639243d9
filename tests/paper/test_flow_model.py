import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.estimator import fitted_of
from pfm_lightning.ingest.panels import read_points
from pfm_lightning.model.network import NetworkStack
from pfm_lightning.paper.flow_model import PanelFlowModel

FORMATS = Path(__file__).parents[1] / "model" / "formats"
SMOOTH = {"flow.activation": "silu", "flow.learning_rate": 0.01, "flow.solver_steps": 8}
SMOOTH |= {"flow.solver_tolerance": 0}
DOMAINS = {"x1": {"positive": True}, "x2": {"lower": 0.1, "upper": 0.9}}


class Tanh(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, outputs))


class Case:
    """A fit, its `model`, and some rows of its table as `x`, `t` and what else is `given`."""

    def __init__(self, fit, table, count=4):
        self.fit, self.model = fit, PanelFlowModel(copy.deepcopy(fitted_of(fit)))
        schema = fitted_of(fit).schema
        covariates = [own.name for own in (*schema.covariates, *schema.varying)]
        table = table.dropna(subset=[*schema.features, *(own.name for own in schema.varying)])
        self.rows = table.iloc[np.linspace(0, len(table) - 1, count).astype(int)]
        self.points = read_points(self.rows, schema)[0]
        self.x = torch.tensor(self.points.values)
        self.t = torch.tensor(schema.axis.start + self.points.times * span(schema))
        self.given = {"covariates": {name: self.rows[name] for name in covariates}}
        if schema.label:
            self.given["label"] = self.rows[schema.label]


def span(schema):
    return schema.axis.stop - schema.axis.start


@pytest.fixture(scope="module")
def cases(simulate, fit_briefly):
    plain, rich = simulate(), simulate(classes=2)
    plain = plain.assign(time=10 + 5 * plain.time)
    rich = rich.assign(
        x1=np.exp(rich.x1 / 2 + rich.label),
        x2=0.1 + 0.8 / (1 + np.exp(-rich.x2 / 2)),
        age=30 + rich.id % 7 + 6.0 * rich.label,
        site=np.array(["north", "south", "west"])[rich.id % 3],
        label=rich.label.map({0: "low", 1: "high"}),
    )
    roles = {"label": "label", "covariates": ["age", "site"], "data.domains": DOMAINS}
    moments = {"kernel.loss": "moment", "kernel.max_steps": 50}
    recipes = {
        "plain": (plain, "paper", {}),
        "rich": (rich, "paper", roles),
        "gaussian start": (rich, "default", roles | moments),
        "structured kernel": (plain, "default", {"gaussian.start": False}),
        "own networks": (
            plain,
            "paper",
            {"field": Tanh, "kernel_network": Tanh, "flow.activation": None},
        ),
    }
    return {
        name: Case(fit_briefly(table, preset, **SMOOTH | options), table)
        for name, (table, preset, options) in recipes.items()
    }


@pytest.fixture(params=["plain", "rich", "gaussian start", "structured kernel", "own networks"])
def case(request, cases):
    return cases[request.param]


def stored(name):
    return Case(PanelFlow.load(FORMATS / name), pd.read_csv(FORMATS / name / "visits.csv"), 12)


def assert_log_prob_equals_log_density(case):
    model, rows = case.model, case.rows
    found = model.log_prob(case.x, case.t, **case.given)
    assert np.allclose(found, case.fit.log_density(rows), atol=1e-6)
    if "label" in case.given:
        mixed = model.log_prob(case.x, case.t, covariates=case.given["covariates"])
        unlabelled = rows.drop(columns=case.given["label"].name)
        assert np.allclose(mixed, case.fit.log_density(unlabelled), atol=1e-6)
        some = [None, *case.given["label"][1:]]
        partly = model.log_prob(case.x, case.t, **case.given | {"label": some})
        assert torch.allclose(partly, torch.cat([mixed[:1], found[1:]]))


def test_log_prob_equals_log_density(case):
    assert_log_prob_equals_log_density(case)


@pytest.mark.parametrize(
    "name", ["1-default", "1-paper", "2-paper", "3-paper", "3-moments", "3-no-start"]
)
def test_stored_models_agree_with_their_dates_levels_and_varying_covariates(name):
    case = stored(name)
    assert_log_prob_equals_log_density(case)
    by_days, by_dates = (
        case.model.log_prob(case.x, t, **case.given) for t in (case.t, case.rows.date)
    )
    assert torch.allclose(by_days, by_dates)


def test_rows_on_a_bound_are_integrated_beside_exact_ones(simulate, fit_briefly):
    table = simulate(30)
    table = table.assign(x1=table.x1.clip(lower=0.1))
    case = Case(fit_briefly(table, "paper", **{"data.domains": {"x1": {"lower": 0.1}}}), table, 12)
    assert 0 < (case.rows.x1 == 0.1).sum() < 12
    assert_log_prob_equals_log_density(case)
    single = case.model.log_prob(case.x.float(), case.t)
    assert np.allclose(single, case.fit.log_density(case.rows), atol=1e-4)


def test_push_inverts_pull_back(case):
    latent = case.model.pull_back(case.x, case.t, **case.given)
    assert not torch.allclose(latent, case.x, atol=0.01)
    assert torch.allclose(case.model.push(latent, case.t, **case.given), case.x, atol=1e-3)


def test_log_prob_is_the_change_of_variables(case):
    def pull_back(x):
        return case.model.pull_back(x, case.t, **case.given)

    jacobians = torch.autograd.functional.jacobian(lambda x: pull_back(x).sum(0), case.x)
    normal = torch.distributions.Normal(0, 1).log_prob(pull_back(case.x)).sum(1)
    expected = normal + jacobians.transpose(0, 1).slogdet().logabsdet
    assert torch.allclose(case.model.log_prob(case.x, case.t, **case.given), expected, atol=1e-3)


def calls(model, given):
    """Each method as a function of points and times."""
    return {
        "push": lambda x, t: model.push(x / 3, t, **given),
        "pull_back": lambda x, t: model.pull_back(x, t, **given),
        "log_prob": lambda x, t: model.log_prob(x, t, **given),
        "covariance": lambda x, t: model.covariance(t, t.roll(1), **given),
        "velocity": lambda x, t: model.velocity(x, 0.3, t, **given),
    }


def assert_slope_is_the_finite_difference(function, tensors, step=1e-6):
    """Along one random direction of `tensors`, which are changed in place."""
    rng = np.random.default_rng(0)
    ways = [torch.tensor(rng.normal(size=own.shape)) for own in tensors]
    result = function()
    weights = torch.tensor(rng.normal(size=result.shape))
    gradients = torch.autograd.grad((result * weights).sum(), tensors, materialize_grads=True)
    slope = sum((gradient * way).sum() for gradient, way in zip(gradients, ways, strict=True))
    ends = []
    with torch.no_grad():
        for shift in (step, -2 * step, step):
            for own, way in zip(tensors, ways, strict=True):
                own += shift * way
            ends.append((function() * weights).sum())
    assert slope != 0
    assert float(slope) == pytest.approx(float(ends[0] - ends[1]) / (2 * step), rel=1e-4)


@pytest.mark.parametrize("method", ["push", "pull_back", "log_prob", "covariance", "velocity"])
def test_gradients_equal_finite_differences(case, method):
    model = copy.deepcopy(case.model).double()
    x, t = case.x.clone().requires_grad_(), case.t.clone().requires_grad_()
    call = calls(model, case.given)[method]
    for tensors in [[t]] if method == "covariance" else [[x], [t]]:
        assert_slope_is_the_finite_difference(lambda: call(x, t), tensors)
    part = model.visit_model.kernel if method == "covariance" else model.visit_model.field
    weights = [own for own in part.requires_grad_().parameters() if own.numel()]
    assert_slope_is_the_finite_difference(lambda: call(case.x, case.t), weights)


@pytest.mark.parametrize("name", ["rich", "gaussian start"])
def test_gradients_reach_a_covariate_given_by_name(cases, name):
    case = cases[name]
    age = torch.tensor([33.0, 35, 36, 38]).double().requires_grad_()
    given = case.given | {"covariates": {"age": age, "site": "west"}}
    assert_slope_is_the_finite_difference(
        lambda: case.model.log_prob(case.x, case.t, **given), [age]
    )


@pytest.mark.parametrize("name", ["plain", "structured kernel", "own networks"])
def test_integrating_the_velocity_gives_the_flow(cases, name):
    model, z, t = cases[name].model, cases[name].x / 3, cases[name].t

    def slope(u, state):
        return model.velocity(state.reshape(z.shape), u, t).flatten()

    end = solve_ivp(slope, (0, 1), z.flatten(), rtol=1e-8, atol=1e-8).y[:, -1].reshape(z.shape)
    assert np.allclose(model.visit_model.warp(model.push(z, t))[0], end, atol=1e-3)


def test_covariance_is_that_of_pulled_back_curves(case):
    s, t, given = float(case.t[1]), float(case.t[2]), {}
    if "label" in case.given:
        given = {"label": "low", "covariates": {"age": 33, "site": "west"}}
    drawn = case.fit.sample(6000, [s, t], noise=False, seed=0, **given)
    at_s, at_t = (
        case.model.pull_back(drawn[np.isclose(drawn.time, time)], time, **given) for time in (s, t)
    )
    across, back, same = case.model.covariance([s, t, s], [t, s, s], **given)
    assert torch.allclose(across, back.T)
    assert torch.allclose(across, at_s.T @ at_t / 6000, atol=0.06)
    assert torch.allclose(same, at_s.T @ at_s / 6000, atol=0.06)


def test_a_training_batchs_tensors_mean_what_names_do(cases):
    case = cases["rich"]
    encoded = torch.tensor(case.points.covariates).float()
    tensors = {"label": torch.tensor(case.points.labels), "covariates": encoded}
    for method, call in calls(case.model, tensors).items():
        expected = calls(case.model, case.given)[method](case.x, case.t)
        assert torch.allclose(call(case.x, case.t), expected, atol=1e-5)
    each = [
        case.model.push(case.x[[k]], case.t[k], label=tensors["label"][k], covariates=encoded[[k]])
        for k in range(4)
    ]
    assert torch.allclose(case.model.push(case.x, case.t, **tensors), torch.cat(each))


@pytest.mark.parametrize("name", ["gaussian start", "own networks"])
def test_results_keep_the_dtype_and_have_a_graph_only_where_one_is_needed(cases, name):
    case = cases[name]
    model = copy.deepcopy(case.model)
    for call in calls(model, case.given).values():
        model.requires_grad_(False)
        expected = call(case.x, case.t)
        assert expected.dtype == torch.float64
        assert not expected.requires_grad
        model.requires_grad_()
        for mode in (torch.no_grad, torch.inference_mode, torch.enable_grad):
            with mode():
                found = call(case.x.float(), case.t.float())
            assert (found.dtype, found.requires_grad) == (torch.float32, mode is torch.enable_grad)
            assert torch.allclose(found.double(), expected, atol=1e-3)


def test_lists_single_times_and_no_rows_are_taken(cases):
    model, x = cases["plain"].model, cases["plain"].x
    assert model.features == ("x1", "x2")
    expected = model.log_prob(x, torch.full((4,), 12.0))
    assert torch.equal(model.log_prob(x.tolist(), 12), expected)
    assert torch.equal(model.log_prob(x.numpy(), [[12]] * 4), expected)
    shapes = [call(x[:0], x[:0, 0]).shape for call in calls(model, {}).values()]
    assert shapes == [(0, 2), (0, 2), (0,), (0, 2, 2), (0, 2)]


def test_velocity_serves_a_loss_under_autocast(cases):
    model, x = copy.deepcopy(cases["plain"].model).requires_grad_(), cases["plain"].x.float()
    u = torch.linspace(0, 1, 4)
    with torch.autocast("cpu", torch.bfloat16):
        found = model.velocity(x, u[:, None], 12)
    assert found.dtype == torch.float32
    assert torch.allclose(found, model.velocity(x, u, 12), atol=0.1)
    found.square().sum().backward()
    assert all(own.grad.any() for own in model.visit_model.field.parameters())


def test_it_computes_from_the_fitted_model_as_that_stands(cases):
    case, fitted = cases["plain"], copy.deepcopy(fitted_of(cases["plain"].fit))
    model, live = PanelFlowModel(fitted), fitted.model.field.requires_grad_()
    assert {*map(id, model.parameters())} == {*map(id, fitted.model.parameters())}
    before = model.log_prob(case.x, case.t)

    class View(NetworkStack):
        initialise = joined = load_from = clip = None

        def __len__(self):
            return 1

        def single(self, copy, inputs):
            return live.single(copy, inputs)

    fitted.model.field = View()
    after = model.log_prob(case.x, case.t)
    assert torch.allclose(after, before)
    assert torch.autograd.grad(after.sum(), live.weights[0])[0].any()
    fitted.model.uses_flow = False
    assert not model.velocity(case.x, 0.5, case.t).any()
    assert torch.allclose(model.pull_back(case.x, case.t), fitted.model.warp(case.x)[0])


def test_the_default_preset_is_refused():
    with pytest.raises(InputError, match=r"subjects' scores, not visits.*preset 'paper'"):
        PanelFlowModel(fitted_of(PanelFlow.load(FORMATS / "3-default")))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [1.0, 0.5]}, r"x has shape \[2\].*\[N, 2\].*x1, x2"),
        ({"x": [["a", "b"]]}, "Cannot read x"),
        ({"x": [[np.nan, 0.5]]}, "empty or infinite value of 'x1'"),
        ({"x": [[0.0, 0.5]]}, "outside the declared domain of 'x1'"),
        ({"x": [[1.0, 0.95]]}, "outside the declared domain of 'x2'"),
        ({"t": [0.1, 0.2]}, r"t has shape \[2\]"),
        ({"t": np.nan}, "empty or infinite time"),
        ({"t": "2020-01-05"}, "is a date"),
        ({"label": None}, "high, low as label="),
        ({"label": "middle"}, "not a class"),
        ({"label": ["low", "high"]}, r"label= has shape \[2\]"),
        ({"label": torch.tensor([2])}, "indices from 0 to 1"),
        ({"label": torch.tensor([1.0])}, "int64"),
        ({"covariates": None}, "needs a value of age, site"),
        ({"covariates": {"age": None, "site": "west"}}, "without 'age'"),
        ({"covariates": {"age": 33, "site": "east"}}, "did not occur in training"),
        ({"covariates": {"height": 1}}, "'height' is not a covariate"),
        ({"covariates": torch.zeros(1, 2)}, r"have \[1, 4\]"),
        ({"covariates": [33, "west"]}, "name: value"),
    ],
)
def test_mistakes_are_named(cases, change, message):
    right = {"x": [[1.0, 0.5]], "t": 0.5, "label": "low", "covariates": {"age": 33, "site": "west"}}
    with pytest.raises(InputError, match=message):
        cases["rich"].model.pull_back(**right | change)


def test_a_model_without_classes_takes_no_label(cases):
    with pytest.raises(InputError, match="fitted without a label"):
        cases["plain"].model.push([[0, 0]], 12, label="low")
