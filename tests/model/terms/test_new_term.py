"""A module in the package of terms is all that it takes to add one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow
from pfm_lightning.model import terms

AT = (-1.5, 0, 1.5)


def add_terms(monkeypatch):
    monkeypatch.setattr(terms, "__path__", [*terms.__path__, str(Path(__file__).parent / "added")])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The mean is the square of `x`, and the noise grows with `x`."""
    rng, ids = np.random.default_rng(0), np.arange(300).repeat(4)
    x, level = rng.uniform(-2, 2, 300)[ids], rng.normal(size=300)[ids]
    values = x**2 + level + 0.4 * np.exp(0.4 * x) * rng.normal(size=1200)
    table = pd.DataFrame({"id": ids, "time": np.tile(range(4), 300), "x": x, "y": values})
    folder, options = tmp_path_factory.mktemp("terms"), {"gaussian.warp": False}
    with pytest.MonkeyPatch.context() as monkeypatch:
        add_terms(monkeypatch)
        model = PanelFlow(**options).fit(table, "id", "time", ["y"], covariates=["x"])
        model.save(folder)
    return table, model, folder


def means(model):
    return pd.concat([model.mean([1.5], {"x": x}) for x in AT])


def test_the_fit_and_its_errors_are_those_of_least_squares_with_that_column(study):
    table, model, _ = study
    subjects = table.groupby("id").mean()
    design, at = np.vander(subjects.x, 3), np.vander(AT, 3)
    weights, squares = np.linalg.lstsq(design, subjects.y, rcond=None)[:2]
    errors = np.sqrt(np.diag(at @ np.linalg.inv(design.T @ design) @ at.T) * squares / 297)
    found = means(model)
    assert model.metrics["fit"]["converged"]
    assert (np.abs(found.estimate - at @ weights) < errors / 2).all()
    assert found.standard_error.to_numpy() == pytest.approx(errors, rel=0.2)


def test_draws_have_the_curve_and_the_noise(study):
    for x in AT:
        drawn = study[1].sample(2000, [1, 2], covariates={"x": x}, seed=0)
        assert drawn.y.mean() == pytest.approx(x**2, abs=0.25)
        noise = drawn.groupby("id").y.var().mean() ** 0.5
        assert noise == pytest.approx(0.4 * np.exp(0.4 * x), rel=0.2)


def test_it_is_saved_and_loaded(study, monkeypatch):
    table, model, folder = study
    with pytest.raises(InputError, match="term 'noise_by_covariate', which this release"):
        PanelFlow.load(folder)
    add_terms(monkeypatch)
    loaded = PanelFlow.load(folder)
    pd.testing.assert_frame_equal(means(loaded), means(model), check_exact=True)
    assert loaded.log_likelihood(table).equals(model.log_likelihood(table))


def test_a_model_from_before_the_term_stays_without_it(checkout, monkeypatch):
    folder = checkout / "tests/model/formats/3-joint"
    before = PanelFlow.load(folder).log_likelihood(folder / "visits.csv")
    add_terms(monkeypatch)
    assert PanelFlow.load(folder).log_likelihood(folder / "visits.csv").equals(before)
