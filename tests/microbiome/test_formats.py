import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import biom
import h5py
import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.microbiome import read_study
from pfm_lightning.microbiome.taxonomy import name_in_lineage
from tests.microbiome.toy import FEATURE_GENERA, FEATURES, LINEAGES, toy_tables, write_toy

COUNTS, SAMPLES = toy_tables()


def biom_table():
    notes = [{"taxonomy": lineage.split("; ")} for lineage in LINEAGES]
    return biom.Table(COUNTS.to_numpy().T, FEATURES, list(COUNTS.index), notes)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        biom_table().to_hdf5(file, "test")


def write_artifact(path):
    write_hdf5(path.with_suffix(".biom"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(path.with_suffix(".biom"), "uuid/data/feature-table.biom")
        archive.writestr("uuid/provenance/action/metadata.tsv", "")


def write_export(path):
    path.write_text(biom_table().to_tsv("taxonomy", "taxonomy", "; ".join))


def assert_same_study(options, **changes):
    expected, found = read_study(options), read_study(replace(options, **changes))
    assert found.taxa == expected.taxa
    np.testing.assert_array_equal(found.counts, expected.counts)
    pd.testing.assert_frame_equal(found.samples, expected.samples)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("turned.csv", lambda path: COUNTS[::-1].T.to_csv(path)),
        ("packed.csv.gz", lambda path: COUNTS.to_csv(path, sep=";")),
        ("from_r.tsv", lambda path: COUNTS.to_csv(path, sep="\t", index_label=False)),
        ("wide.txt", lambda path: COUNTS.to_csv(path, sep="\t", encoding="utf-8-sig")),
        ("table.parquet", COUNTS.to_parquet),
        ("unnamed.parquet", COUNTS.T.to_parquet),
        ("table.xlsx", COUNTS.T.to_excel),
    ],
)
def test_count_tables(tmp_path, name, write):
    write(tmp_path / name)
    assert_same_study(write_toy(tmp_path), counts=str(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("hdf5.biom", write_hdf5),
        ("json.biom", lambda path: path.write_text(biom_table().to_json("test"))),
        ("table.qza", write_artifact),
        ("export.tsv", write_export),
        ("collapsed.csv", lambda path: COUNTS.T.groupby(LINEAGES).sum().to_csv(path)),
    ],
)
def test_counts_that_hold_their_own_lineages(tmp_path, name, write):
    write(tmp_path / name)
    assert_same_study(write_toy(tmp_path), counts=str(tmp_path / name), taxonomy=None)


def test_qiime_metadata(tmp_path):
    rows = SAMPLES.to_csv(sep="\t", header=False)
    path = tmp_path / "metadata.tsv"
    path.write_text(f"# note\n#SampleID\tid\tday\tarm\tage\n#q2:types\tcategorical\n\n{rows}# end")
    assert_same_study(write_toy(tmp_path), samples=str(path))


def test_sample_ids_need_not_come_first(tmp_path):
    samples = SAMPLES.reset_index()[["id", "day", "sample", "arm"]]
    samples.to_csv(tmp_path / "s.csv", index=False)
    assert_same_study(write_toy(tmp_path), samples=str(tmp_path / "s.csv"))


def test_rank_columns_and_headerless_lineages(tmp_path):
    options, path = write_toy(tmp_path), tmp_path / "other.tsv"
    pd.DataFrame({"Family": "F", "Genus": FEATURE_GENERA}, FEATURES).to_csv(path)
    assert_same_study(options, taxonomy=str(path))
    pd.Series(LINEAGES, FEATURES).to_csv(path, sep="\t", header=False)
    assert_same_study(options, taxonomy=str(path))


@pytest.mark.parametrize(
    ("lineage", "rank", "name"),
    [
        ("d__B; f__F; g__[Ruminococcus]", "genus", "[Ruminococcus]"),
        ("D_0__B;D_1__Firmicutes", "phylum", "Firmicutes"),
        ("B(100);Firmicutes(98);", "phylum", "Firmicutes"),
        ("k__B|g__Alistipes|s__onderdonkii", "species", "Alistipes onderdonkii"),
        ("g__Alistipes; s__Alistipes_shahii", "species", "Alistipes_shahii"),
        ("k__B; f__F; g__uncultured", "genus", None),
        ("k__B;p__P;__;__;__;__", "genus", None),
        ("Unassigned", "genus", None),
    ],
)
def test_lineage_conventions(lineage, rank, name):
    assert name_in_lineage(lineage, rank) == name


@pytest.mark.parametrize(
    ("file", "text", "message"),
    [
        ("counts", "id,f0,f1\n000,1,2\n001,3,x", r"row 3, column 'f1': 'x' is not a count"),
        ("counts", "id,f0,f1\n000,1,2\n001,3", r"row 3, column 'f1': '' is not a count"),
        ("counts", "id,f0,f1\n000,1,2\n001,-3,0", r"row '001', column 'f0': -3 is not a count"),
        ("counts", "id,f0,f0\n000,1,2", "more than one column named f0"),
        ("counts", "id,f0\n000,1\n001,2,3", "Line 3 of .* has 3 cells"),
        ("counts", 'id,f0\n"000,1\n001,2', "quotation mark"),
        ("counts", "id\n000", "no columns of counts"),
        ("counts", "id,f0\nzebra,1", "No sample of"),
        ("counts", "id,000\n000,1", "both the rows and the columns"),
        ("counts", '{"rows": 1}', "not a valid BIOM"),
        ("samples", "", "is empty"),
        ("samples", "# only a note", "no rows of data"),
        ("samples", "s,id,day,arm", "no rows of data"),
        ("counts", "id;f0;f1\n000;1.250;2", "row 2, column 'f0': '1.250' may have three decimals"),
        ("counts", "id,f0,f1\n000,8.302,2", "row 2, column 'f0': '8.302' may have three decimals"),
        ("counts", "id,f0,f1\n000,0,1_2", "row 2, column 'f1': '1_2' is not a count"),
        ("counts", "id,f0,f1\n000,0,0\n001,NA,1", "row 3, column 'f0': 'NA' is not a count"),
        ("counts", "id,f0,f1\n000,0,True", "'True' is not a count"),
        ("counts", "id,f0,f1,\n000,0,1,2", "row 2: a cell lies beyond the last heading"),
        ("samples", "s,id,day,arm\n000,a,90,a\n000,a,91,a", "rows 2 and 3: the id '000'"),
        ("samples", "s,id,day,arm\n000,a,90,a\n001,a,soon,a", "row 3, column 'day': 'soon'"),
        ("samples", "s,id,day,day,arm\n000,a,90,91,a", "Columns 3, 4 .* all named 'day'"),
        ("taxonomy", "id,Family\nf0,F", "neither a Genus column"),
        ("taxonomy", "id,Genus\nother,G", "9 of the 9 features"),
    ],
)
def test_bad_files_are_named_with_the_fault(tmp_path, file, text, message):
    options = write_toy(tmp_path)
    Path(getattr(options, file)).write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        read_study(options)
    assert f"{file}.tsv" in str(caught.value)


def test_features_missing_from_the_taxonomy_warn(tmp_path):
    with pytest.warns(PanelWarning, match=r"1 of the 10 features .*\(new\)"):
        read_study(write_toy(tmp_path, counts=COUNTS.assign(new=5)))


def test_biom_without_the_extra(tmp_path, monkeypatch):
    write_hdf5(tmp_path / "t.biom")
    monkeypatch.setitem(sys.modules, "biom", None)
    with pytest.raises(InputError, match=r"pfm-lightning\[biom\]"):
        read_study(replace(write_toy(tmp_path), counts=str(tmp_path / "t.biom")))
