"""The record of what was left out of a study."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from pfm_lightning.io.names import listing


@dataclass
class SampleAccount:
    """Every sample that was set aside, and why. Print it for a summary.

    Attributes:
        samples: Number of samples named by the counts, the sample table or both.
        set_aside: Sample ids by reason. A sample appears under the first reason that applies.
        notes: What happened to the samples that were kept.
    """

    samples: int
    set_aside: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def record(self, reason: str, ids: Iterable[str]) -> None:
        if listed := list(ids):
            self.set_aside[reason] = listed

    def to_frame(self) -> pd.DataFrame:
        """One row for each sample set aside."""
        rows = [(sample, reason) for reason, ids in self.set_aside.items() for sample in ids]
        return pd.DataFrame(rows, columns=["sample", "reason"])

    def __str__(self) -> str:
        reasons = [
            f"  {len(ids)} set aside: {reason} ({listing(list(ids), 3)})"
            for reason, ids in self.set_aside.items()
        ]
        return "\n".join([f"Found {self.samples} samples.", *reasons, *self.notes])
