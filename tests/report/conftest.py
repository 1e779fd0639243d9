from unittest.mock import patch

import pytest

from pfm_lightning import PanelFlow
from pfm_lightning.checks import results as checks
from tests.report.tiny import cohort, fit


@pytest.fixture(scope="session")
def visits():
    return cohort(100, seed=0)


@pytest.fixture(scope="session")
def new_visits():
    return cohort(40, seed=1)


@pytest.fixture(scope="session")
def calls():
    """How often the fit of `run` made each check."""
    return {}


@pytest.fixture(scope="session")
def run(visits, calls, tmp_path_factory):
    """A finished run folder, with its table beside it."""
    home = tmp_path_factory.mktemp("report")
    visits.to_csv(home / "visits.csv", index=False)
    with (
        patch.object(checks, "check_bands", wraps=checks.check_bands) as bands,
        patch.object(checks, "quick_utility", wraps=checks.quick_utility) as synthetic,
    ):
        fit(home / "visits.csv", label="arm", out=home / "run")
    calls.update(bands=bands.call_count, synthetic=synthetic.call_count)
    return home / "run"


@pytest.fixture(scope="session")
def model(run):
    return PanelFlow.load(run)
