import pandas as pd
import pytest
import yaml

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.cli.main import main

BRIEF = {"flow.max_steps": 0, "gaussian.max_steps": 1, "data.validation_fraction": 0}
ARGUMENTS = {"subject": "id", "time": "time", "features": ["x1"]}
OF_A_FIT = ["report.html", "metrics.json", "model/model.json", "checkpoints/flow.checkpoint"]
OF_A_FIT += ["validation_model", "tensorboard/hparams.yaml", ".lock"]
OF_A_CROSSVAL = ["predictions.csv", "folds/0.checkpoint", "config.yaml"]


def put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("task", "name"),
    [("fit", name) for name in OF_A_FIT] + [("crossval", name) for name in OF_A_CROSSVAL],
)
def test_a_file_in_the_way_stops_the_run(simulate, tmp_path, task, name, overwrite):
    put(tmp_path, [name])
    with pytest.raises(InputError, match=f"has a {name} of its own"):
        getattr(PanelFlow(), task)(simulate(10), **ARGUMENTS, out=tmp_path, overwrite=overwrite)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


@pytest.mark.slow
def test_overwrite_removes_the_earlier_run_and_nothing_else(simulate, tmp_path):
    model, options = PanelFlow(**BRIEF), ARGUMENTS | {"out": tmp_path, "overwrite": True}
    mine = ["folds/a.csv", "checkpoints/mine.pt", "model/notes", "tensorboard/a", ".partial-notes"]
    put(tmp_path, [*mine, "predictions.csv"])
    model.fit(simulate(10), **options)
    earlier = [*tmp_path.glob("tensorboard/events*")]
    model.fit(simulate(10), **options)
    assert earlier and not any(path.exists() for path in earlier)
    with pytest.raises(InputError, match=r"predictions\.csv of its own"):
        model.crossval(simulate(10), folds=2, **options)
    (tmp_path / "predictions.csv").unlink()
    put(tmp_path, ["report.html"])
    for _ in range(2):
        model.crossval(simulate(10), folds=2, **options)
    assert not (tmp_path / "model/model.json").exists()
    assert {(tmp_path / name).read_text() for name in [*mine, "report.html"]} == {"mine"}


@pytest.fixture(scope="module")
def study(simulate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    simulate(10).to_csv(folder / "visits.csv", index=False)
    simulate(3).to_csv(folder / "new.csv", index=False)
    model = PanelFlow(**BRIEF, trainer={"logger": False})
    model.fit(folder / "visits.csv", **ARGUMENTS, out=folder / "run").save(folder / "saved")
    put(folder, ["saved/report.html"])
    # A run finds its table after both have moved.
    return folder.rename(folder.with_name("moved"))


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("sample run --subjects 2 --times 0.5 --out visits.csv", "training table"),
        ("mean run/model --times 0.5 --out run/../visits.csv", "training table"),
        ("scores run new.csv --out ~/new.csv", "also an input"),
        ("evaluate run new.csv --out run/metrics.json", "file of the run"),
        ("evaluate saved new.csv --out run/checkpoints/process.checkpoint", "file of the run"),
        ("evaluate saved new.csv --out saved/model.json", "part of a saved model"),
        ("trajectory_classes run new.csv --times 0 --curves a.csv --out a.csv", "Two results"),
        ("report saved new.csv", "not a run's report"),
    ],
)
def test_no_output_replaces_what_must_be_kept(study, monkeypatch, capsys, command, reason):
    monkeypatch.chdir(study)
    monkeypatch.setenv("HOME", str(study))
    before = contents(study)
    assert main(command.split()) == 2
    assert reason in capsys.readouterr().err
    assert contents(study) == before


def test_an_earlier_result_is_replaced(study, monkeypatch):
    monkeypatch.chdir(study)
    for count in (1, 2):
        command = f"sample run --subjects {count} --times 0.5 --out run/predictions.csv"
        assert main(command.split()) == 0
    assert len(pd.read_csv("run/predictions.csv")) == 2


def test_an_option_that_a_run_lacks_is_no_change_at_its_default(simulate, tmp_path):
    def fit(**options):
        model = PanelFlow(**BRIEF | options, trainer={"logger": False})
        model.fit(simulate(10), **ARGUMENTS, out=tmp_path)

    fit()
    (tmp_path / "metrics.json").unlink()
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    del config["data"]["denoise"], config["data"]["where"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(InputError, match=r"data\.denoise was None and is now True"):
        fit(**{"data.denoise": True})
    fit()
