"""Sends SIGTERM to two-process fits at random moments, and resumes them. Usage: FOLDER COUNT.

It prints each one's stage, its exit code, and the seconds that it took to go.
"""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

FIT = [
    *(
        sys.executable,
        "-m",
        "pfm_lightning",
        "fit",
        "--trainer.devices",
        "2",
        "--trainer.logger",
        "false",
    ),
    *("--data.simulate", "{subjects: 40, scores: gamma}", "--kernel.loss", "moment"),
    *(
        "--flow.max_steps",
        "600",
        "--flow.patience",
        "0",
        "--kernel.max_steps",
        "600",
        "--kernel.check_every",
        "50",
    ),
]
# What a stage has written once it is under way, and roughly the seconds that it goes on for.
STAGES = {
    "launch": ("config.yaml", 2.0),
    "gaussian": ("checkpoints/process.checkpoint", 0.3),
    "flow": ("checkpoints/flow.checkpoint", 2.0),
    "kernel": ("checkpoints/kernel.checkpoint", 0.5),
    "report": ("validation_model/model.json", 0.5),
}


def start(out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    meeting |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return subprocess.Popen(
        [*FIT, "--out", out],
        env=os.environ | meeting,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )


def ended(process, seconds):
    """The exit code, once no process of the fit holds its output open."""
    try:
        process.communicate(timeout=seconds)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    return process.returncode


def terminate(out, stage, luck):
    mark, span = STAGES[stage]
    path, process = out / mark, start(out)
    before = path.stat().st_mtime_ns if path.exists() else 0
    while process.poll() is None and not (path.exists() and path.stat().st_mtime_ns > before):
        time.sleep(0.01)
    time.sleep(span * luck.random())
    # A scheduler signals every process, and a user only the first.
    (os.killpg if luck.random() < 0.5 else os.kill)(process.pid, signal.SIGTERM)
    sent = time.monotonic()
    return [stage, ended(process, 60), round(time.monotonic() - sent, 1)]


folder, count, luck, found = Path(sys.argv[1]), int(sys.argv[2]), random.Random(0), []
for run in range(-(-count // len(STAGES))):
    found += [terminate(folder / str(run), stage, luck) for stage in STAGES]
    found.append(["resumed", ended(start(folder / str(run)), 300), 0])
print(json.dumps(found))
