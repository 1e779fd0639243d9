import pytest

from pfm_lightning import PanelFlow
from tests.report.tiny import cohort, fit


@pytest.fixture(scope="session")
def visits():
    return cohort(100, seed=0)


@pytest.fixture(scope="session")
def new_visits():
    return cohort(40, seed=1)


@pytest.fixture(scope="session")
def run(visits, tmp_path_factory):
    """A finished run folder, with its table beside it."""
    home = tmp_path_factory.mktemp("report")
    visits.to_csv(home / "visits.csv", index=False)
    fit(home / "visits.csv", label="arm", out=home / "run")
    return home / "run"


@pytest.fixture(scope="session")
def model(run):
    return PanelFlow.load(run)
