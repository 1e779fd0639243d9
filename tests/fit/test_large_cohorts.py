"""What only large or wide tables go through: minibatches, samples, threads, progress."""

import numpy as np
import pandas as pd
import pytest
import torch

from pfm_lightning import PanelFlow, console
from pfm_lightning.config.settings import resolve
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.curves.ascent import ascend
from pfm_lightning.fit.curves.pieces import SAMPLE, sample_of
from pfm_lightning.fit.curves.start import start
from pfm_lightning.fit.process import fit_process
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.work import Work
from pfm_lightning.parallel import each_of
from pfm_lightning.recipes import new_fit
from pfm_lightning.runs.findings import before_training

SETTINGS = resolve("default", 0, {"data": {"subject": "id", "time": "time"}})


def lines(subjects, features=1, visits=3):
    """x = t + a level of SD 1 + noise of SD 0.3."""
    rng, ids = np.random.default_rng(0), np.arange(subjects).repeat(visits)
    times = rng.random(len(ids))
    values = rng.normal(size=(subjects, features))[ids] + rng.normal(0, 0.3, (len(ids), features))
    return pd.DataFrame(values + times[:, None]).add_prefix("x").assign(id=ids, time=times)


def begun(table, settings=SETTINGS):
    return new_fit(Cohort.read(table, settings.data, 0), settings)


def test_steps_sought_on_some_records_reach_the_maximum_of_all():
    everyone = np.arange(4000)

    def reached(stride):
        fit = begun(lines(4000, visits=9))
        start(Work(fit, fit.final, everyone, ProcessGroup()))
        objective = Work(fit, fit.final, everyone, ProcessGroup()).objective_of(everyone)
        assert objective.stride == 3
        objective.stride, objective.is_costly = stride, stride > 1
        memory = None
        for _ in range(8):
            value, *_, memory = ascend(objective, 8, memory)
        assert value == pytest.approx(float(objective.own_share(False)[0]), abs=1e-6)
        return value

    # A fit to a third of the records alone would lose about one unit a parameter, of about 40.
    assert reached(3) == pytest.approx(reached(1), abs=3)


def test_a_large_cohort_is_fitted_on_all_its_subjects_and_resumes_within_a_step():
    table = lines(3000)
    fit, rounds = begun(table), []
    assert len(table.id.unique()) > SAMPLE.most
    fit_process(fit, ProcessGroup(), on_round=lambda own: rounds.append((own.loss, fit.snapshot())))
    resumed = begun(table)
    resumed.restore([state for loss, state in rounds if loss is not None][4])
    fit_process(resumed, ProcessGroup())
    assert all(torch.equal(v, resumed.snapshot()[k]) for k, v in fit.snapshot().items())
    model = PanelFlow()
    model._model = fit.export(fit.final)
    found = model.mean([0.5]).iloc[0]
    assert found.standard_error == pytest.approx(np.sqrt((1 + 0.09 / 3) / 3000), rel=0.1)
    assert found.estimate == pytest.approx((table.x0 - table.time).mean() + 0.5, abs=0.01)


def test_a_sample_keeps_to_its_cap_and_holds_a_rare_class():
    settings = resolve("default", 0, {"data": {"subject": "id", "time": "time", "label": "rare"}})
    panel = Cohort.read(lines(3000).eval("rare = id < 9"), settings.data, 0).panel
    sample = sample_of(panel, np.arange(2500))
    assert set(range(9)) < set(sample) < set(range(2500))
    assert SAMPLE.most <= len(sample) <= SAMPLE.most + 2 * SAMPLE.fewest


def test_threads_give_the_results_in_order_and_leave_torch_as_it_was():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with torch.no_grad():
            found = each_of(
                range(20), lambda k: (k, torch.is_grad_enabled()), "", torch.device("cpu")
            )
            assert list(found) == [(k, False) for k in range(20)]
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)


def test_only_a_table_that_will_take_long_says_so():
    def messages(table):
        return before_training(Cohort.read(table, SETTINGS.data, 0), SETTINGS)[1]

    assert not messages(lines(300, 4, 6))
    (message,) = messages(lines(800, 40, 25))
    assert "will take long: over five minutes" in message


def test_a_slow_step_shows_its_progress_in_a_log(monkeypatch, capsys):
    for name in ("_NOTICEABLE", "_BETWEEN_LINES"):
        monkeypatch.setattr(console, name, -1)
    assert list(console.tracked("ab", "Unseen")) == ["a", "b"]
    with console.showing_progress():
        list(console.tracked("ab", "Letters"))
    assert capsys.readouterr().err.split("\n")[:2] == ["Letters: 1 of 2", "Letters: 2 of 2"]
