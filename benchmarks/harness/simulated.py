"""Simulated data sets. Each is fixed by its name and a seed, whatever the table or method."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pfm_lightning.simulation import Simulation

CURVE_TIMES = np.linspace(0, 1, 20)

# Added to a replication's seed, so that no two uses of it share random numbers.
TEST_STREAM, REFERENCE_STREAM, GENERATOR_STREAM = 1_000_000, 2_000_000, 3_000_000


class Design(NamedTuple):
    features: int
    scores: str
    subjects: int

    @property
    def name(self) -> str:
        return f"p{self.features}-{self.scores}-n{self.subjects}"

    @classmethod
    def named(cls, name: str) -> Self:
        features, scores, subjects = name.split("-")
        return cls(int(features[1:]), scores, int(subjects[1:]))

    def truth(self, classes: int = 1) -> Simulation:
        return Simulation(self.features, self.scores, classes)

    def training_table(self, seed: int, classes: int = 1) -> pd.DataFrame:
        return self.truth(classes).table(self.subjects, seed)
