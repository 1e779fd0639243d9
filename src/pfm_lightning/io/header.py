"""Finding the header below titles and notes."""

import re
from collections.abc import Sequence

from pfm_lightning.io.names import fold
from pfm_lightning.io.numbers import is_number

# How far down a file the header is looked for.
SEARCHED_ROWS = 200


def find_header(
    rows: Sequence[Sequence[str]], wanted: set[str], row_names: bool = False
) -> tuple[int, int]:
    """The header's position in `rows`, and how many of the `wanted` folded names it has.

    With `row_names`, the first column is expected to have no heading.
    """
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    if not any(cells):
        return 0, 0
    hits = [len(wanted.intersection(map(fold, row[:1000]))) if wanted else 0 for row in cells]
    if max(hits) > 0:
        best = max(range(len(rows)), key=lambda i: (hits[i], len(cells[i]) > 1, -i))
        if hits[best] > 1 or len(cells[best]) > 1:
            return best, hits[best]
    widths = [len(row) for row in cells]
    fullest = widths.index(max(widths))
    # A header may leave a column unnamed, and is then not the fullest row.
    above = [i for i in range(fullest) if 2 * widths[i] + row_names > widths[fullest] > 1]
    if above and row_names:
        return above[0], hits[above[0]]
    if above and any(is_number(cell) or re.match(r"\d+[-/.]\d", cell) for cell in cells[fullest]):
        return above[0], hits[above[0]]
    return fullest, hits[fullest]
