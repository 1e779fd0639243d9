"""The transform from counts to components: its fit, its use and its file."""

import json
import os
import warnings
from dataclasses import asdict, dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from scipy.stats import rankdata

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.atomic import write_atomically
from pfm_lightning.config.microbiome import MicrobiomeOptions, Rank
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.content import read_bytes
from pfm_lightning.io.names import listing
from pfm_lightning.microbiome.study import Study

FORMAT = "pfm-lightning microbiome transform"
FORMAT_VERSION = 1
MIN_SAMPLES = 3


def relative_abundance(
    counts: Floats, totals: Floats, pseudocount: float, table_width: int
) -> Floats:
    """Shares of each sample's total, once all `table_width` taxa have had the pseudocount."""
    return (counts + pseudocount) / (totals[:, None] + pseudocount * table_width)


@dataclass(frozen=True, eq=False)
class Components:
    """The first principal component of each of K clusters of G taxa.

    Attributes:
        rank: The rank of `taxa`.
        window: The times that the fit was limited to.
        pseudocount: Added to every count.
        table_width: Number of taxa before filtering. It is fixed at the fit so that a sample's
            scores do not depend on the table that it arrives in.
        taxa: [G] names, the most abundant first.
        clusters: [G] the component, from 0, that each taxon belongs to.
        centres: [G] mean log relative abundances.
        loadings: [G] weights, of unit length within each cluster.
        explained: [K] each component's share of its cluster's variance.
        merges: [G − 1, 4] the dendrogram, as a SciPy linkage matrix.
    """

    rank: str
    window: tuple[float, float] | None
    pseudocount: float
    table_width: int
    taxa: list[str]
    clusters: Ints
    centres: Floats
    loadings: Floats
    explained: Floats
    merges: Floats

    @property
    def names(self) -> list[str]:
        """The columns that `apply` adds."""
        return [f"pc{number + 1}" for number in range(len(self.explained))]

    def apply(self, study: Study) -> pd.DataFrame:
        """`study.samples`, row for row, with a column for each component.

        A fitted taxon that the study lacks has no reads. Any other taxon adds only to the total.
        """
        if study.rank != self.rank:
            raise InputError(
                f"The transform was fitted at rank {self.rank}, but the study was read at rank "
                f"{study.rank}. Set rank to {self.rank}."
            )
        if taken := [name for name in self.names if name in study.samples]:
            raise InputError(
                f"The sample table's column {taken[0]!r} has the name of a component. Rename it."
            )
        shares = relative_abundance(
            self._counts_in(study), study.counts.sum(axis=1), self.pseudocount, self.table_width
        )
        weights = np.eye(len(self.names))[self.clusters] * self.loadings[:, None]
        scores = (np.log(shares) - self.centres) @ weights
        return study.samples.assign(**dict(zip(self.names, scores.T, strict=True)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the transform as JSON. It holds nothing about any one sample."""
        content = {"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}
        write_atomically(path, json.dumps(content, indent=1, default=lambda a: a.tolist()) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Components":
        """Read a transform that `save` wrote."""
        text = read_bytes(os.fspath(path))
        try:
            content = json.loads(text)
            if not isinstance(content, dict) or content.get("format") != FORMAT:
                raise ValueError("it holds something else")
            if content["version"] <= FORMAT_VERSION:
                return _from_json(content)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} is damaged, or is not a microbiome transform ({reason}). "
                "Give the .transform.json file that pfm microbiome wrote, or fit it again."
            ) from error
        raise InputError(
            f"{path} has format version {content['version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pfm-lightning."
        )

    def __str__(self) -> str:
        lines = [f"{len(self.taxa)} of {self.table_width} taxa make up the components."]
        for cluster, name in enumerate(self.names):
            members = np.array(self.taxa)[self.clusters == cluster]
            lines.append(
                f"  {name}: {self.explained[cluster]:.0%} of the variance in a cluster of "
                f"{len(members)} ({listing(list(members), 3)})"
            )
        return "\n".join(lines)

    def _counts_in(self, study: Study) -> Floats:
        positions = pd.Index(study.taxa).get_indexer(self.taxa)
        absent = np.array(self.taxa)[positions < 0]
        problem = (
            f"{len(absent)} of the transform's {len(self.taxa)} taxa are not in the new counts "
            f"({listing(list(absent), 3)})"
        )
        remedy = "Check that both studies were classified with the same reference taxonomy."
        if len(absent) == len(self.taxa):
            raise InputError(f"{problem}. {remedy}")
        if len(absent):
            warnings.warn(f"{problem} and count as 0 reads. {remedy}", PanelWarning, stacklevel=3)
        return np.where(positions >= 0, study.counts[:, positions], 0)


def _from_json(content: dict[str, Any]) -> Components:
    taxa = [str(taxon) for taxon in content["taxa"]]

    def numbers(name: str, *shape: int) -> Floats:
        array = np.array(content[name], dtype=float)
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"{name} has missing or surplus numbers")
        return array

    window = None
    if content["window"] is not None:
        first, last = map(float, content["window"])
        window = (first, last)
    components = Components(
        rank=content["rank"],
        window=window,
        pseudocount=float(numbers("pseudocount")),
        table_width=int(content["table_width"]),
        taxa=taxa,
        clusters=numbers("clusters", len(taxa)).astype(np.int64),
        centres=numbers("centres", len(taxa)),
        loadings=numbers("loadings", len(taxa)),
        explained=numbers("explained", len(content["explained"])),
        merges=numbers("merges", len(taxa) - 1, 4),
    )
    if not (
        components.rank in get_args(Rank)
        and components.pseudocount > 0
        and len(set(taxa)) == len(taxa) <= components.table_width
        and set(components.clusters) == set(range(len(components.names)))
        and hierarchy.is_valid_linkage(components.merges)
    ):
        raise ValueError("its parts do not fit together")
    return components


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
