import io

import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.cli.commands import call
from pfm_lightning.cli.main import parse
from tests.microbiome.toy import write_toy


@pytest.fixture
def pfm_microbiome(tmp_path, monkeypatch):
    write_toy(tmp_path)
    monkeypatch.chdir(tmp_path)
    study = "--counts counts.tsv --taxonomy taxonomy.tsv --samples samples.tsv"

    def run(arguments):
        call(*parse("microbiome", f"{study} --subject id --time day {arguments}".split()))

    return run


def test_without_out_the_panel_goes_to_standard_output(pfm_microbiome, capsys, tmp_path):
    pfm_microbiome("--where.arm a --carry [age] --clusters 2 --window null")
    printed = capsys.readouterr()
    table = pd.read_csv(io.StringIO(printed.out))
    assert list(table) == ["id", "day", "age", "pc1", "pc2"]
    assert len(table) == 30
    assert "30 set aside: arm is not a" in printed.err
    assert len(list(tmp_path.iterdir())) == 3


def test_a_saved_transform_gives_new_samples_the_same_scores(pfm_microbiome, capsys, tmp_path):
    pfm_microbiome("--label arm --rank feature --window [100,300] --out fit/panel.csv")
    folder = tmp_path / "fit"
    for figure in ("dendrogram", "loadings", "trajectories"):
        assert (folder / f"panel.{figure}.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv(folder / "panel.set_aside.csv")) == 12

    pfm_microbiome("--label arm --where.id s0 --transform fit/panel.transform.json")
    new = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(new, pd.read_csv(folder / "panel.csv")[:4])


@pytest.mark.parametrize(("out", "message"), [("samples.tsv", "also an input"), (".", "a folder")])
def test_out_must_be_a_file_of_its_own(pfm_microbiome, out, message):
    with pytest.raises(InputError, match=message):
        pfm_microbiome(f"--out {out}")
