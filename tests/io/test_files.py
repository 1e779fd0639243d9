import bz2
import csv
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
import xlwt

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.reading import read_training, read_visits, subject_keys
from pfm_lightning.io.files import read_table
from pfm_lightning.io.formats import read_rdataset
from tests.ingest.tables import assert_same, cohort, dated, options, read, with_cell

TEXT = cohort().to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)
EXPECTED = read(cohort())[1]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="visits.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def as_csv(table=None, **how):
    return (cohort() if table is None else table).to_csv(**{"index": False} | how)


def grouped(mark, group):
    signs = str.maketrans(".,", mark + group)
    table = cohort()
    for name, digits in {"age": 1, "chol": 0, "bili": 2, "change": 1}.items():
        texts = table[name].map(f"{{:,.{digits}f}}".format, na_action="ignore")
        table[name] = texts.str.translate(signs)
    return table


FORMS = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "windows lines": TEXT.replace("\n", "\r\n") + "\x1a",
    "mac lines": TEXT.replace("\n", "\r"),
    "blank lines": "\n" + TEXT.replace("\n", "\n\n,,,,,,,\n"),
    "title": "Trial 3, by day\nExported today,,,,,,,\n\n" + TEXT,
    "separator hint": "sep=;\n" + as_csv(sep=";"),
    "pipes": as_csv(sep="|"),
    "spaces": as_csv(sep=" ", na_rep="NA").replace(" ", "   "),
    "decimal comma": as_csv(sep=";", decimal=","),
    "quoted decimal comma": as_csv(decimal=","),
    "thousands commas": as_csv(grouped(".", ",")),
    "thousands points": as_csv(grouped(",", "."), sep=";"),
    "thousands spaces": as_csv(grouped(",", "\u202f"), sep=";"),
    "true minus": TEXT.replace("-", "−"),
    "full-width digits": TEXT.replace("40.5", "４０．５"),
    "padded cells": TEXT.replace(",", " , "),
    "upper-case header": HEADER.upper() + "\n" + BODY,
    "decomposed accents": TEXT.replace("ë", "e\u0308"),
    "all quoted": as_csv(quoting=csv.QUOTE_ALL),
    "trailing separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "row numbers": as_csv(index=True),
    "row names from R": as_csv(index=True, index_label=False, sep="\t"),
    "ids kept from Excel": TEXT.replace("\n007,", '\n"=""007""",'),
    "note of two lines": as_csv(cohort().assign(note="seen,\nlate")),
    **{f"empty as {word}": as_csv(na_rep=word) for word in ["NA", ".", "#N/A", "null", "-", ".a"]},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_every_way_of_saving_reads_the_same(saved, form):
    _, panel, account = read(saved(FORMS[form]))
    assert_same(panel, EXPECTED)
    assert account.set_aside == 0


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"{HEADER}\n,days,,,years,mg/dl,mg/dl,%\n{BODY}", "1 row with no 'id' (row 2)"),
        (f"{TEXT}Source: the registry\n", "1 row with no 'day' (row 20)"),
        (f"{TEXT}Total,855,,,774,1,2,3\n", "1 row summing up the others (row 20)"),
        (f"{HEADER}\n{TEXT}", "1 row repeating the header (row 2)"),
    ],
)
def test_rows_that_are_no_visits_are_set_aside(saved, text, reason):
    _, panel, account = read(saved(text))
    assert_same(panel, EXPECTED)
    assert panel.stamps.dtype == np.int64
    assert reason in str(account)
    assert account.set_aside == 1


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "utf-16", "utf-16-be", "utf-32"])
def test_another_encoding_has_to_be_stated(saved, encoding):
    path = saved(TEXT.encode(encoding))
    with pytest.raises(InputError, match=r"data\.encoding: usually cp1252"):
        read(path)
    schema, panel, _ = read(path, encoding=encoding)
    assert_same(panel, EXPECTED)
    assert_same(read_visits(path, schema), EXPECTED)


def test_a_stray_byte_is_named_by_its_line(saved):
    with pytest.raises(InputError, match="not UTF-8 text, from line 2"):
        read(saved(TEXT.encode().replace("é".encode(), b"\xe9", 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "header but no row"),
        (TEXT.replace("A12", "A\0", 1), "Line 14 .* zero byte"),
        (TEXT.replace("40.5", "40,5", 1), "Line 2 .* 9 cells, but the header has 8"),
        (TEXT.replace("café", '"café', 1), "quotation mark on line 2"),
        (TEXT.replace("change", "bili"), "Columns 7, 8 .* all named 'bili'"),
        (TEXT.replace("bili", "billi"), "no column 'bili'.*Did you mean 'billi'"),
        (gzip.compress(TEXT.encode())[:50], "Cannot unpack"),
        (b"PK\x03\x04 cut short", "as Excel"),
        (as_csv(with_cell(cohort(), 3, "bili", "<LOD")), "csv, row 5, column 'bili': '<LOD' is "),
        (as_csv(with_cell(cohort(), 3, "bili", "inf")), "row 5, column 'bili'.*infinite"),
        (as_csv(with_cell(cohort(), 3, "bili", "1_0")), "row 5.*not a number.*data.missing"),
        (as_csv(with_cell(cohort(), 3, "bili", "10²")), "row 5.*not a number"),
        (as_csv(with_cell(cohort(), 3, "bili", "1,5")), "row 5.*decimal comma, but"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_file_names_the_place(saved, content, message):
    with pytest.raises(InputError, match=message):
        read(saved(content))


def test_short_lines_are_reported(saved):
    with pytest.warns(PanelWarning, match=r"fewer cells than the header \(19\)"):
        _, panel, _ = read(saved(TEXT.rpartition(",")[0]))
    assert np.isnan(panel.values[-1, 1])


@pytest.mark.parametrize("sign", ".,")
def test_three_digits_after_a_mark_need_the_option(saved, sign):
    path = saved("id;day;x\n" + "".join(f"{i};{i};{i}{sign}250\n" for i in range(1, 6)))
    with pytest.raises(InputError, match=r"row 2, column 'x'.*data.decimal"):
        read_training(path, options(features=["x"]))
    for decimal in ".,":
        _, panel, _ = read_training(path, options(features=["x"], decimal=decimal))
        assert panel.values[0, 0] == (1.25 if decimal == sign else 1250)


def test_a_later_file_may_be_written_another_way(saved):
    schema, _, _ = read(saved(FORMS["decimal comma"]), separator=";", decimal=",")
    later = saved("id,day,arm,age,chol,bili,change\n1,0,café,41,,1.250,\n", "later.csv")
    assert read_visits(later, schema).values[0, 0] == 1.25


def test_text_far_down_a_long_file_is_found(saved):
    values = np.random.default_rng(0).normal(size=9000)
    table = pd.DataFrame({"id": np.arange(9000) // 3, "day": np.arange(9000), "x": values})
    path = saved(as_csv(with_cell(table, 8000, "x", "lost")))
    with pytest.raises(InputError, match="row 8002, column 'x': 'lost'"):
        read_training(path, options(features=None))
    values[8000] = np.nan
    _, panel, _ = read_training(path, options(features=None, missing=["lost"]))
    np.testing.assert_array_equal(panel.values[:, 0], np.delete(values, 8000))


def test_ids_that_look_like_decimals_stay_apart(saved):
    ids = ["1.1", "1.10", "1.2", "2", "10"]
    path = saved("id,day,x\n" + "".join(f"{name},{i},{i}.5\n" for i, name in enumerate(ids)))
    assert read_training(path, options(features=None))[1].ids.tolist() == ids


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "ods", "xls"])
def test_typed_formats(tmp_path, kind):
    table, path = with_cell(dated(cohort()), 0, "change", 0.0).infer_objects(), tmp_path / "export"
    if kind == "parquet":
        table.set_index("id").to_parquet(path)
    elif kind == "xls":
        table, book = cohort(), xlwt.Workbook()
        sheet = book.add_sheet("Visits")
        rows = [list(table), *table.astype(object).fillna("").to_numpy().tolist()]
        for (row, column), cell in np.ndenumerate(np.array(rows, dtype=object)):
            sheet.write(row, column, cell)
        book.save(str(path))
    else:
        engine = "odf" if kind == "ods" else "openpyxl"
        table.to_excel(path, index=False, startrow=2, startcol=1, engine=engine)
    assert_same(read(path)[1], read(table)[1])


def test_text_cells_of_a_workbook_share_one_decimal_mark(tmp_path):
    grouped(",", ".").to_excel(tmp_path / "book.xlsx", index=False)
    assert_same(read(tmp_path / "book.xlsx")[1], EXPECTED)


def test_a_sheet_is_chosen_by_its_columns_or_its_name(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a trial"]}).to_excel(book, sheet_name="Notes")
        cohort().to_excel(book, sheet_name="All", index=False)
    assert_same(read(path)[1], EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        cohort().head(15).to_excel(book, sheet_name="Some", index=False)
    with pytest.raises(InputError, match=r"Notes, All, Some.*data.sheet"):
        read(path)
    assert len(read(path, sheet="some")[1]) == 5


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    cohort().to_excel(tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"pfm-lightning\[excel\]"):
        read_table(tmp_path / "book.xlsx")


def test_what_is_no_file_is_refused(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "no file"),
        (tmp_path, "Cannot read"),
        (f"file://{tmp_path}/visits.csv", "is a URL"),
        ([1, 2], "not list"),
    ]:
        with pytest.raises(InputError, match=message):
            read_table(source)


@pytest.mark.parametrize("key", ["encoding", "separator", "decimal", "date_format"])
def test_a_faulty_reading_option_is_named(key):
    with pytest.raises(InputError, match=f"data.{key}"):
        read_table(cohort(), options(**{key: "other"}))


def test_the_row_names_of_an_r_data_set_can_be_ids_and_are_no_feature():
    wide = DataOptions(subject="rownames", time="week", wide=["y"])
    assert len(read_training(read_rdataset("robustbase/epilepsy"), wide)[1]) == 59
    long = DataOptions(subject="Subject", time="Days")
    assert read_training(read_rdataset("lme4/sleepstudy"), long)[0].features == ("Reaction",)


def test_r_data_sets(capsys):
    assert read_rdataset("survival/pbcseq").shape == (1945, 20)
    with pytest.raises(InputError, match="package/item"):
        read_rdataset("survival/absent")
    assert capsys.readouterr().out == ""


def test_a_subset_of_rows_keeps_ids_and_line_numbers(saved):
    schema, _, _ = read(cohort())
    mixed = cohort().replace({"id": {"7": 7, "15": 15}})
    for source in (saved(TEXT), mixed):
        table = read_table(source, options())
        keys = subject_keys(table, options())
        assert keys.tolist() == EXPECTED.ids[EXPECTED.owners].tolist()
        assert read_visits(table[keys == "7"], schema).ids.tolist() == ["7"]
    table = read_table(saved(as_csv(with_cell(cohort(), 9, "bili", "high"))), options())
    with pytest.raises(InputError, match=r"visits.csv, row 11"):
        read_visits(table.iloc[9:], schema)


def test_the_callers_table_is_left_alone():
    table = with_cell(cohort(), 0, "chol", -999).replace({"id": {"7": 7}}).rename(columns=str.upper)
    before = table.copy(deep=True)
    assert_same(read(table, missing=[-999])[1], EXPECTED)
    pd.testing.assert_frame_equal(table, before)
    assert table.attrs == {}
