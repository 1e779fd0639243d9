"""Rival classifiers of subjects into classes 0 and 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

from benchmarks.harness.cohorts import feature_names, subject_labels
from benchmarks.harness.settings import Settings
from benchmarks.methods import vae
from benchmarks.methods.fpca import MultivariateFPCA
from benchmarks.methods.networks import HIDDEN_LAYERS, WIDTH

Split = tuple[pd.DataFrame, pd.DataFrame]

SUMMARY_CLASSIFIERS = ("summary-logistic", "summary-forest")
PAPER_CLASSIFIERS = ("lr", "lda", "nn", "vae")
SPLITS_STACKED = 13


def rival_probabilities(
    method: str,
    splits: Sequence[Split],
    seed: int,
    settings: Settings,
    prior: float | None = None,
) -> list[np.ndarray]:
    """For each (training, test) pair, the test subjects' probabilities of class 1, in order of id.

    Args:
        prior: of class 1, for the generative methods (LDA, VAE); by default its training share.
    """
    if method == "vae":
        stacks = (splits[i : i + SPLITS_STACKED] for i in range(0, len(splits), SPLITS_STACKED))
        return [found for stack in stacks for found in _by_vae(stack, seed, settings, prior)]

    probabilities = []
    for training, test in splits:
        if method in SUMMARY_CLASSIFIERS:
            known, unknown = summaries(training), summaries(test)
        else:
            fpca = MultivariateFPCA(training)
            known, unknown = fpca.scores(training), fpca.scores(test)
        scaler = StandardScaler().fit(known)
        classifier = _vector_classifier(method, seed, prior)
        classifier.fit(scaler.transform(known), subject_labels(training))
        probabilities.append(classifier.predict_proba(scaler.transform(unknown))[:, 1])
    return probabilities


def summaries(table: pd.DataFrame) -> np.ndarray:
    """Each feature's mean, standard deviation and slope; one visit gives 0 for the last two."""
    features, ids = feature_names(table), table["id"]
    groups = table.groupby("id")
    offsets = table["time"] - groups["time"].transform("mean")
    products = table[features].mul(offsets, axis=0).groupby(ids).sum()
    slopes = products.div((offsets**2).groupby(ids).sum(), axis=0)
    means = groups[features].mean()
    return np.hstack([means, groups[features].std(ddof=0), slopes.fillna(0)])


def _vector_classifier(
    method: str, seed: int, prior: float | None
) -> LogisticRegression | LinearDiscriminantAnalysis | MLPClassifier | RandomForestClassifier:
    return {
        "summary-logistic": LogisticRegression(max_iter=1000),
        "summary-forest": RandomForestClassifier(500, random_state=seed),
        "lr": LogisticRegression(max_iter=1000),
        "lda": LinearDiscriminantAnalysis(priors=None if prior is None else [1 - prior, prior]),
        # Without weight decay the network memorises a few hundred subjects.
        "nn": MLPClassifier(
            (WIDTH,) * HIDDEN_LAYERS,
            alpha=1.0,
            learning_rate_init=1e-2,
            max_iter=2000,
            random_state=seed,
        ),
    }[method]


def _by_vae(
    splits: Sequence[Split], seed: int, settings: Settings, prior: float | None
) -> list[np.ndarray]:
    """One autoencoder a class; the lower bounds stand in for the likelihoods."""
    tables = [table[table["label"] == label] for table, _ in splits for label in (0, 1)]
    # Leave-one-out trains hundreds of them, on few subjects each.
    steps = vae.STEPS // 3 if len(splits) > 100 else vae.STEPS
    models = vae.fit_vaes(tables, seed, settings.size(steps))
    probabilities = []
    for (training, test), zero, one in zip(splits, models[::2], models[1::2], strict=True):
        share = subject_labels(training).mean() if prior is None else prior
        probabilities.append(expit(one.evidence(test) - zero.evidence(test) + logit(share)))
    return probabilities
