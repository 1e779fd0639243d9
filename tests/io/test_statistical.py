import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pfm_lightning import InputError
from pfm_lightning.ingest.reading import read_training, read_visits
from pfm_lightning.io.files import read_table
from tests.ingest.tables import assert_same, cohort, dated, options, read

WRITERS = {
    "xpt 5": lambda *given, **how: pyreadstat.write_xport(*given, file_format_version=5, **how),
    "xpt 8": lambda *given, **how: pyreadstat.write_xport(*given, file_format_version=8, **how),
    "dta": pyreadstat.write_dta,
    "old dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
}
VISITS = pd.DataFrame(
    {
        "id": np.repeat(np.arange(6.0), 4),
        "day": np.tile(np.arange(4) * 30.0, 6),
        "y": np.arange(24) / 7,
        "code": np.arange(24.0) % 3,
    }
)


@pytest.fixture
def saved(tmp_path):
    def save(kind, table, **how):
        WRITERS[kind](table, str(tmp_path / "export"), **how)
        return tmp_path / "export"

    return save


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("table", [cohort(), dated(cohort())], ids=["days", "dates"])
def test_every_format_reads_as_its_table(saved, kind, table):
    table = table.infer_objects()
    encoding = "latin1" if kind == "old dta" else None
    assert_same(read(saved(kind, table), encoding=encoding)[1], read(table)[1])


@pytest.mark.parametrize("width", range(8, 80, 13))
def test_padded_text_loses_no_row(saved, width):
    path = saved("xpt 5", VISITS.assign(arm=["a" * width] * 12 + ["b"] * 12))
    assert read_table(path).y.tolist() == pytest.approx(VISITS.y.tolist())


def test_a_transport_file_that_would_lose_rows_is_refused(saved):
    content = (path := saved("xpt 5", VISITS)).read_bytes()
    for damaged, cause in (content[:-50], "cut short"), (content + content[240:], "several"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=cause):
            read_table(path)


def test_sas_text_in_a_code_page(saved):
    path = saved("xpt 5", VISITS.assign(arm="cafX"))
    path.write_bytes(path.read_bytes().replace(b"cafX", "café".encode("mac_roman")))
    assert set(read_table(path, options(encoding="mac_roman")).arm) == {"café"}


@pytest.mark.parametrize(
    ("kind", "form", "number", "date"),
    [
        ("xpt 5", "DATEAMPM22.", 2e9, "2023-05-18 03:33:20"),
        ("xpt 5", "YYMMDDN8.", 366, "1961-01-01"),
        ("xpt 8", "E8601DA10.", -1, "1959-12-31"),
        ("xpt 5", "DATE9.", 2e9, None),
        ("xpt 5", "BEST12.", 366, None),
        ("dta", "%tdCCYY-NN-DD", 366, "1961-01-01"),
        ("dta", "%tm", 13, "1961-02-01"),
        ("dta", "%tw", 53, "1961-01-08"),
        ("dta", "%tq", -1, "1959-10-01"),
        (
            "sav",
            "ADATE10",
            (datetime.date(2020, 2, 3) - datetime.date(1582, 10, 14)).days * 86400,
            "2020-02-03",
        ),
    ],
)
def test_a_display_format_says_what_is_a_date(saved, kind, form, number, date):
    table = VISITS.assign(when=np.where(VISITS.index == 3, np.nan, number))
    cells = read_table(saved(kind, table, variable_format={"when": form})).when
    assert cells.dropna().tolist() == [pd.Timestamp(date) if date else number] * 23


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(saved, kind):
    labels = {
        "code": {0: "none", 1: "mild", 2: "bad"},
        "pain": {0: "No pain"},
        "day": {0: "Baseline"},
        "site": {0: "A", 1: "B", 2: "Other", 3: "Other"},
        "died": {0: "Alive", 1: "Dead"},
    }
    table = VISITS.assign(
        pain=VISITS.index % 11.0, site=VISITS.id % 4, died=1.0 * (VISITS.id > 0), end=99
    )
    roles = {"covariates": ["site"], "event": "died", "event_time": "end"}
    path = saved(kind, table, variable_value_labels=labels)
    schema, panel, _ = read_training(path, options(features=["code", "pain"], **roles))
    assert schema.codings["code"].levels == ("none", "mild", "bad")
    assert schema.covariates[0].levels == ("A", "B", "Other (2)", "Other (3)")
    assert schema.kinds == ("Dead",)
    np.testing.assert_array_equal(panel.values, table[["code", "pain"]])
    np.testing.assert_array_equal(panel.stamps, table.day)
    assert read_training(path, options(features=None, **roles))[0].features == ("pain", "y")
    # A later file may happen to have only labelled values.
    later = read_visits(saved(kind, table.head(1), variable_value_labels=labels), schema)
    assert later.values.tolist() == [[0, 0]]


def test_labelled_visit_numbers_are_not_taken_for_times(saved):
    names = {"day": {1: "Baseline", 2: "Week 1", 3: "Week 4", 4: "Week 12"}}
    path = saved("dta", VISITS.assign(day=VISITS.day / 30 + 1), variable_value_labels=names)
    with pytest.raises(InputError, match="Baseline: 0, Week 1: 1, Week 4: 4, Week 12: 12"):
        read_training(path, options(features=["y"]))


def test_declared_missing_values_are_empty_cells(saved):
    table = VISITS.assign(code=VISITS.code.replace(2, 99))
    assert read_table(saved("sav", table, missing_ranges={"code": [99]})).code.isna().sum() == 8
    table = VISITS.assign(code=VISITS.code.astype(object).replace(2, "a"))
    assert (
        read_table(saved("dta", table, missing_user_values={"code": ["a"]})).code.isna().sum() == 8
    )


@pytest.mark.parametrize("kind", ["xpt 8", "dta", "sav", "csv"])
def test_one_mistyped_year_is_named_and_spoils_no_other_column(saved, kind, tmp_path):
    days = [datetime.date(2018, 1, 1) + datetime.timedelta(day) for day in VISITS.day]
    table = VISITS.assign(seen=[*days[:7], days[7].replace(year=3018), *days[8:]])
    table.to_csv(tmp_path / "csv", index=False)
    path = tmp_path / "csv" if kind == "csv" else saved(kind, table)
    assert len(read_training(path, options(features=["y"]))[1].times) == 24
    with pytest.raises(InputError, match=r"row [89], column 'seen': '3018-04-01.* a year that"):
        read_training(path, options(features=["y"], time="seen"))
    schema, panel, _ = read_training(
        path, options(features=["y"], time="seen", missing=["3018-04-01"])
    )
    assert (schema.axis.dates, len(panel.times)) == (True, 23)


@pytest.mark.parametrize("encoding", ["utf-8", "cp932", "cp1251"])
def test_the_names_of_a_sas_file_are_decoded_like_its_cells(saved, encoding):
    word = "вес" if encoding == "cp1251" else "体重"
    stand_in = "Q" * len(word.encode(encoding))
    path = saved("xpt 8", pd.DataFrame({"id": [1, 2], stand_in: stand_in}))
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), word.encode(encoding)))
    assert read_table(path, options(encoding=encoding))[word].tolist() == [word] * 2


@pytest.mark.parametrize("kind", ["dta", "sav", "old dta"])
@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "cp1252"])
def test_an_encoding_that_a_file_states_comes_first(saved, kind, encoding):
    path = saved(kind, VISITS.assign(arm="café"))
    assert set(read_table(path, options(encoding=encoding)).arm) == {"café"}


def test_an_old_stata_file_takes_any_encoding_of_pythons(saved):
    path = saved("old dta", VISITS.assign(arm="вес".encode("mac_cyrillic").decode("latin1")))
    assert set(read_table(path, options(encoding="mac_cyrillic")).arm) == {"вес"}
    with pytest.raises(InputError, match=r"data\.encoding"):
        read_table(path)
