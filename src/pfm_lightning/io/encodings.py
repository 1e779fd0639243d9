"""From a file's bytes to its text."""

from pfm_lightning.errors import InputError

STATE_ENCODING = (
    "Save it as UTF-8, or set data.encoding: usually cp1252 (Windows, Western), cp1250 (Central "
    "European), cp1251 (Cyrillic), mac_roman, cp932 (Japanese), gb18030 (Chinese), or utf-16 "
    "(Excel's Unicode text)."
)


def decode(content: bytes, name: str, encoding: str | None, remedy: str = STATE_ENCODING) -> str:
    """The text, without a byte-order mark. No `encoding` means UTF-8."""
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"data.encoding '{encoding}' is not an encoding of text.") from error
    except UnicodeError as error:
        lines = content.count(b"\n", 0, getattr(error, "start", 0))
        place = f", from line {lines + 1} on" * bool(lines)
        raise InputError(f"{name} is not {encoding or 'UTF-8'} text{place}. {remedy}") from error
