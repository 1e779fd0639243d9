"""From a file's bytes to its text."""

import codecs
import re
import warnings
from contextlib import suppress

from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.names import counted, fold, shorten

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_COMMON = ("cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "big5")


def decode(content: bytes, name: str, encoding: str | None, wanted: set[str]) -> str:
    """Text in the encoding that the file shows, else in `encoding`, else a guess with a warning.

    A guess prefers the code page in which the `wanted` column names appear.
    """
    chosen = _evident_encoding(content)
    if chosen is None:
        with suppress(UnicodeDecodeError):
            return content.decode()
    chosen = chosen or encoding
    if chosen is None:
        return _mend(content, name) or _guess(content, name, wanted)
    try:
        return content.decode(chosen)
    except LookupError as error:
        raise InputError(f"data.encoding '{chosen}' is not an encoding of text.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {name} is not {chosen} text. "
            "Save the file as UTF-8, or set data.encoding to its encoding."
        ) from error


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits and separators leave every other byte of UTF-16 zero.
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _mend(content: bytes, name: str) -> str | None:
    """UTF-8 with a few bytes pasted in from a code page; None if it is mostly not UTF-8."""
    text = content.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    first = _STRAY.search(text)
    if first is None or len(_NOT_ASCII.findall(text)) <= 3 * strays:
        return None
    line = text.count("\n", 0, first.start()) + 1
    warnings.warn(
        f"{name} is UTF-8 apart from {counted(strays, 'byte')}, first on line {line}, read as "
        "cp1252. Check that line, and save the file again as UTF-8.",
        PanelWarning,
        stacklevel=2,
    )
    return _STRAY.sub(lambda s: bytes([ord(s[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _guess(content: bytes, name: str, wanted: set[str]) -> str:
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    candidates = list(_COMMON)
    # Western text has its accents among plain letters; detection is poor on so little evidence.
    if re.search(rb"[\x80-\xff]{3}", sample) and (best := from_bytes(sample).best()):
        candidates.insert(0, best.encoding)
    readings = {}
    for encoding in candidates:
        with suppress(UnicodeDecodeError):
            readings[encoding] = fold(sample.decode(encoding))
    encoding = max(readings, key=lambda e: sum(column in readings[e] for column in wanted))
    text = content.decode(encoding, errors="replace")
    first = re.search(r"[^\x00-\x7f]\w*", text)
    start = first.start() if first else 0
    word = re.split(r"\W", text[max(0, start - 20) : start])[-1] + (first[0] if first else "")
    line = len(text[: start + 1].splitlines())
    warnings.warn(
        f"{name} is not UTF-8 and was read as {encoding}, which gives '{shorten(word)}' on line "
        f"{line}. If that is wrong, set data.encoding or save the file as UTF-8.",
        PanelWarning,
        stacklevel=2,
    )
    return text
