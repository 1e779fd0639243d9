"""The error and the warning that users are meant to see."""


class InputError(ValueError):
    """A mistake in a table, file or option. The message names the place and the remedy."""


class PanelWarning(UserWarning):
    """Something about the data or the fit that affects how far results can be trusted."""
