import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.cli.main import main
from pfm_lightning.fitting.steps import start
from pfm_lightning.runs import runner
from pfm_lightning.runs.run import Run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    script = Path(__file__).parent / "scripts/stopped.py"
    done = subprocess.run(
        [sys.executable, script, folder], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(
    ("run", "code"),
    [
        *[
            (f"{preset}-{place}-SIGKILL", -9)
            for preset in ("default", "paper")
            for place in ("gaussian", "flow", "between", "kernel")
            if (preset, place) != ("default", "kernel")
        ],
        ("paper-flow-SIGTERM", 143),
        ("paper-kernel-SIGINT", 130),
    ],
)
def test_a_stopped_run_resumes_to_the_same_bytes(stopped, run, code):
    folder, codes, printed = stopped
    checkpoints = ["flow"] * ("gaussian" not in run) + ["kernel"] * ("kernel" in run) + ["process"]
    assert codes[run] == [code, checkpoints, False, 0], printed
    assert f"Resuming the run in {folder / run}." in printed
    for name in ("model/weights.safetensors", "model/model.json", "metrics.json"):
        assert (folder / run / name).read_bytes() == (
            folder / run.split("-")[0] / name
        ).read_bytes()


@pytest.fixture
def fit(simulate, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)

    def run(table=None, out=tmp_path / "run", **options):
        brief = {"flow.max_steps": 5, "gaussian.max_steps": 1, "trainer.logger": False}
        table = simulate(10) if table is None else table
        return PanelFlow(**brief | options).fit(table, "id", "time", out=out)

    return run


def test_changes_are_refused_by_name(fit, simulate, tmp_path):
    fit()
    with pytest.raises(InputError, match="holds a finished run"):
        fit()
    (tmp_path / "run/metrics.json").unlink()
    with pytest.raises(InputError, match=r"flow.width was 32 and is now 8"):
        fit(**{"flow.width": 8})
    with pytest.raises(InputError, match="the data in the table have changed"):
        fit(simulate(10).assign(x1=lambda t: t.x1.where(t.index != 4, 0.5)))
    (tmp_path / "run/checkpoints/kernel.checkpoint").write_bytes(b"")
    with pytest.raises(InputError, match=r"kernel\.checkpoint is damaged"):
        fit()


def test_a_folder_in_use_or_with_files_of_its_own_is_left_alone(fit, tmp_path):
    (tmp_path / "run").mkdir()
    with FileLock(tmp_path / "run/.lock"), pytest.raises(InputError, match="Another run"):
        fit()
    (tmp_path / "run/config.yaml").write_text("mine")
    with pytest.raises(InputError, match="of its own"):
        fit()
    assert (tmp_path / "run/config.yaml").read_text() == "mine"


def test_an_unwritable_folder_is_refused_before_training(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_train", None)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to"):
        fit(out=tmp_path / "file" / "run")


def test_a_full_disk_is_an_error_after_which_the_run_resumes(fit, tmp_path, monkeypatch):
    calls, fsync = [], os.fsync

    def filling(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with (
        monkeypatch.context() as full,
        pytest.raises(InputError, match=r"process.checkpoint: No space"),
    ):
        full.setattr(os, "fsync", filling)
        full.setattr(Run, "seconds_between_saves", 0)
        fit()
    assert not list(tmp_path.rglob(".partial-*"))
    with pytest.raises(InputError, match="has not finished"):
        PanelFlow.load(tmp_path / "run")
    assert fit().metrics == fit(out=None).metrics


UNFINISHED = sorted((Path(__file__).parent / "unfinished").glob("*/"))


@pytest.fixture
def finish(checkout, tmp_path, monkeypatch):
    def run(folder, checkpoints=True):
        monkeypatch.setattr(runner, "_write_report", lambda *_: None)
        monkeypatch.chdir(shutil.copytree(folder, tmp_path / "run"))
        version, kind = folder.name.split("-")[:2]
        own = kind in ("joint", "branches") or (version, kind) == ("3", "paper")
        table = f"{version}-{kind if own else 'default'}"
        shutil.copy(checkout / "tests/model/formats" / table / "visits.csv", ".")
        if not checkpoints:
            shutil.rmtree("checkpoints")
        assert main(["fit", "--config", "config.yaml", "--out", "."]) == 0
        expected = json.loads(Path("answers.json").read_text())["log_likelihood"]
        return PanelFlow.load(".").log_likelihood("visits.csv").tolist(), expected

    return run


@pytest.mark.parametrize("folder", UNFINISHED, ids=lambda path: path.name)
def test_a_run_that_a_release_left_unfinished_goes_on_from_what_it_stored(
    finish, folder, monkeypatch
):
    monkeypatch.setattr(
        start, "_initialise", None if "gaussian" not in folder.name else start._initialise
    )
    found, expected = finish(folder)
    if folder.name in ("1-paper-kernel", "2-default-flow") or folder.name[0] == "3":
        assert found == pytest.approx(expected, abs=1e-3)
    else:
        # What is left of a likelihood fit is taken by today's steps, which may climb further.
        assert np.mean(found) > np.mean(expected) - 0.5


def test_the_command_that_began_a_run_resumes_it_though_a_default_has_changed(
    checkout, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner, "_write_report", lambda *_: None)
    monkeypatch.chdir(
        shutil.copytree(Path(__file__).parent / "unfinished/2-joint-hazards", tmp_path / "run")
    )
    shutil.copy(checkout / "tests/model/formats/2-joint/visits.csv", ".")
    config = Path("config.yaml").read_text().replace("  max_steps: 48\n", "")
    Path("mine.yaml").write_text(config.replace("  detect_errors: true\n", ""))
    assert main(["fit", "--config", "mine.yaml", "--out", "."]) == 0
    assert json.loads(Path("metrics.json").read_text())["fit"]["converged"]


def test_a_run_that_a_release_left_before_its_first_checkpoint_finishes(finish):
    finish(UNFINISHED[0], checkpoints=False)
    assert json.loads(Path("model/model.json").read_text())["architecture"]["version"] == 4
