"""Which code and which libraries a result came from."""

import functools
import io
import platform
import subprocess
import tarfile
from importlib import metadata
from pathlib import Path

from benchmarks.harness.store import Skipped

RELEASE = "880029b"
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


def released_source(folder: Path) -> Path:
    """The `src` of the last release, unpacked into `folder`."""
    archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise Skipped(f"this checkout lacks commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return folder / "src"
