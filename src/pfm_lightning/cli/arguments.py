"""Arguments that several commands on a fitted model share, and how they are read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pfm_lightning.cli.commands import SWITCH, Text
from pfm_lightning.errors import InputError

if TYPE_CHECKING:
    from pfm_lightning.estimator import PanelFlow
    from pfm_lightning.tasks.fitted import Fitted

Times = Annotated[Text, "The times: start:stop:count, or a list."]
Visits = Annotated[Text, "A table of subjects and times, in place of --times."]
Plan = Annotated[Text, "A table of times and time-varying covariates, in place of --times."]
Since = Annotated[Text, "A time. The result is the change from then."]
Over = Annotated[Text, "A table of subjects to average over."]
By = Annotated[Text, "A categorical covariate or the label: rows for each level."]
Summary = Annotated[Text, "average, area or slope, over the times."]
Level = Annotated[float, "Level of the intervals."]
Noise = Annotated[bool, "Draw what would be measured; false draws the smooth curve beneath it."]
UseLabel = Annotated[bool, "Take the label as known.", SWITCH]
Name = Annotated[str, "A covariate, or the label."]
First = Annotated[str, "One of its values."]

ASSUMPTIONS = "mar, jump_to_reference, copy_reference or copy_increments"
_MOST_NUMBERS = 1000


def fitted_in(model: "PanelFlow") -> "Fitted":
    """For a result that is written piece by piece, or differs from the method's."""
    from pfm_lightning.estimator import fitted_of

    return fitted_of(model)


def read_times(model: "PanelFlow", times: Text, at: Text = None) -> Any:
    """The list of `--times`, or the table of `--at`."""
    from pfm_lightning.ingest.reading import parse_times

    if (times is None) == (at is None):
        raise InputError(
            "Give either --times, such as 0:3650:20 or 0,365,730, or --at with a table."
        )
    return Path(str(at)) if times is None else parse_times(times, fitted_in(model).schema)


def read_numbers(text: str, flag: str) -> list[float]:
    import numpy as np

    try:
        if ":" not in text:
            return [float(part) for part in text.strip("[]").split(",")]
        start, stop, count = text.split(":")
        return list(np.linspace(float(start), float(stop), min(int(count), _MOST_NUMBERS)))
    except ValueError as error:
        raise InputError(f"Cannot read {flag} {text}. Write it as 0,1,2 or 0:6:13.") from error
