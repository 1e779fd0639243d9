"""From a file's name to its bytes."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from pfm_lightning.errors import InputError

_COMPRESSIONS: tuple[tuple[bytes, Callable[[bytes], bytes]], ...] = (
    (rb"\x1f\x8b", gzip.decompress),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.decompress),
    (rb"\xfd7zXZ\x00", lzma.decompress),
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
