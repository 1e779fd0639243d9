"""The error and the warning that users are meant to see."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in a table, file or option. The message names the place and the remedy."""


class PanelWarning(UserWarning):
    """Something about the data or the fit that affects how far results can be trusted."""


def warn_each(messages: Iterable[str], stacklevel: int) -> None:
    """A `PanelWarning` for each message. `stacklevel` counts from the caller."""
    for message in messages:
        warnings.warn(message, PanelWarning, stacklevel=stacklevel + 1)
