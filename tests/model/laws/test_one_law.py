"""What makes a model one stochastic process, for every law that a new fit can give.

The default's models have the shipped settings. The copula's take thousands of steps as shipped, and
these identities hold at any step, so theirs are shorter; nothing else is changed or forced.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp, kstest

from pfm_lightning import PanelFlow

pytestmark = pytest.mark.slow

EARLY, LATE = 0.15, 0.8
AXIS = np.linspace(-7, 11, 721)
STEP = AXIS[1] - AXIS[0]
SHORT = {"flow.max_steps": 300, "kernel.max_steps": 300}


def cohort(skewed, subjects=250):
    """Random levels and slopes, which are gamma variables if `skewed`. Noise may be uneven,
    and slopes a curved function of the levels."""
    rng = np.random.default_rng(0)
    effects = (
        (rng.gamma(2, size=(2, subjects)) - 2) / 2**0.5
        if skewed
        else rng.normal(size=(2, subjects))
    )
    ids, times = np.arange(subjects).repeat(5), rng.random(5 * subjects)
    if skewed in ("curved", "curved and uneven"):
        effects = rng.normal(size=(2, subjects)).clip(-2, 2)
        effects[1] = 1.5 * effects[0] ** 2 - 1.5 + 0.2 * rng.normal(size=subjects)
    noise = np.where(ids % 2, 0.6, 0.15) if "uneven" in str(skewed) else 0.25
    values = (
        effects[0, ids] + 1.5 * effects[1, ids] * (times - 0.5) + noise * rng.normal(size=len(ids))
    )
    return pd.DataFrame({"id": ids, "time": times, "y": values})


FITS = {
    "gaussian": (False, "default", {"flow.max_steps": 0}),
    "subject flow": (True, "default", {}),
    "variance groups": ("uneven", "default", {}),
    "mixture": ("curved", "default", {}),
    "mixture in groups": ("curved and uneven", "default", {}),
    "moment loss": (True, "default", SHORT | {"kernel.loss": "moment"}),
    "no start": (True, "default", {"gaussian.start": False}),
    "paper": (True, "paper", SHORT),
}


@cache
def fit(name):
    skewed, preset, options = FITS[name]
    fitted = PanelFlow(preset, **options).fit(cohort(skewed), "id", "time")
    assert fitted._fitted.law.has_flow == (name != "gaussian")
    assert (fitted.metrics["fit"].get("variance_groups", 1) > 1) == ("uneven" in str(skewed))
    assert (fitted.metrics["fit"].get("flow") == "mixture") == ("curved" in str(skewed))
    return fitted


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return fit(request.param)


def records(**visits):
    """One subject for each value of the visits' arrays; a visit is (time, value or values)."""
    rows = [pd.DataFrame({"time": t, "y": y}, index=range(len(AXIS))) for t, y in visits.values()]
    return pd.concat(rows).reset_index(names="id")


def uniform_if_drawn_from(mass, draws):
    return np.interp(draws, AXIS, mass.cumsum() - mass / 2)


def test_draws_follow_the_density(model):
    mass = np.exp(model.log_likelihood(records(only=(LATE, AXIS)))) * STEP
    assert mass.sum() == pytest.approx(1, abs=0.005)
    drawn = model.sample(4000, [EARLY, LATE], seed=0).query("time == @LATE").y
    assert kstest(uniform_if_drawn_from(mass, drawn), "uniform").pvalue > 0.001


def test_the_density_at_one_time_is_that_of_a_single_visit(model):
    points = records(only=(LATE, AXIS))
    alone, joint = np.exp(model.log_density(points)), np.exp(model.log_likelihood(points))
    assert alone.sum() * STEP == pytest.approx(1, abs=0.005)
    # The paper's kernel is fitted freely, so there a single visit is only near the flow of N(0, I).
    if model.metrics["fit"]["preset"] != "paper":
        assert np.allclose(alone, joint)


@pytest.mark.parametrize("first", [-1.0, 0.2, 2.5])
def test_a_joint_density_integrates_to_its_marginal_and_completion_follows_their_ratio(
    model, first
):
    known = pd.DataFrame({"id": [0], "time": EARLY, "y": first})
    joint = model.log_likelihood(records(first=(EARLY, first), second=(LATE, AXIS)))
    mass = np.exp(joint - model.log_likelihood(known)[0]) * STEP
    assert mass.sum() == pytest.approx(1, abs=0.02)
    copies = known.loc[[0] * 15].assign(id=range(15))
    drawn = model.complete(copies, [LATE], seed=0).y
    assert kstest(uniform_if_drawn_from(mass / mass.sum(), drawn), "uniform").statistic < 0.035


@pytest.mark.parametrize("noise", [True, False])
def test_completing_its_own_draws_gives_back_its_own_distribution(model, noise):
    both = model.sample(4000, [EARLY, LATE], seed=1)
    first = both[both.time == EARLY]
    # A draw's parameters are shared by all subjects, so they take their draws in turn.
    drawn = model.complete(first, [LATE], draws=20, seed=2, noise=noise)
    completed = drawn.y[drawn.draw == drawn.id % 20].to_numpy()
    # Another seed for the curves, or they would be the very ones beneath `first`.
    direct = model.sample(4000, [LATE], seed=3, noise=noise).y
    assert ks_2samp(completed, direct).pvalue > 0.001
    if noise:
        again = model.sample(4000, [EARLY, LATE], seed=4).y.to_numpy()
        assert ks_2samp(completed - first.y.to_numpy(), again[1::2] - again[::2]).pvalue > 0.001


def test_the_flow_reaches_completion():
    flowing = fit("subject flow")
    plain = PanelFlow(flow={"max_steps": 0}).fit(cohort(skewed=True), "id", "time")
    # At the middle a subject's slope is unknown, and it is skewed.
    known = pd.DataFrame({"id": [0], "time": 0.5, "y": 0.0})
    skews = [
        m.complete(known, [0.98], draws=4000, seed=0, noise=False).y.skew()
        for m in (flowing, plain)
    ]
    assert skews[0] > skews[1] + 0.5


@pytest.mark.parametrize("kind", ["whole", "floor"])
def test_the_same_holds_for_cells_that_stand_for_intervals(kind):
    table = cohort(skewed=True)
    table["y"] = (2 * table.y).round() if kind == "whole" else table.y.clip(lower=-0.6)
    model, lowest = PanelFlow().fit(table, "id", "time"), -1.0 if kind == "whole" else -0.6
    both = model.sample(8000, [EARLY, LATE], seed=0).y.to_numpy().reshape(-1, 2)
    once = pd.DataFrame({"id": [0], "time": EARLY, "y": lowest})
    twice = pd.concat([once, once.assign(time=LATE)])
    assert np.exp(model.log_likelihood(once)[0]) == pytest.approx(
        (both[:, 0] == lowest).mean(), abs=0.03
    )
    assert np.exp(model.log_likelihood(twice)[0]) == pytest.approx(
        (both == lowest).all(1).mean(), abs=0.03
    )
    completed = model.complete(once, [LATE], draws=3000, seed=0).y
    assert completed.mean() == pytest.approx(
        both[both[:, 0] == lowest, 1].mean(), abs=0.1 * both.std()
    )


def test_a_record_chooses_its_variance_group_in_completion():
    model = fit("variance groups")
    times, signs = np.linspace(0.1, 0.9, 12), np.resize([1, -1], 12)
    for noise in (0.15, 0.6):
        known = pd.DataFrame({"id": 0, "time": times, "y": noise * signs})
        spread = model.complete(known, [0.5], draws=2000, seed=0).y.std()
        assert spread == pytest.approx(noise, rel=0.35)


@pytest.mark.parametrize("noise", [True, False])
def test_few_times_are_drawn_as_whole_paths_are(model, noise):
    known = pd.DataFrame({"id": 0, "time": [EARLY, 0.4], "y": [1.0, 1.4]})
    few, many = (
        model.complete(known, times, draws=2000, noise=noise, seed=0).pivot(
            index="draw", columns="time", values="y"
        )
        for times in ([0.6, LATE], [0.6, LATE, *np.linspace(0.001, 0.999, 100)])
    )
    assert ks_2samp(few[LATE], many[LATE]).pvalue > 0.001
    assert ks_2samp(few[LATE] - few[0.6], many[LATE] - many[0.6]).pvalue > 0.001
