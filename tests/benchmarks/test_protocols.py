import numpy as np
import pandas as pd
import pytest

from benchmarks.experiments import hidden_visit, one_class, small_classes
from benchmarks.harness.cohorts import load_cohort, split, whole_visits
from pfm_lightning import InputError


def test_whole_visits_drop_gaps_average_repeats_and_rank_again():
    table = pd.DataFrame({"id": [0, 1, 1, 1], "time": [0, 3, 3, 1], "x": [np.nan, 1, 3, 5]})
    assert whole_visits(table).to_numpy().tolist() == [[0, 1, 5], [0, 3, 2]]


def test_the_hidden_visit_takes_every_position_in_turn(lines):
    table = lines(9, 0, visits=2)
    assert (table.index[hidden_visit.rotating_visit(table)] % 2).tolist() == [0] * 3 + [1] * 3 + [
        0
    ] * 3
    assert (table.index[hidden_visit.last_visit(table)] % 2).tolist() == [1] * 9


def test_folds_are_stratified_and_share_no_subject(lines):
    table = lines(30, 0)
    table["label"] = (table["id"] % 5 == 0).astype(int)
    splits = split(table, small_classes.stratified_folds(table))
    assert len(splits) == 3
    for training, test in splits:
        assert not set(training["id"]) & set(test["id"])
        assert test.groupby("label")["id"].nunique().tolist() == [8, 2]


def test_a_stored_picture_is_small_and_accurate():
    density = one_class.picture(one_class.PICTURED.truth().log_density)
    packed = one_class.pack_picture(density)
    assert len(packed) < len(density.tobytes()) / 8
    np.testing.assert_allclose(one_class.unpack_picture(packed), density, atol=5e-4)


def test_the_early_window_ends_on_its_day(cohorts):
    table = load_cohort("preterm-day196", cohorts)
    assert table["time"].max() == 196
    assert list(table) == ["id", "time", "pc1", "pc2", "pc3", "label"]


def test_a_missing_cohort_names_the_option(tmp_path):
    with pytest.raises(InputError, match="--cohorts"):
        load_cohort("paquid", tmp_path)
