"""Stops fits with signals, resumes them, and prints the exit codes as JSON. Usage: FOLDER.

Each fit is a fork of this process, so that torch and Lightning are imported only once.
"""

import json
import os
import signal
import sys
import traceback
from pathlib import Path

from pfm_lightning.cli.main import main
from pfm_lightning.runs import runner
from pfm_lightning.training.stage import Stage

OPTIONS = {
    "default": ["--flow.max_steps", "160", "--flow.check_every", "55"],
    "paper": ["--kernel.max_steps", "30", "--kernel.check_every", "10"],
}
COMMON = [
    *("--data.simulate", "{subjects: 20, scores: gamma, classes: 2}", "--gaussian.max_steps", "16"),
    *("--flow.max_steps", "30", "--flow.check_every", "10", "--trainer.logger", "false"),
]


def arm(place, number):
    """Send the signal to this process in the second round or block of `place`, or in between."""
    owner, name = (runner, "KernelFittingModule") if place == "between" else (Stage, "report")
    original, calls = getattr(owner, name), []

    def tripwire(stage, *rest):
        calls.extend([stage] * (place == "between" or f"train/{place}_loss" in rest[0]))
        if place == "between" or len(calls) == 2:
            os.kill(os.getpid(), number)
        return original(stage, *rest)

    setattr(owner, name, tripwire)


def fit(preset, out, *stop):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    code = 1
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        runner._write_report = lambda *_: None
        # These fits are over in seconds, and would otherwise resume from their start.
        runner.Checkpoints.seconds = 0
        if stop:
            arm(*stop)
        code = main(["fit", "--preset", preset, *COMMON, *OPTIONS[preset], "--out", str(out)])
    except SystemExit as stopped:
        code = stopped.code
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code or 0)


folder, codes = Path(sys.argv[1]), {}
for preset in OPTIONS:
    stops = [("gaussian", "SIGKILL"), ("flow", "SIGKILL"), ("between", "SIGKILL")]
    stops += [("kernel", "SIGKILL"), ("flow", "SIGTERM"), ("kernel", "SIGINT")] * (
        preset == "paper"
    )
    fit(preset, folder / preset)
    for place, name in stops:
        out = folder / f"{preset}-{place}-{name}"
        stopped = fit(preset, out, place, getattr(signal, name))
        saved = sorted(path.stem for path in out.glob("checkpoints/*"))
        codes[out.name] = [stopped, saved, (out / "model").exists(), fit(preset, out)]
print(json.dumps(codes))
