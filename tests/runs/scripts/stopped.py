"""Stops fits with signals, resumes them, and prints the exit codes as JSON. Usage: FOLDER RUNS.

Each stopped fit is a fork of this process, which has by then imported all that a fit needs.
"""

import json
import os
import signal
import sys
import traceback
from pathlib import Path

from pfm_lightning.cli.main import main
from pfm_lightning.runs import networks, runner
from pfm_lightning.stages.stage import Stage

DECAY = ["--lr_scheduler", "{class_path: MultiStepLR, init_args: {milestones: [1, 2]}}"]
PLATEAU = ["--lr_scheduler", "{class_path: ReduceLROnPlateau, init_args: {patience: 0, mode: max}}"]
OPTIONS = {
    "default": ["--flow.max_steps", "160", "--flow.check_every", "55", *DECAY],
    "paper": ["--kernel.max_steps", "30", "--kernel.check_every", "13", *PLATEAU],
}
COMMON = [
    *("--data.simulate", "{subjects: 20, scores: gamma, classes: 2}", "--gaussian.max_steps", "16"),
    *("--flow.max_steps", "30", "--flow.check_every", "7", "--trainer.logger", "false"),
]


def arm(place, number):
    """Send the signal to this process well into `place`, or between two stages."""
    owner, name, due = {
        "gaussian": (runner.Run, "save_or_stop", lambda _: len(calls) == 2),
        "between": (networks, "_module", lambda stage: stage == "kernel"),
    }.get(place, (Stage, "note", lambda stage: (stage.name, stage.step) == (place, 23)))
    original, calls = getattr(owner, name), []

    def tripwire(first, *rest, **options):
        calls.append(first)
        if due(first):
            os.kill(os.getpid(), number)
        return original(first, *rest, **options)

    setattr(owner, name, tripwire)


def fit(preset, out):
    return main(["fit", "--preset", preset, *COMMON, *OPTIONS[preset], "--out", str(out)])


def stopped_fit(preset, out, place, number):
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    code = 1
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        # These fits are over in seconds, and would otherwise resume from their start.
        runner.Run.seconds_between_saves = 0
        arm(place, number)
        code = fit(preset, out)
    except SystemExit as stopped:
        code = stopped.code
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code or 0)


runner._write_report = lambda *_: None
folder, codes = Path(sys.argv[1]), {}
for preset in OPTIONS:
    fit(preset, folder / preset)
for run in sys.argv[2:]:
    (preset, place, name), out = run.split("-"), folder / run
    stopped = stopped_fit(preset, out, place, getattr(signal, name))
    saved = sorted(path.stem for path in out.glob("checkpoints/*"))
    codes[run] = [stopped, saved, (out / "model").exists(), fit(preset, out)]
print(json.dumps(codes))
