from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.microbiome import read_study
from tests.microbiome.toy import FEATURES, GENERA, toy_tables, write_toy


def test_counts_are_summed_to_the_rank(tmp_path):
    counts, samples = toy_tables()
    study = read_study(write_toy(tmp_path, carry=["age", "sample"]))
    assert study.taxa == sorted([*GENERA, "Rare"])
    np.testing.assert_array_equal(study.counts[:, 0], counts["f0"] + counts["f1"])
    expected = samples.reset_index()[["id", "day", "arm", "age", "sample"]]
    pd.testing.assert_frame_equal(study.samples, expected)
    assert "1 features set aside: no genus name" in str(study.account)
    assert read_study(write_toy(tmp_path, rank="feature", taxonomy=None)).taxa == FEATURES


def test_every_sample_is_kept_or_accounted_for(tmp_path):
    counts, samples = toy_tables()
    samples["site"] = "gut"
    samples = samples.astype({"day": object})
    samples.loc["010", "site"] = "skin"
    samples.loc["015", "id"] = ""
    samples.loc["020", "day"] = "not collected"
    counts.loc["025", FEATURES[:-1]] = 0
    samples.loc[["030", "031"], "day"] = 83
    options = write_toy(tmp_path, counts.drop("005"), samples.drop("000"), where={"site": "gut"})
    study = read_study(options)
    assert study.account.set_aside == {
        "not in the sample table": ["000"],
        "not in the count table": ["005"],
        "site is not gut": ["010"],
        "no id": ["015"],
        "no day": ["020"],
        "no reads at rank genus": ["025"],
        "day outside window 84 to 259": ["030", "031"],
        "subject has fewer than 4 samples": ["032", "033", "034"],
    }
    assert study.account.samples == 60 == len(study.samples) + len(study.account.to_frame())


@pytest.mark.parametrize(
    ("where", "kept"),
    [({"age": 20}, 5), ({"age": [20, "21.0"], "arm": "a"}, 10), ({"consent": True}, 30)],
)
def test_where_matches_values_as_yaml_reads_them(tmp_path, where, kept):
    samples = toy_tables()[1].assign(consent=np.repeat(["Yes", "No"], 30))
    assert len(read_study(write_toy(tmp_path, samples=samples, where=where)).samples) == kept


@pytest.mark.filterwarnings("error")
def test_the_default_window_is_loud_on_another_kind_of_study(tmp_path):
    samples = toy_tables()[1].assign(day=np.tile([1, 30, 90, 180, 365], 12))
    options = write_toy(tmp_path, samples=samples, min_visits=1)
    with pytest.warns(PanelWarning, match="36 of 60 samples.*from 1 to 365.*null"):
        read_study(options)
    assert len(read_study(replace(options, window=(80, 200))).samples) == 24
    assert len(read_study(replace(options, window=None)).samples) == 60


def test_dates_need_the_window_turned_off(tmp_path):
    dates = pd.date_range("2024-01-01", periods=60)
    options = write_toy(tmp_path, samples=toy_tables()[1].assign(day=dates))
    with pytest.raises(InputError, match="holds dates"):
        read_study(options)
    assert list(read_study(replace(options, window=None)).samples["day"]) == list(dates)


def test_ids_that_differ_only_as_text_stay_apart(tmp_path):
    samples = toy_tables()[1].assign(id=np.repeat(["1.1", "1.10", "2"], 20))
    study = read_study(write_toy(tmp_path, samples=samples))
    assert set(study.samples["id"]) == {"1.1", "1.10", "2"}


def test_proportions_need_a_smaller_pseudocount(tmp_path):
    counts = toy_tables()[0]
    options = write_toy(tmp_path, counts.div(counts.sum(axis=1), axis=0))
    with pytest.raises(InputError, match=r"proportions.*1e-05"):
        read_study(options)
    assert len(read_study(replace(options, pseudocount=1e-5)).samples) == 60


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": None}, "counts is not set"),
        ({"samples": "absent.tsv"}, "no file absent.tsv"),
        ({"taxonomy": None}, "no feature a genus name"),
        ({"subject": None}, "No subject column.*sample, id, day"),
        ({"carry": ["Ages"]}, "no column 'Ages' .option carry"),
        ({"label": "id"}, "different columns"),
        ({"where": {"arm": "c"}}, "a value of 'arm': a, b"),
        ({"window": (0, 10)}, "runs from 84 to 259"),
        ({"window": (10, 0)}, "Option window"),
        ({"min_visits": 6}, "Lower min_visits"),
        ({"pseudocount": 0}, "Option pseudocount"),
        ({"prevalence": 33}, "Option prevalence"),
    ],
)
def test_bad_options(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        read_study(replace(write_toy(tmp_path), **change))


def test_columns_are_found_in_any_letter_case(tmp_path):
    plain = write_toy(tmp_path, carry=["age"], where={"arm": ["a", "b"]})
    loud = replace(plain, subject="ID", time="Day", label="ARM", carry=["Age"])
    found = read_study(loud).samples
    assert found.to_numpy().tolist() == read_study(plain).samples.to_numpy().tolist()
