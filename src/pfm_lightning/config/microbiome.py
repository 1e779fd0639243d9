"""Options that turn a microbiome count table into a panel."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from pfm_lightning.errors import InputError

Rank = Literal["phylum", "class", "order", "family", "genus", "species", "feature"]
Linkage = Literal["complete", "average", "single"]

PREGNANCY_WINDOW = (84.0, 259.0)


@dataclass
class MicrobiomeOptions:
    """A microbiome study, and how to reduce it to a few components.

    Args:
        counts: Read counts: BIOM, a QIIME 2 artifact, or a table either way round.
        taxonomy: Lineages or rank columns by feature. Not needed if the counts hold lineages.
        samples: One row a sample, e.g. QIIME 2 metadata.
        subject: Column of the sample table with subject ids.
        time: Column of the sample table with visit times.
        label: Column of the sample table with each subject's class.
        carry: Further columns of the sample table to copy into the panel.
        where: Keep only samples with these values, e.g. {site: gut, arm: [a, b]}.
        window: First and last time to keep, in the time column's units; null keeps all. The
            default is weeks 12 to 37 of a pregnancy, in days.
        min_visits: Keep subjects with at least this many samples in the window.
        rank: Rank at which counts are summed; feature leaves them as they are.
        pseudocount: Added to every count before taking relative abundances.
        abundance: Keep taxa whose mean relative abundance is above this.
        prevalence: Keep taxa found in at least this share of subjects.
        clusters: Number of clusters of taxa, and so of components.
        linkage: How the distance between two clusters is measured.
    """

    counts: str | None = None
    taxonomy: str | None = None
    samples: str | None = None
    subject: str | None = None
    time: str | None = None
    label: str | None = None
    carry: list[str] = field(default_factory=list)
    where: dict[str, Any] = field(default_factory=dict)
    window: tuple[float, float] | None = PREGNANCY_WINDOW
    min_visits: int = 4
    rank: Rank = "genus"
    pseudocount: float = 0.5
    abundance: float = 5e-4
    prevalence: float = 1 / 3
    clusters: int = 3
    linkage: Linkage = "complete"

    @property
    def has_default_window(self) -> bool:
        return self.window is not None and tuple(self.window) == PREGNANCY_WINDOW

    def check(self) -> None:
        """Raise an InputError for the first setting that is out of range."""
        window = self.window
        ordered = window is None or (len(window) == 2 and window[0] <= window[1])
        for name, holds, wanted in [
            ("window", ordered, "[first, last] in that order, or null"),
            ("min_visits", self.min_visits >= 1, "at least 1"),
            ("rank", self.rank in get_args(Rank), f"one of {', '.join(get_args(Rank))}"),
            ("pseudocount", 0 < self.pseudocount < math.inf, "a number above 0"),
            ("abundance", 0 <= self.abundance < 1, "at least 0 and below 1"),
            ("prevalence", 0 <= self.prevalence <= 1, "between 0 and 1"),
            ("clusters", self.clusters >= 1, "at least 1"),
            ("linkage", self.linkage in get_args(Linkage), " or ".join(get_args(Linkage))),
        ]:
            if not holds:
                raise InputError(f"Option {name} is {getattr(self, name)!r}; it must be {wanted}.")
