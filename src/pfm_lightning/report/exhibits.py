"""What a page is made of."""

from typing import NamedTuple

from matplotlib.figure import Figure

from pfm_lightning.report.estimates import Table


class Flagged(str):
    """A table's cell that stands out."""


class Exhibit(NamedTuple):
    """A figure or table, the `source` of its numbers, and how to read it."""

    title: str
    source: str
    caption: str
    content: Figure | Table


def cell(text: str, flagged: bool) -> str:
    return Flagged(text) if flagged else text
