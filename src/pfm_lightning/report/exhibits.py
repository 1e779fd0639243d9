"""What the sections of the report are made of."""

from typing import NamedTuple

from matplotlib.figure import Figure

HELD_OUT, MODEL = "held-out subjects", "the model alone"


class Cell(NamedTuple):
    """A table's cell, which stands out if `flagged`."""

    text: str
    flagged: bool = False


class Table(NamedTuple):
    """The first cell of a row names it."""

    header: list[str]
    rows: list[list[Cell]]


class Exhibit(NamedTuple):
    """A figure or table, the `source` of its numbers, and how to read it."""

    title: str
    source: str
    caption: str
    content: Figure | Table
