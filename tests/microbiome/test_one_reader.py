"""A sample table means the same to `read_study` as it does as a table of visits."""

import bz2
import gzip
import lzma
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.config.data import DataOptions
from pfm_lightning.ingest.rows import read_rows
from pfm_lightning.io.files import read_table
from pfm_lightning.io.table import Table
from pfm_lightning.microbiome import read_study
from pfm_lightning.microbiome.counts import read_counts
from tests.microbiome.test_formats import COUNTS, SAMPLES, assert_same_study
from tests.microbiome.toy import FEATURE_GENERA, FEATURES, LINEAGES, write_toy

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.date_range("2024-01-05 14:00", periods=60)


def as_visits(path):
    options = DataOptions(subject="id", time="day")
    return read_rows(Table(read_table(path, options), options), "id", "day")


def read_both_ways(folder, samples):
    options = write_toy(folder, samples=samples, window=None, min_visits=1)
    study, visits = read_study(options), as_visits(options.samples)
    assert list(study.samples["id"]) == list(visits.ids[visits.owners])
    np.testing.assert_array_equal(study.samples["day"], visits.stamps)
    return study


@pytest.mark.parametrize("word", ["", "NA", "n/a", "#N/A", ".", "null", "\\N", "none", "-", "?"])
def test_empty_cells(tmp_path, word):
    samples = SAMPLES.astype({"day": object})
    samples.loc["003", "day"] = samples.loc["007", "id"] = word
    set_aside = read_both_ways(tmp_path, samples).account.set_aside
    is_name = word in ("none", "-", "?")
    assert set_aside == {"no day": ["003"]} | ({} if is_name else {"no id": ["007"]})


@pytest.mark.parametrize("word", ["#N/A", ".", "-"])
def test_an_empty_cell_is_no_taxon(tmp_path, word):
    path = tmp_path / "ranks.csv"
    pd.DataFrame({"Genus": [genus or word for genus in FEATURE_GENERA]}, FEATURES).to_csv(path)
    assert_same_study(write_toy(tmp_path), taxonomy=str(path))


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "%Y%m%dT%H%M"],
)
def test_dates(tmp_path, form):
    study = read_both_ways(tmp_path, SAMPLES.assign(day=DATES.strftime(form)))
    assert list(study.samples["day"]) == list(DATES)


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M+02:00", "%Y-%m-%dT%H+02"])
def test_dates_with_a_zone_become_utc(tmp_path, form):
    options = write_toy(tmp_path, samples=SAMPLES.assign(day=DATES.strftime(form)), window=None)
    assert list(read_study(options).samples["day"]) == list(DATES - pd.Timedelta(hours=2))


def test_an_ambiguous_date_stops_both(tmp_path):
    options = write_toy(tmp_path, samples=SAMPLES.assign(day="03/01/2024"), window=None)
    with pytest.raises(InputError, match=r"row 2.*the day or the month first.*change the file"):
        read_study(options)
    with pytest.raises(InputError, match=r"row 2.*the day or the month first"):
        as_visits(options.samples)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_known_by_content(tmp_path, compress):
    options, packed = write_toy(tmp_path), {}
    for file in ("counts", "taxonomy", "samples"):
        packed[file] = str(tmp_path / f"{file}.txt")
        Path(packed[file]).write_bytes(compress(Path(getattr(options, file)).read_bytes()))
    assert_same_study(options, **packed)
    assert read_table(packed["samples"]).equals(read_table(options.samples))

    cut = Path(packed["samples"])
    cut.write_bytes(cut.read_bytes()[:60])
    with pytest.raises(InputError, match="Cannot unpack"):
        read_study(replace(options, **packed))
    with pytest.raises(InputError, match="Cannot unpack"):
        read_table(cut)


def test_decimal_commas(tmp_path):
    samples = SAMPLES.assign(day=SAMPLES["day"] / 2)
    options = write_toy(tmp_path, COUNTS / 2, samples, window=None, where={"age": 20})
    samples.to_csv(tmp_path / "s.csv", sep=";", decimal=",")
    (COUNTS / 2).to_csv(tmp_path / "c.csv", sep=";", decimal=",")
    assert_same_study(options, samples=str(tmp_path / "s.csv"), counts=str(tmp_path / "c.csv"))


def test_comments_hide_no_rows_and_change_no_cells(tmp_path):
    options = write_toy(tmp_path, samples=SAMPLES.assign(note="seen\n# late"), carry=["note"])
    path = Path(options.samples)
    path.write_text('#\t"an open quote\n' * 300 + path.read_text())
    assert list(read_study(options).samples["note"]) == ["seen\n# late"] * 60


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("corner", [None, False])
@pytest.mark.parametrize("samples", [1, 60])
def test_lineages_as_row_names_do_not_mislead(tmp_path, separator, corner, samples):
    counts = COUNTS[:samples].T.groupby(LINEAGES).sum()
    counts.to_csv(tmp_path / "c.txt", sep=separator, index_label=corner)
    table = read_counts(tmp_path / "c.txt")
    assert (list(table.rows), list(table.columns)) == (list(counts.index), list(counts))
    np.testing.assert_array_equal(table.counts.toarray(), counts)


def test_a_header_of_several_megabytes(tmp_path):
    features = [f"{number:032}" for number in range(70_000)]
    rows = [features, *([name, *"07" * 35_000] for name in "ab")]
    (tmp_path / "c.tsv").write_text("\n".join(map("\t".join, rows)))
    table = read_counts(tmp_path / "c.tsv")
    assert list(table.columns) == features
    assert list(table.counts.sum(axis=1)) == [7 * 35_000] * 2
