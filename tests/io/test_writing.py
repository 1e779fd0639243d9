import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.ingest.reading import read_visits
from pfm_lightning.io.writing import write_table
from tests.ingest.tables import IDS, assert_same, cohort, dated, read

AWKWARD = ["=1+1", "'=1+1", "-5", "@a;=b", 'say "a,b"', "007"]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz", "out.parquet"])
def test_what_is_written_reads_back_exactly(tmp_path, name):
    table = dated(cohort()).replace({"id": dict(zip(IDS, AWKWARD, strict=True))})
    table["bili"] /= 3
    table.loc[17, "day"] += pd.Timedelta(seconds=1)
    schema, panel, _ = read(table)
    write_table(iter([table[:7], table[7:]]), tmp_path / name)
    assert_same(read_visits(tmp_path / name, schema), panel)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_formulas_stay_text(capsys):
    write_table(pd.DataFrame({"=head": ["=1+1", "+a", "-5", " @b"], "x": -1.5}), None)
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out)))
    assert [row[0] for row in rows] == ["'=head", "'=1+1", "'+a", "-5", "' @b"]
    assert rows[1][1] == "-1.5"


def test_text_stays_one_cell_where_a_spreadsheet_takes_another_separator(capsys):
    write_table(pd.DataFrame({"id": ["a;=b"], "x": 1.5}), None)
    assert capsys.readouterr().out.endswith('\n"a;=b",1.5\n')


def test_standard_output_is_utf8_in_any_locale(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    write_table(pd.DataFrame({"id": ["Zoë"], "x": [np.nan]}), None)
    assert sys.stdout.buffer.getvalue().decode() == "id,x\nZoë,\n"


def test_a_parquet_column_may_stop_being_whole(tmp_path):
    write_table([pd.DataFrame({"x": [value]}) for value in (1, 2.5, 3)], tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet")["x"].tolist() == [1, 2.5, 3]


def test_a_failure_leaves_the_old_file(tmp_path):
    def chunks():
        yield cohort()
        raise RuntimeError

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError):
        write_table(chunks(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.csv"):
        write_table(cohort(), tmp_path / "out.xlsx")
