"""Which code and which libraries a result came from."""

import functools
import platform
import subprocess
from importlib import metadata
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
_CODE = ("src", "benchmarks", ":(exclude)benchmarks/results")
_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "scikit-learn")


def commit(root: Path = CHECKOUT) -> str:
    """The latest that changed any code, with a plus if some is not committed."""

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(root), *arguments, "--", *_CODE]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        return git("log", "-1", "--format=%h") + "+" * bool(git("status", "--porcelain"))
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


@functools.cache
def stamp() -> dict[str, str]:
    """Taken once, since a running job keeps the code that it began with."""
    versions = (f"{name} {metadata.version(name).split('+')[0]}" for name in _LIBRARIES)
    libraries = ", ".join([f"Python {platform.python_version()}", *versions])
    return {"commit": commit(), "libraries": libraries}
