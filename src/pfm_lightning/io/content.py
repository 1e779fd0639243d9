"""From a file's name to its bytes, and from those to its text."""

import bz2
import codecs
import gzip
import lzma
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pfm_lightning.errors import InputError, PanelWarning

_COMPRESSIONS: tuple[tuple[bytes, Callable[[bytes], bytes]], ...] = (
    (rb"\x1f\x8b", gzip.decompress),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.decompress),
    (rb"\xfd7zXZ\x00", lzma.decompress),
)
STATE_ENCODING = (
    "Save it as UTF-8, or set data.encoding: usually cp1252 (Windows, Western), cp1250 (Central "
    "European), cp1251 (Cyrillic), mac_roman, cp932 (Japanese), gb18030 (Chinese), or utf-16 "
    "(Excel's Unicode text)."
)


def read_bytes(name: str) -> bytes:
    """The content of a local file, unpacked if it is compressed."""
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise InputError(f"{name} is a URL, and nothing is fetched. Download it and give its path.")
    try:
        content = Path(name).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"There is no file {name}. Check the path; a relative one starts at {Path.cwd()}."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {name}: {reason}. Give a file that you can read.") from error
    for signature, unpack in _COMPRESSIONS:
        if re.match(signature, content):
            try:
                return unpack(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"Cannot unpack {name} ({error}). Copy or compress it again."
                ) from error
    return content


def decode(content: bytes, name: str, encoding: str | None, remedy: str = STATE_ENCODING) -> str:
    """The text, without a byte-order mark. `encoding` is that of text which is not UTF-8."""
    # A code page would garble UTF-8 without an error, and may have been stated for another file.
    with suppress(UnicodeError, LookupError):
        if encoding and not content.isascii() and b"\0" not in content:
            text = content.decode("utf-8-sig")
            if not codecs.lookup(encoding).name.startswith("utf-8"):
                message = (
                    f"{name} is UTF-8 text, and is read so although data.encoding is {encoding}."
                )
                warnings.warn(message, PanelWarning, stacklevel=2)
            return text
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError as error:
        raise InputError(f"data.encoding '{encoding}' is not an encoding of text.") from error
    except UnicodeError as error:
        lines = content.count(b"\n", 0, getattr(error, "start", 0))
        place = f", from line {lines + 1} on" * bool(lines)
        raise InputError(f"{name} is not {encoding or 'UTF-8'} text{place}. {remedy}") from error
