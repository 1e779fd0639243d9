"""The entry point: choose a command, and turn users' mistakes into one message."""

import errno
import gc
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pfm_lightning import __version__
from pfm_lightning.errors import InputError

# Each is a function of that name, in one of the modules that `parse` imports.
COMMANDS = {
    "fit": "Train a model on a table, or resume an unfinished run.",
    "sample": "Draw synthetic subjects.",
    "audit": "Judge a synthetic table's utility, and what it gives away.",
    "complete": "Predict subjects' values at other times, as bands or draws.",
    "mean": "The population's mean over time, with confidence intervals.",
    "contrast": "The difference or ratio of two groups' means, with intervals and tests.",
    "centiles": "A reference chart: centiles over time, as a table and a plot.",
    "z_scores": "Each value as a standard normal score.",
    "effects": "Every covariate's adjusted effect, with intervals and p-values.",
    "sensitivity": "A contrast, if those who left did worse than the model thinks.",
    "scores": "Subjects' principal-component scores.",
    "trajectory_classes": "Kinds of course, and each subject's probabilities of them.",
    "risk": "Subjects' risks of events, from their visits up to a landmark.",
    "associations": "Hazard ratios of the features and covariates.",
    "density": "Log-density of each row, or of each subject.",
    "classify": "Class probabilities of subjects.",
    "importance": "What each feature and covariate adds to the prediction of the label.",
    "evaluate": "Score a model on subjects that it has not seen.",
    "crossval": "Cross-validate by subject.",
    "report": "Write a run's report.html again.",
    "simulate": "Write a simulated cohort.",
    "microbiome": "Turn read counts into a table of components.",
}
_TRAINING = ("fit", "crossval")
_MISTAKE, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _usage() -> str:
    commands = "\n".join(f"  {name:<20}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: pfm COMMAND [options]\n\nPanel Flow Matching for longitudinal data.\n\n"
        f"commands:\n{commands}\n\nRun 'pfm COMMAND --help' for a command's options."
    )


def parse(name: str, arguments: Sequence[str]) -> tuple[Callable[..., None], Any]:
    """A command's function, and its arguments."""
    from pfm_lightning.cli import commands, estimates, runs, tables, tasks
    from pfm_lightning.cli.parsing import Parser

    if name not in COMMANDS:
        raise InputError(f"'{name}' is not a command. Choose one of: {', '.join(COMMANDS)}.")
    command = (vars(estimates) | vars(runs) | vars(tables) | vars(tasks))[name]
    parser = Parser(
        prog=f"pfm {name}", description=COMMANDS[name], allow_abbrev=False, line=arguments
    )
    commands.add_arguments(parser, command)
    return command, parser.read()


@contextmanager
def _importing() -> Iterator[None]:
    """Libraries stay until the process ends, and searching them for garbage takes seconds."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        # Lightning is imported later, once the options and the table have passed their checks.
        gc.set_threshold(10_000)
        gc.enable()


def _run(name: str, arguments: Sequence[str], own_process: bool) -> None:
    from pfm_lightning.cli.commands import call
    from pfm_lightning.console import showing_progress

    with warnings.catch_warnings(), showing_progress():
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        try:
            with _importing() if own_process else nullcontext():
                command, args = parse(name, arguments)
            call(command, args)
        finally:
            sys.stdout.flush()


def main(args: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    name, *arguments = (sys.argv[1:] if args is None else args) or ["--help"]
    try:
        if name in ("-h", "--help", "--version"):
            print(__version__ if name == "--version" else _usage(), flush=True)
        else:
            _run(name, arguments, own_process=args is None)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        print("Interrupted." + " The same command resumes." * (name in _TRAINING), file=sys.stderr)
        return _INTERRUPTED
    except MemoryError:
        print("Error: Out of memory. Ask for fewer subjects, times or draws.", file=sys.stderr)
        return _MISTAKE
    except BrokenPipeError:
        # The reader has left, as `head` does.
        _abandon_output()
        return _CLOSED_PIPE
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        _abandon_output()
        problem = f"Cannot write {error.filename or 'the output'}: {error.strerror}"
        print(f"Error: {problem}. Free some space, or write elsewhere.", file=sys.stderr)
        return _MISTAKE
    return 0


def _abandon_output() -> None:
    """Python must not try to flush it at exit."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
