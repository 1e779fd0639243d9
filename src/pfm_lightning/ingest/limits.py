"""Sizes that are refused before their memory is taken."""

from collections.abc import Callable

from pfm_lightning.errors import InputError

MIN_SUBJECTS = 5
MIN_CLASS_SUBJECTS = 2
MAX_FEATURES = 100
MAX_VISITS = 20_000
MAX_CLASSES = 50
MAX_COVARIATE_COLUMNS = 200
MAX_CELLS_IN_MEMORY = 200_000_000
MAX_CELLS_STREAMED = 20_000_000_000

# Given a number of visits, it refuses a result that would be too large.
SizeCheck = Callable[[int], None]


def check_output_size(rows: int, columns: int, streamed: bool) -> None:
    """Refuse a result that is too large to hold in memory, or to write if `streamed`."""
    limit = MAX_CELLS_STREAMED if streamed else MAX_CELLS_IN_MEMORY
    # Python integers, because NumPy's would overflow silently.
    if int(rows) * int(columns) > limit:
        raise InputError(
            f"The result would have {rows:,} rows of {columns:,} columns; the limit is {limit:,} "
            f"values {'in a file' if streamed else 'in memory'}. "
            "Ask for fewer subjects, times or draws at once."
        )


def check_visit_count(count: int, owner: str) -> None:
    """Refuse more visits than one subject may have. `owner` starts the message."""
    if count > MAX_VISITS:
        raise InputError(
            f"{owner} has {count:,} times; the limit is {MAX_VISITS:,} a subject. "
            "Use fewer, for example by averaging over longer intervals."
        )


def check_feature_count(count: int) -> None:
    """Refuse more features than a model may have."""
    if count > MAX_FEATURES:
        raise InputError(
            f"There are {count:,} features; the limit is {MAX_FEATURES}. Choose some with "
            "data.features, or reduce them first, for example to principal components."
        )
