"""Real processes over gloo, on the loopback interface."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.known_truth.shapes import Shape
from pfm_lightning import PanelFlow

pytestmark = pytest.mark.slow

BRIEF = [
    *("--data.simulate", "{subjects: 15, features: 1, classes: 2}"),
    *("--gaussian.max_steps", "2", "--flow.max_steps", "20", "--kernel.max_steps", "2"),
]
TWO_NODES = ["-m", "pfm_lightning", "fit", *BRIEF, "--trainer.num_nodes", "2", "--out", "run"]
TWO_NODES += ["--trainer.logger", "false"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launch(folder, *commands):
    """Run (arguments, environment) pairs side by side, and return what they printed."""
    base = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    base |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    running = [subprocess.Popen([sys.executable, *c], env=base | e, **options) for c, e in commands]
    try:
        printed = "".join(process.communicate(timeout=400)[0] for process in running)
    finally:
        for process in running:
            process.kill()
    assert [process.returncode for process in running] == [0] * len(running), printed
    return printed


@pytest.fixture(scope="module")
def witnessed(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("ranks"), Path(__file__).parent / "scripts/ranks.py"
    for name in ("branches", "gaussian"):
        Shape(name).table(100, 10_000).to_csv(folder / f"{name}.csv", index=False)
    launch(folder, ([script, folder, "2"], {}))
    with patch.object(sys, "argv", ["", str(folder), "1"]):
        runpy.run_path(str(script))
    return folder


@pytest.fixture(params=["default", "paper"])
def ranks(request, witnessed):
    """What rank 0 and rank 1 saw, and what a single process saw."""
    return [
        torch.load(witnessed / f"{request.param}-{r}.pt") for r in ("0-of-2", "1-of-2", "0-of-1")
    ]


def test_ranks_end_with_identical_weights_from_different_batches(ranks):
    first, second, alone = ranks
    assert torch.equal(first["weights"], second["weights"])
    for name in {"flow batch", "kernel batch"} & set(first):
        assert (first[name] != second[name]).float().mean() > 0.9
        assert 2 * len(first[name]) == len(alone[name])


@pytest.mark.parametrize("stage", ["gaussian", "flow", "kernel"])
def test_a_steps_gradient_is_that_of_the_joint_batch(ranks, stage, request):
    if stage == "kernel" and "default" in request.node.name:
        assert "kernel gradient" not in ranks[0]
        return
    for rank in ranks[:2]:
        expected = rank[f"{stage} joint gradient"]
        assert expected.abs().max() > 0.01
        assert torch.allclose(rank[f"{stage} gradient"], expected, atol=1e-5)


def test_metrics_on_an_odd_number_of_subjects_are_one_processs(ranks):
    first, second, alone = (rank["first metrics"] for rank in ranks)
    assert {"val/log_likelihood", "val/log_density", "val/wasserstein", "val/accuracy"} == set(
        alone
    )
    assert first == second == pytest.approx(alone, abs=1e-4)


def test_the_held_out_likelihood_is_as_good(ranks):
    assert ranks[0]["held out"] == pytest.approx(ranks[2]["held out"], abs=0.05)


def one_model_was_written(folder, printed):
    assert printed.count("Read 15 subjects") == 1
    assert len(list(folder.rglob("model/model.json"))) == 1
    assert json.loads((folder / "run/metrics.json").read_text())["validation"]["subjects"] == 3
    return np.isfinite(PanelFlow.load(folder / "run").sample(2, [0.5])).all(axis=None)


def test_torchrun_over_two_nodes(tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nnodes", "2", "--nproc-per-node", "1"]
    torchrun += ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    nodes = [([*torchrun, "--node-rank", rank, *TWO_NODES], {}) for rank in "01"]
    assert one_model_was_written(tmp_path, launch(tmp_path, *nodes))


def test_two_processes_find_a_mixture_or_go_without_and_then_forecasts(witnessed):
    for name, flow in (("branches", "mixture"), ("gaussian", None)):
        record = torch.load(witnessed / f"{name}-0-of-2.pt")
        assert (record.get("flow"), record["forecast_steps"]) == (flow, 20)
    alone = torch.load(witnessed / "gaussian-0-of-1.pt")
    assert alone["forecast_gain"] == pytest.approx(record["forecast_gain"], rel=0.01)


def test_slurms_environment(tmp_path):
    job = {"JOB_NAME": "pfm", "JOB_ID": "7", "NTASKS": "2", "NTASKS_PER_NODE": "1", "LOCALID": "0"}
    job |= {"NNODES": "2", "NODELIST": "127.0.0.1"}
    tasks = [{f"SLURM_{k}": v for k, v in (job | {"PROCID": r, "NODEID": r}).items()} for r in "01"]
    assert one_model_was_written(tmp_path, launch(tmp_path, *((TWO_NODES, task) for task in tasks)))


def test_folds_spread_over_ranks_give_one_processs_result(witnessed):
    one, two = (pd.read_csv(witnessed / f"folds-{count}/predictions.csv") for count in (1, 2))
    pd.testing.assert_frame_equal(one, two, atol=1e-5)


def test_sigterm_in_every_stage_ends_both_processes_and_the_run_resumes(tmp_path):
    """PFM_SIGTERMS=20 sends as many, into several runs that must all end alike."""
    script = Path(__file__).parent / "scripts/terminated.py"
    count = os.environ.get("PFM_SIGTERMS", "5")
    done = subprocess.run([sys.executable, script, tmp_path, count], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for stage, code, _ in json.loads(done.stdout):
        assert code == (0 if stage == "resumed" else 143), done.stdout + done.stderr
    assert len({path.read_bytes() for path in tmp_path.glob("*/model/weights.safetensors")}) == 1
