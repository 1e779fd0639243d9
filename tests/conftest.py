import os
from pathlib import Path

import pytest
from hypothesis import settings

# The networks are tiny, and tests run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def cohorts():
    """The folder of public cohorts, which is not part of the repository."""
    folder = Path(os.environ.get("PFM_COHORTS", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        if os.environ.get("PFM_REQUIRE_COHORTS"):
            pytest.fail(f"no cohorts in {folder}")
        pytest.skip("the public cohorts are absent")
    return folder
