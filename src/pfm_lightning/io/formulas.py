"""Keeping text that a spreadsheet would run as a formula as text, reversibly."""

import re

# Leading apostrophes count, so that text which already starts with one also comes back unchanged.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r])")
_NUMBER = re.compile(r"[+-]\d+(?:\.\d+)?")


def _needs_guard(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def guard(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it."""
    return "'" + text if _needs_guard(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if text.startswith("'") and _needs_guard(text[1:]) else text


def unwrap(cell: str) -> str:
    """Text without the wrapping that keeps a spreadsheet from reinterpreting it."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else unguard(cell)
