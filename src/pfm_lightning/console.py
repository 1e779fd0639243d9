"""Messages and progress on standard error, which leaves standard output to tables."""

import sys

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


def say(message: str) -> None:
    """Print a message as it is: users' text is never read as markup."""
    print(message, file=sys.stderr, flush=True)


def progress_bar(shown: bool = True) -> Progress:
    """A bar whose tasks have a `note` field. Without a terminal it prints once, at the end."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        disable=not shown,
        redirect_stdout=False,
        refresh_per_second=4,
    )
