"""A sample of every benchmark in about ten minutes, beside what it gave when it was last kept.

Simulations take development seeds. What would take too long runs tiny, to show that it still runs.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.command import RESULTS, add_cohorts, cross, prepare, stamps
from benchmarks.harness.markdown import Estimate, table
from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Results, Store
from benchmarks.known_truth.fitting import FIRST_DEVELOPMENT_SEED
from benchmarks.runner import compute


class Sample(NamedTuple):
    """`slacks` has how far the mean of each measure may rise or, if negative, fall."""

    experiment: str
    data: str
    method: str
    seeds: range
    slacks: dict[str, float]

    @property
    def cells(self) -> list[Cell]:
        return cross(self.experiment, [self.data], [self.method], self.seeds)


def _simulated(count: int) -> range:
    return range(FIRST_DEVELOPMENT_SEED, FIRST_DEVELOPMENT_SEED + count)


_ONCE, _CRPS = range(1), {"completion_crps": 0.01, "forecast_crps": 0.01}
SAMPLES = [
    Sample("one-class", "p2-gamma-n200", "default", _simulated(2), {"ise": 0.04, "w2": 0.03}),
    Sample("one-class", "p2-gamma-n200", "paper", _simulated(1), {"ise": 0.001, "w2": 0.001}),
    Sample("two-class", "p10-gamma-n100", "default", _simulated(1), {"accuracy": -0.03}),
    Sample("hidden-visit", "pbcseq", "default", _ONCE, _CRPS),
    Sample("mixed-kinds", "respiratory", "default", _ONCE, _CRPS | {"told_apart": 0.05}),
    Sample("mixed-kinds", "epil", "forecast", _ONCE, _CRPS),
    Sample("small-classes", "bone sex", "default", _ONCE, {"stacked_auc": -0.02}),
    Sample("untidy-tables", "bone-sex", "default", _ONCE, {"with": -0.05}),
    Sample("random-cohort", "all", "default", _simulated(6), {"coverage": -0.02, "width": 0.1}),
    Sample("mixed-design", "mixed", "default", _simulated(3), {"absurd": 0.1, "gigabytes": 0.3}),
    Sample("dropout-trial", "trial", "default", _simulated(6), {"bias": 0.03, "coverage": -0.02}),
    Sample("trial-contrast", "yes/no, effect", "default", _simulated(6), {"contrast_width": 0.02}),
    Sample("random-trial", "all", "default", _simulated(8), {"covered": -0.2, "width": 0.3}),
    Sample("trial-analysis", "leaving, counts", "default", _simulated(4), {"error": 0.02}),
    Sample("covariate-effects", "curve", "default", _simulated(1), {"mean": 0.1, "sample": 0.1}),
    Sample("shape", "banana", "default", _simulated(1), {"gap": 0.03, "last_crps": 0.004}),
    Sample("informative-dropout", "lines", "joint", _simulated(4), {"bias": 0.03}),
    Sample("reference-chart", "milk protein", "default", _ONCE, {"pinball": 0.003}),
    Sample("past-the-range", "pigs, weight", "default", _ONCE, {"crps": 0.01}),
    Sample("synthetic-table", "csl", "default", _ONCE, {"told_apart": 0.04, "shift": 0.4}),
    Sample("event-risk", "aids", "default", _ONCE, {"auc_0": -0.01, "brier_0": 0.005}),
    Sample("synthetic-study", "pbcseq, log bilirubin", "default", _ONCE, {"inside": -0.1}),
]
TINY = [
    Cell("held-out-subject", "preterm-day196", "default", 0),
    Cell("schedule-only", "preterm-all", "default", 0),
    Cell("intensive-care", "500", "default", 0),
    Cell("intensive-care", "500", "forecast", 0),
    Cell("intensive-care-death", "split1 500", "forecast", 0),
    Cell("two-processes", "all", "processes", 0),
    Cell("study-design", "survey", "default", FIRST_DEVELOPMENT_SEED),
    Cell("every-task", "mixed", "default", FIRST_DEVELOPMENT_SEED),
    Cell("adjusted-effects", "epil", "default", 0),
    Cell("timings", "p2", "fit", 0),
    Cell("scale", "10000", "subjects", 0),
    Cell("registry", "300", "lme4", 0),
]


def compared(kept: Results, now: Results) -> Iterator[tuple[str, ...]]:
    """A row for each measure. Its last entry is empty unless the measure has got worse."""
    for sample in SAMPLES:
        for name, slack in sample.slacks.items():
            before, after = (
                np.mean([results.get(cell, {}).get(name, np.nan) for cell in sample.cells])
                for results in (kept, now)
            )
            figures = (Estimate(value).text() for value in (before, after))
            yield *sample[:3], name, *figures, "worse" * bool((after - before) / slack > 1)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keep", action="store_true", help="compare with these results from now on"
    )
    parser.add_argument("--results", type=Path, default=RESULTS / "sample", metavar="DIR")
    add_cohorts(parser)
    options = parser.parse_args(arguments)
    prepare()
    reference = Store(options.results)
    with tempfile.TemporaryDirectory() as folder:
        store, cells = Store(Path(folder)), [cell for sample in SAMPLES for cell in sample.cells]
        failed = compute(cells, store, Settings(options.cohorts))
        now, kept = store.read(), reference.read()
        failed += compute(TINY, store, Settings(options.cohorts, tiny=True))
    rows = list(compared(kept, now))
    print(table(["experiment", "data", "method", "measure", "kept", "now", ""], rows))
    print(f"\nKept results: {stamps(kept)}" if kept else "\nNo results are kept yet.")
    if options.keep:
        for cell, measures in now.items():
            reference.add(cell, {name: own for name, own in measures.items() if name != "picture"})
        reference.tidy()
    return int(bool(failed) or (any(row[-1] for row in rows) and not options.keep))


if __name__ == "__main__":
    raise SystemExit(main())
