"""Everything that is estimated from samples: the filters, the clusters and their components."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from scipy.stats import rankdata

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.errors import InputError
from pfm_lightning.microbiome.components import Components, relative_abundance
from pfm_lightning.microbiome.study import Study

MIN_SAMPLES = 3


def fit_components(
    study: Study, options: MicrobiomeOptions, rows: ArrayLike | None = None
) -> Components:
    """Fit the transform on the samples where the boolean mask `rows` holds; by default, on all."""
    options.check()
    mask = np.ones(len(study.counts), dtype=bool) if rows is None else np.asarray(rows)
    if mask.dtype != bool or mask.shape != (len(study.counts),):
        raise InputError(f"rows must be {len(study.counts)} booleans, one for each sample.")
    if mask.sum() < MIN_SAMPLES:
        raise InputError(
            f"Correlating taxa takes at least {MIN_SAMPLES} samples, and there are {mask.sum()}. "
            "Add samples, or widen the window."
        )
    counts = study.counts[mask]
    shares = relative_abundance(counts, counts.sum(axis=1), options.pseudocount, len(study.taxa))
    kept = _common_taxa(counts, shares, study.samples[study.subject][mask], options)
    logs = np.log(shares[:, kept])

    distances = 1 - np.abs(np.corrcoef(rankdata(logs, axis=0), rowvar=False))
    merges = hierarchy.linkage(squareform(distances, checks=False), options.linkage)
    # Taxa are sorted by abundance, so clusters are numbered by their most abundant member.
    clusters, _ = pd.factorize(hierarchy.cut_tree(merges, options.clusters)[:, 0])

    centres = logs.mean(axis=0)
    loadings, explained = np.empty(len(kept)), np.empty(options.clusters)
    for cluster in range(options.clusters):
        members = clusters == cluster
        loadings[members], explained[cluster] = _first_axis(logs[:, members] - centres[members])
    return Components(
        rank=study.rank,
        window=options.window,
        pseudocount=options.pseudocount,
        table_width=len(study.taxa),
        taxa=[study.taxa[taxon] for taxon in kept],
        clusters=clusters,
        centres=centres,
        loadings=loadings,
        explained=explained,
        merges=merges,
    )


def _common_taxa(
    counts: Floats, shares: Floats, subjects: pd.Series, options: MicrobiomeOptions
) -> Ints:
    """Positions of the taxa that pass both filters, the most abundant first."""
    abundance = shares.mean(axis=0)
    prevalence = pd.DataFrame(counts > 0).groupby(subjects.to_numpy()).any().mean().to_numpy()
    # A taxon that is never seen, or never changes, has no correlation of its own.
    informative = (prevalence > 0) & (np.ptp(shares, axis=0) > 0)
    kept = np.flatnonzero(
        informative & (abundance > options.abundance) & (prevalence >= options.prevalence)
    )
    needed = max(2, options.clusters)
    if len(kept) < needed:
        raise InputError(
            f"{len(kept)} of {len(abundance)} taxa vary and pass the filters, but {needed} are "
            "needed. Lower abundance, prevalence or clusters, or choose a finer rank."
        )
    return kept[np.argsort(-abundance[kept], kind="stable")]


def _first_axis(centred: Floats) -> tuple[Floats, float]:
    """The first principal axis, and its share of the variance."""
    variances, axes = np.linalg.eigh(centred.T @ centred)
    axis = axes[:, -1]
    # The sign is arbitrary; tying it to the most abundant taxon makes refits comparable.
    return (axis if axis[0] >= 0 else -axis), variances[-1] / variances.sum()
