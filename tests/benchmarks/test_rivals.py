import numpy as np
import pytest
from scipy import stats

from benchmarks.harness.cohorts import subject_labels
from benchmarks.harness.measures import covered, crps
from benchmarks.harness.settings import Settings
from benchmarks.methods import vae
from benchmarks.methods.classifiers import (
    PAPER_CLASSIFIERS,
    SUMMARY_CLASSIFIERS,
    rival_probabilities,
    summaries,
)
from benchmarks.methods.fpca import MultivariateFPCA, SparseFPCA
from benchmarks.methods.kde import ReconstructionKDE
from benchmarks.methods.peers import PEERS, Peer, Warp
from benchmarks.methods.score_generators import SCORE_GENERATORS
from pfm_lightning.simulation import Simulation

TIMES = np.array([0.1, 0.5, 0.9])


def line_covariance(times, noise=0.0):
    return 1 + 3 * np.outer(times - 0.5, times - 0.5) + noise**2 * np.eye(len(times))


def columns(table):
    return (table[name].to_numpy() for name in ("id", "time", "x1"))


def test_fpca_finds_the_eigenvalues(lines):
    variances = SparseFPCA(*columns(lines(1000, 0))).variances
    np.testing.assert_allclose(variances[:2], [1, 0.25], rtol=0.15)
    assert variances[2:].sum() < 0.03


@pytest.mark.parametrize("method", PEERS)
def test_peers_find_the_mean_covariance_and_noise(method, lines):
    model = PEERS[method](*columns(lines(400, 0)))
    loadings = model.loadings(TIMES)
    np.testing.assert_allclose(model.mean(TIMES), TIMES, atol=0.15)
    np.testing.assert_allclose(loadings @ loadings.T, line_covariance(TIMES), atol=0.25)
    assert model.noise_variance == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize("method", PEERS)
def test_peers_predict_almost_as_well_as_the_true_model(method, lines):
    test = lines(400, 1)
    hide = test.index % 6 == 2
    draws = Peer(method, lines(200, 0)).complete(test[~hide], test[hide], 200, seed=0)
    observed = test.loc[hide, ["x1"]].to_numpy()
    true_spreads = [
        np.linalg.inv(line_covariance(times, 0.2))[2, 2] ** -0.5
        for times in test["time"].to_numpy().reshape(-1, 6)
    ]
    best_possible = np.mean(true_spreads) / np.sqrt(np.pi)
    assert covered(draws, observed).mean() == pytest.approx(0.9, abs=0.05)
    assert crps(draws, observed).mean() == pytest.approx(best_possible, rel=0.15)


def test_warp_removes_skew_and_inverts_every_draw():
    values = np.exp(np.random.default_rng(0).standard_normal(2000))
    warp = Warp(values)
    assert abs(stats.skew(warp.forward(values))) < 0.3
    np.testing.assert_allclose(warp.inverse(warp.forward(values)), values, atol=1e-4)
    assert warp.inverse(np.array([50.0])) == values.max()


def test_fpca_reconstructs_new_subjects_of_several_features():
    simulation = Simulation(3)
    fpca, new = MultivariateFPCA(simulation.table(300, 0)), simulation.table(50, 1)
    curves = fpca.curves(fpca.scores(new), new["time"].to_numpy())
    values = new[simulation.feature_names].to_numpy()
    errors = curves[new["id"], np.arange(len(new))] - values
    assert errors.var() < 0.04 * values.var()


def test_kde_approaches_the_true_density(lines):
    times = np.repeat(TIMES, 5)
    spreads = np.sqrt(np.diag(line_covariance(times)))
    values = times + spreads * np.tile(np.linspace(-1.5, 1.5, 5), 3)
    estimate = ReconstructionKDE(lines(1000, 0)).log_density(times, values[:, None])
    np.testing.assert_allclose(estimate, stats.norm.logpdf(values, times, spreads), atol=0.2)


@pytest.mark.parametrize("method", SCORE_GENERATORS)
def test_generators_match_moments_and_only_networks_find_two_modes(method):
    random = np.random.default_rng(0)
    first = random.choice([-1, 1], 2000) + 0.2 * random.standard_normal(2000)
    scores = np.column_stack([first, 0.6 * first + 0.8 * random.standard_normal(2000)])
    drawn = SCORE_GENERATORS[method](scores, 2000, seed=0, steps=800)
    np.testing.assert_allclose(drawn.mean(0), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(scores.T), atol=0.15)
    between_modes = (np.abs(drawn[:, 0]) < 0.4).mean()
    assert between_modes == pytest.approx(0.3 if method == "gaussian-scores" else 0, abs=0.05)


def test_stacked_vaes_each_learn_their_own_process_in_its_units(lines):
    table, test = lines(400, 0), lines(200, 1)
    exact = np.mean(
        [
            stats.multivariate_normal.logpdf(own["x1"], t := own["time"], line_covariance(t, 0.2))
            for _, own in test.groupby("id")
        ]
    )
    models = vae.fit_vaes([table, table.assign(x1=-10 * table["x1"])], seed=0, steps=600)
    for model, unit in zip(models, (1, -10), strict=True):
        curves = model.curves(4000, TIMES, seed=0)[..., 0] / unit
        np.testing.assert_allclose(curves.mean(0), TIMES, atol=0.2)
        np.testing.assert_allclose(np.cov(curves.T), line_covariance(TIMES), atol=0.3)
        bound = model.evidence(test.assign(x1=unit * test["x1"])).mean() + 6 * np.log(abs(unit))
        assert exact - 0.8 < bound < exact + 0.1


@pytest.mark.parametrize("method", [*PAPER_CLASSIFIERS, *SUMMARY_CLASSIFIERS])
def test_classifiers_near_the_best_accuracy_for_a_shifted_mean(method, lines, monkeypatch):
    monkeypatch.setattr(vae, "STEPS", 400)

    def labelled(table):
        return table.assign(label=table["id"] % 2, x1=table["x1"] + 2 * (table["id"] % 2))

    training, test = labelled(lines(300, 0)), labelled(lines(1000, 1))
    (found,) = rival_probabilities(method, [(training, test)], 0, Settings(cohorts=None))
    accuracy = ((found > 0.5) == subject_labels(test)).mean()
    assert accuracy == pytest.approx(stats.norm.cdf(1), abs=0.05)


def test_summaries_of_a_line_and_of_a_single_visit(lines):
    table = lines(2, 0, visits=2).assign(time=[0, 2, 5, 7], x1=[1, 7, 4, 0]).iloc[:3]
    np.testing.assert_allclose(summaries(table), [[4, 3, 3], [4, 0, 0]])
