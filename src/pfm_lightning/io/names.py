"""Names as people type them: matching them, and listing them in messages."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pfm_lightning.config.data import DataOptions


def tidy(text: Any) -> str:
    """Text without surrounding spaces or invisible marks, in one Unicode form."""
    text = str(text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", text))
        text = text.replace("\u00a0", " ")
    return text.strip()


def fold(name: Any) -> str:
    """A form in which letter case, and the choice of space, dot or underscore, do not count."""
    return re.sub(r"[\s_.]+", " ", unicodedata.normalize("NFKC", tidy(name)).casefold())


def matches(name: Any, names: Sequence[str]) -> list[int]:
    """Positions of `name` in `names`: its exact spelling if that occurs, else any other."""
    exact = [i for i, other in enumerate(names) if other == tidy(name)]
    folded = fold(name)
    return exact or [i for i, other in enumerate(names) if fold(other) == folded]


def stated_for(name: str, by_column: Mapping[str, Any] | None) -> Any:
    """What an option that is given by column says of this one, or None."""
    return next((value for key, value in (by_column or {}).items() if matches(key, [name])), None)


def by_name(names: Iterable[str]) -> list[str]:
    """Names in an order that does not depend on their letter case."""
    return sorted(names, key=lambda name: (fold(name), name))


def named_columns(options: DataOptions) -> set[str]:
    """The folded column names that `options` mention, by which a header is recognised."""
    names = [options.subject, options.time, options.label, options.name_column]
    names += [options.value_column, *(options.features or ()), *options.covariates]
    names += [*options.varying_covariates, options.event_time, options.event, options.cluster]
    names += [*options.where, options.subject_within, options.replicate]
    return {fold(name) for name in names if name is not None}


def with_columns(theirs: dict[Any, Any], added: dict[str, Any]) -> dict[Any, Any]:
    """The user's columns, `theirs`, and then ours, with an underscore where a name is taken."""
    return theirs | {name + "_" * (name in theirs): column for name, column in added.items()}


def shorten(value: Any) -> str:
    """A cell as a message shows it: on one line, and not too long."""
    text = "".join(c if c.isprintable() else " " for c in str(value)[:61])
    return text if len(text) <= 60 else text[:57] + "..."


def listing(items: Any, most: int = 20) -> str:
    """The first items of a sequence, and how many more there are."""
    shown = ", ".join(shorten(item) for item in items[:most])
    return shown or "none" if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """`1 row`, `2,000 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
