"""Events as they are dated in practice: at visits, in whole years, or at entry."""

import numpy as np
import pandas as pd
import pytest
import torch

from pfm_lightning import PanelFlow, PanelWarning
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.occasions import find_occasions
from pfm_lightning.ingest.reading import read_training
from pfm_lightning.model.process.hazard import NODES, Hazard

ROLES = {"event_time": "end", "event": "event"}
VISITS = np.array([0, 3, 6, 12, 24])


def trial(seed, subjects=600, leeway=0.0, deaths=0.0, found=True):
    """A relapse (1) is `found` at the next visit. A death (2) has its own date."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=subjects)
    times = VISITS + (VISITS > 0) * rng.uniform(-leeway, leeway, (subjects, 5)).round(2)
    relapse = rng.exponential(1 / (0.05 * np.exp(0.5 * level)))
    if found:
        relapse = np.where(times >= relapse[:, None], times, np.inf).min(1)
    death = rng.exponential(1 / deaths, subjects) if deaths else np.full(subjects, np.inf)
    ends = np.array([times[:, -1] + 1e-9, relapse, death])
    ids = np.arange(subjects).repeat(5)
    table = pd.DataFrame({"id": ids, "t": times.ravel(), "y": rng.normal(level[ids], 0.4)})
    table = table.assign(end=ends.min(0).round(6)[ids], event=ends.argmin(0)[ids])
    return table[table.t <= table.end + 1e-6].assign(t=lambda own: own.t.round(6))


def occasions(table):
    schema, panel, _ = read_training(table, DataOptions(subject="id", time="t", **ROLES))
    found = find_occasions(panel)
    return found[:, 0], schema.axis.from_model(found[:, 1])


@pytest.mark.parametrize(("subjects", "leeway"), [(30, 0), (600, 0), (600, 0.3)])
def test_the_visits_at_which_a_kind_is_found_are_recognised(subjects, leeway):
    kinds, times = occasions(trial(0, subjects, leeway, deaths=0.02))
    assert set(kinds) == {1}
    assert times == pytest.approx(VISITS[1:], abs=0.1)


@pytest.mark.parametrize("subjects", [15, 40, 600])
def test_exact_dates_are_left_alone(subjects):
    assert not any(len(occasions(trial(seed, subjects, found=False))[0]) for seed in range(15))


def test_the_likelihood_of_an_interval_is_the_exponentials():
    hazard = Hazard()
    hazard.nodes, hazard.baseline = torch.arange(NODES).double(), torch.zeros(NODES, 2)
    hazard.occasions = torch.tensor([[1, 6, 0], [1, 12, 0]]).double()
    rows = torch.tensor([[0, 12, 1], [0, 9, 0], [0, 9, 2], [0, 9, 1], [3, 3, 2], [2, 6, 1]])
    outcomes, (a, b) = hazard.outcomes(rows.double()), (0.1, 0.03)
    logs = torch.tensor([a, b]).double().log().repeat(6, 1, NODES, 1).requires_grad_()

    def within(width):
        return np.log(a / (a + b) * -np.expm1(-(a + b) * width) / width)

    exact = [np.log(rate) - 9 * (a + b) for rate in (b, a)]
    expected = [within(6) - 6 * (a + b), -6 * a - 9 * b, *exact, 0, within(4)]
    found = outcomes.log_likelihood(logs)
    assert found[:, 0].tolist() == pytest.approx(expected, abs=1e-5)
    assert torch.allclose(
        torch.autograd.grad(found.sum(), logs)[0], outcomes.gradients(logs), atol=1e-6
    )


def shares(table, kind, times):
    ends = table.groupby("id").first()
    return [((ends.end <= time) & (ends.event == kind)).mean() for time in times]


@pytest.mark.slow
@pytest.mark.parametrize(("leeway", "deaths"), [(0, 0), (0.3, 0.015)])
def test_risks_and_synthetic_events_have_the_shares_seen_at_each_visit(leeway, deaths):
    table = trial(1, leeway=leeway, deaths=deaths)
    model = PanelFlow().fit(table, "id", "t", ["y"], **ROLES)
    risks = model.risk(table, 0, VISITS[1:]).groupby(["event", "horizon"]).risk.mean()
    study = model.sample(4000, follow_up=True, seed=0)
    for kind in risks.index.levels[0]:
        seen = shares(table, kind, VISITS[1:] + leeway)
        assert risks[kind].tolist() == pytest.approx(seen, abs=0.03)
        assert shares(study, kind, VISITS[1:] + leeway) == pytest.approx(seen, abs=0.04)
    relapses = study[study.event == 1].groupby("id").last()
    assert (np.abs(relapses.end.to_numpy()[:, None] - VISITS).min(1) <= 2 * leeway).mean() > 0.97
    assert (relapses.t == relapses.end).mean() > 0.97
    ratio = model.associations().iloc[0]
    assert ratio.lower < np.exp(0.5) < ratio.upper
    if not deaths:
        (scores,) = model.evaluate(trial(2), landmark=6, horizons=[24])["risk"]
        assert scores["auc"] > 0.55
        with pytest.warns(PanelWarning, match="No scores for event 1 from 12 to 20: 0 had it"):
            assert not model.evaluate(trial(2, 50), landmark=12, horizons=[20])["risk"]


@pytest.mark.slow
def test_a_peak_in_the_first_days_stays_there():
    table = trial(4, 300, found=False)
    table.loc[table.id < 45, ["end", "event"]] = 0.02, 1
    table = table[table.t <= table.end]
    model, alive = PanelFlow().fit(table, "id", "t", ["y"], **ROLES), table[table.end > 0.1]
    for start, own in ((0, table), (0.1, alive)):
        risks = model.risk(own, start, [0.2, 1, 12]).groupby("horizon").risk.mean()
        assert risks.tolist() == pytest.approx(shares(own, 1, [0.2, 1, 12]), abs=0.03)
    study = model.sample(4000, follow_up=True, seed=0)
    assert shares(study, 1, [0.03, 1]) == pytest.approx(shares(table, 1, [0.03, 1]), abs=0.03)


@pytest.mark.slow
def test_deaths_at_entry_leave_later_risks_alone_and_have_their_share_in_a_study(tmp_path):
    table = trial(3, 300, found=False)
    table.loc[table.id < 45, ["end", "event"]] = 0, 1
    table = table[table.t <= table.end].assign(event=lambda own: 1 - own.event)
    PanelFlow(data={"censoring_codes": [1]}).fit(table, "id", "t", ["y"], **ROLES).save(
        tmp_path / "m"
    )
    model, alive = PanelFlow.load(tmp_path / "m"), table[table.end > 0]
    risks = model.risk(alive, 0, [1, 3, 12]).groupby("horizon").risk.mean()
    assert risks.tolist() == pytest.approx(shares(alive, 0, [1, 3, 12]), abs=0.03)
    study = model.sample(4000, follow_up=True, seed=0)
    assert shares(study, 0, [0, 12]) == pytest.approx(shares(table, 0, [0, 12]), abs=0.03)
    assert set(study.event) == {0, 1}
