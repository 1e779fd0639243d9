import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks import study
from benchmarks.command import Request
from benchmarks.harness.markdown import MISSING
from benchmarks.harness.store import Store

pytestmark = pytest.mark.slow


def test_a_tiny_study_fills_every_table_and_figure(tmp_path):
    assert study.TABLE.main(["--tiny", "--results", str(tmp_path)]) == 0

    folder = tmp_path / "tiny"
    results = Store(folder).read()
    assert set(results) == set(study.cells(Request(1, True, folder)))
    for cell, measures in results.items():
        numbers = [
            value
            for name, value in measures.items()
            if name not in ("picture", "commit", "libraries")
        ]
        assert np.isfinite(numbers).all(), cell
    errors = {cell.method: found["ise"] for cell, found in results.items() if "picture" in found}
    assert errors["kde"] < 0.6
    assert errors["default"] < 0.6
    assert MISSING not in (folder / "study.md").read_text(encoding="utf-8")
    for name in ("densities", "comparison"):
        assert imread(folder / "images" / f"{name}.png").std() > 0
