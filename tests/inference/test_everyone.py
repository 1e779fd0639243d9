"""Subjects without a label or a measurement count in means, contrasts and `sensitivity`."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow
from tests.inference.trials import WEEKS, fit, trial

pytestmark = pytest.mark.slow


def unmeasured():
    """Older subjects gain less, and are often never seen."""
    table = trial(lambda t, z: 2 * t.age + t.arm * (1.5 * t.age - 1) + 0.3 * z, 200)
    return table, (table.age > 0.3) & (table.id % 5 < 3)


LAYOUTS = {
    "empty values": lambda t, lost: t.assign(y=t.y.mask(lost)),
    "no time": lambda t, lost: t.assign(y=t.y.mask(lost), week=t.week.mask(lost)),
    "subject table": lambda t, lost: (
        t.loc[~lost, ["id", "week", "y"]],
        t[["id", "arm", "age"]].drop_duplicates(),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_subjects_who_were_never_measured_are_part_of_the_population(layout):
    table, lost = unmeasured()
    model, age = fit(given := LAYOUTS[layout](table, lost), ["arm", "age"]), table.age.mean()
    assert model.contrast("arm", 1, 0, [8]).estimate[0] == pytest.approx(1.5 * age - 1, abs=0.12)
    assert model.mean([8], {"arm": 0}).estimate[0] == pytest.approx(2 * age, abs=0.1)
    imputed = model.sensitivity(given, "arm", 1, 0, [8], "mar", seed=0)
    assert imputed.estimate[0] == pytest.approx(1.5 * age - 1, abs=0.12)


def labelled(table, **roles):
    model = PanelFlow(flow={"max_steps": 0}, data={"validation_fraction": 0})
    return model.fit(table, "id", "week", ["y"], "outcome", ["arm"], **roles)


@pytest.fixture(scope="module")
def partly_labelled():
    """Those without a label have far higher values."""
    table = trial(lambda t, z: z + t.arm + (t.id % 4 < 2) + 3 * (t.id // 4 % 5 == 0), 160)
    outcome = pd.Series(np.where(table.id % 4 < 2, "poor", "good")).mask(table.id // 4 % 5 == 0)
    return table.assign(outcome=outcome)


def test_subjects_without_a_label_count_in_the_population_and_in_no_class(partly_labelled):
    table, model = partly_labelled, labelled(partly_labelled)
    plain, last = table.groupby("week").y.mean().to_numpy(), table[table.week == 12]
    assert model.mean(WEEKS).estimate.to_numpy() == pytest.approx(plain, abs=0.02)
    by_class = model.mean([12], by="outcome").estimate.to_numpy()
    assert by_class == pytest.approx(last.groupby("outcome").y.mean().to_numpy(), abs=0.02)
    effect = model.contrast("arm", 1, 0, [12]).squeeze()
    assert effect.estimate == pytest.approx(last.groupby("arm").y.mean().diff()[1], abs=0.1)
    imputed = model.sensitivity(table, "arm", 1, 0, [12], "mar", seed=0)
    assert imputed.estimate[0] == pytest.approx(effect.estimate, abs=0.1)
    with pytest.raises(InputError, match="'outcome', which is missing for id 0"):
        model.sensitivity(table, "outcome", "poor", "good", [12])


def test_those_who_left_before_their_label_was_known_are_imputed():
    table = trial(lambda t, z: z + (t.id % 4 < 2), 200)
    left = table.id.isin(table.id[(table.week == 0) & (table.y > 1.3)])
    table["outcome"] = pd.Series(np.where(table.id % 4 < 2, "poor", "good")).mask(left)
    found = labelled(table[~left | (table.week < 8)]).mean([12]).squeeze()
    assert found.estimate == pytest.approx(table.y[table.week == 12].mean(), abs=0.1)
    assert found.standard_error < 0.15


def test_they_count_with_events_and_clusters_too(partly_labelled):
    table = partly_labelled.assign(end=13 + partly_labelled.id % 7, site=partly_labelled.id // 10)
    table = table.assign(dead=1 * (table.id % 3 == 0), y=table.y.mask(table.id == 0))
    table.loc[table.id == 0, ["end", "dead"]] = np.nan
    model = labelled(table, event_time="end", event="dead", cluster="site")
    plain = table.y[table.week == 4].mean()
    assert model.mean([4]).estimate[0] == pytest.approx(plain, abs=0.05)
