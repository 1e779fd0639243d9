import os
import subprocess
import sys

import pytest

import pfm_lightning

pytestmark = pytest.mark.slow

FIT = "fit --data.simulate.subjects 10 --flow.max_steps 5 --gaussian.max_steps 2 --out run"


def run(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_installed_copy_fits_outside_the_checkout(checkout, tmp_path):
    """Either way pip builds a wheel. That of a clone also shows what was never committed."""
    alone, target = ["--no-deps", "--no-build-isolation", "--no-index"], tmp_path / "site"
    package = f"git+{checkout.as_uri()}" if (checkout / ".git").exists() else checkout
    run("-m", "pip", "install", *alone, "--target", target, package)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    assert str(target) in run("-c", "import pfm_lightning as p; print(p.__file__)", **outside)
    run(target / "bin/pfm", *FIT.split(), **outside)
    assert (tmp_path / "run/report.html").exists()
    assert (target / "pfm_lightning/py.typed").exists()


def test_every_exported_name_can_be_imported():
    assert all(getattr(pfm_lightning, name).__name__ == name for name in pfm_lightning.__all__)
