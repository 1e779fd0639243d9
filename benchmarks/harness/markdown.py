"""Markdown tables from stored results, and their place in a page."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.harness.store import Cell, Results
from pfm_lightning.atomic import write_atomically

MISSING = "–"


class Estimate(NamedTuple):
    """A mean and its standard error; either is NaN where it is not known."""

    mean: float = np.nan
    error: float = np.nan

    def text(self, digits: int = 3) -> str:
        if np.isnan(self.mean):
            return MISSING
        error = "" if np.isnan(self.error) else f" ± {self.error:.{digits}f}"
        return f"{self.mean:.{digits}f}{error}"

    def percent(self) -> str:
        return Estimate(100 * self.mean, 100 * self.error).text(1)

    def interval(self) -> str:
        """The mean with a 95% interval, for a quantity in [0, 1]."""
        if np.isnan(self.mean):
            return MISSING
        lower, upper = np.clip(self.mean + 1.96 * self.error * np.array([-1, 1]), 0, 1)
        return f"{self.mean:.3f} ({lower:.2f} to {upper:.2f})"


class View(NamedTuple):
    """One experiment's results, over the seeds that a table asks for."""

    results: Results
    experiment: str
    seeds: range

    def values(self, data: str, method: str, measure: str) -> np.ndarray:
        """One value a seed; NaN where the cell has not been computed."""
        cells = (Cell(self.experiment, data, method, seed) for seed in self.seeds)
        return np.array([self.results.get(cell, {}).get(measure, np.nan) for cell in cells])

    def estimate(self, data: str, method: str, measure: str) -> Estimate:
        """The mean over all the seeds, so that no table compares different data sets.

        A real cohort's cell stores its own standard error, over subjects, which more seeds do not
        shrink. A simulation's comes from its replications.
        """
        values, stored = (self.values(data, method, name) for name in (measure, f"{measure}_se"))
        between_seeds = len(values) > 1 and np.isnan(stored).all()
        return Estimate(values.mean(), stats.sem(values) if between_seeds else stored.mean())


def geometric_mean_ratio(numerators: np.ndarray, denominators: np.ndarray) -> Estimate:
    """Over rows, of the ratio of means over seeds, from two arrays [rows, seeds].

    The standard error is the jackknife's over seeds, which keeps the pairing.
    """

    def ratio(kept: np.ndarray) -> float:
        ratios = numerators[:, kept].mean(1) / denominators[:, kept].mean(1)
        return float(stats.gmean(ratios)) if (ratios > 0).all() else np.nan

    seeds = np.arange(numerators.shape[1])
    if len(seeds) == 1:
        return Estimate(ratio(seeds))
    without_one = [ratio(np.delete(seeds, seed)) for seed in seeds]
    return Estimate(ratio(seeds), np.std(without_one) * np.sqrt(len(seeds) - 1))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_block(page: Path, name: str, content: str) -> None:
    """Replace what lies between a block's markers, or add the block at the end of the page."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    block = f"{begin}\n\n{content}\n\n{end}"
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    text, found = re.subn(f"{begin}.*?{end}", lambda _: block, text, flags=re.DOTALL)
    write_atomically(page, text if found else f"{text}\n{block}\n")
