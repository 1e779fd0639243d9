import gc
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


@pytest.fixture(scope="session")
def checkout():
    return ROOT


@pytest.fixture(scope="session")
def simulate():
    """simulate(subjects, features, scores, classes, seed) gives a table with id, time, x1, ..."""
    from pfm_lightning.simulation import Simulation

    def table(subjects=60, features=2, scores="gamma", classes=1, seed=0):
        return Simulation(features, scores, classes).table(subjects, seed)

    return table


@pytest.fixture(scope="session")
def fit_briefly():
    """A short fit that always keeps its flow. Dotted options and `fit`'s columns may be mixed."""
    from pfm_lightning import PanelFlow

    def fit(table, preset="default", seed=0, label=None, covariates=None, out=None, **options):
        brief = {
            "gaussian.max_steps": 16,
            "flow.max_steps": 100,
            "flow.patience": 0,
            "kernel.max_steps": 100 if preset == "paper" else 8,
            "data.validation_fraction": 0,
        }
        model = PanelFlow(preset, seed, **brief | options)
        return model.fit(table, "id", "time", label=label, covariates=covariates, out=out)

    return fit


@pytest.fixture(scope="session", params=["subject flow", "copula", "paper"])
def any_model(request, simulate, fit_briefly):
    """A model of two features with a flow, in each way of tying a subject's visits together."""
    options = {"gaussian.start": False} if request.param == "copula" else {}
    options |= {} if request.param == "paper" else {"gaussian.max_steps": None}
    return fit_briefly(simulate(), "paper" if request.param == "paper" else "default", **options)


@pytest.fixture(scope="session", params=["default", "paper"])
def labelled_model(request, simulate, fit_briefly):
    """Class "high" has x1 raised by 3."""
    table = simulate(80, classes=2)
    table = table.assign(
        x1=table.x1 + 3 * table.label, label=table.label.map({0: "low", 1: "high"})
    )
    model = fit_briefly(table, request.param, label="label", **{"flow.learning_rate": 0.01})
    return model, table


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name != "runs")


def pytest_collection_finish():
    """What has been imported lives to the end, and need not be searched for garbage."""
    gc.freeze()
