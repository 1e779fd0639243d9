"""How often a fit fails on ordinary studies with a known truth.

`--family all` adds digit preference, yes/no features and typing errors to the `plain` cohorts.
"""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.random_cohort import NAME
from benchmarks.harness.markdown import MISSING, table
from benchmarks.harness.store import Cell, Measures, Results
from benchmarks.known_truth.criteria import CRITERIA
from benchmarks.known_truth.designs import FAMILIES
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, METHODS, study_seeds
from pfm_lightning.checks.calibration import FAULTLESS

Records = dict[str, list[Measures]]


def cells(family: str, request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny, FIRST_FRESH_SEED)
    return cross(NAME, [family], METHODS, seeds)


def render(family: str, results: Results, request: Request) -> dict[str, str]:
    cohorts: Records = {}
    for method in METHODS:
        wanted = [cell for cell in cells(family, request) if cell.method == method]
        # Shares of different cohorts would not be comparable, so a method needs them all.
        cohorts[method] = [results[c] for c in wanted] if results.keys() >= set(wanted) else []
    rows = (
        [method, *(_failing(cohorts[method], names) for names in (CRITERIA, *zip(CRITERIA)))]
        for method in METHODS
    )
    text = table([f"`{family}` cohorts that fail, %", "**any**", *CRITERIA], rows)
    return {f"{family}-criteria": text + _verdicts(cohorts["default"])}


def _verdicts(records: list[Measures]) -> str:
    """How often the default's own verdict found a fault."""
    counts = []
    for failed in (True, False):
        own = [record["verdict"] for record in records if bool(record["failures"]) == failed]
        counts.append(f"{sum(verdict not in FAULTLESS for verdict in own)} of the {len(own)}")
    sentence = "\n\nThe default's own checks warned of {} fits that fail, and of {} others."
    return sentence.format(*counts) * bool(records)


def _failing(records: list[Measures], criteria: Sequence[str]) -> str:
    failed = [bool(set(record["failures"]) & set(criteria)) for record in records]
    return f"{100 * np.mean(failed):.1f}" if failed else MISSING


def family_table(family: str) -> Table:
    return Table(__doc__, "known-truth.md", 200, partial(cells, family), partial(render, family))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--family", choices=FAMILIES, default="plain")
    options, shared = parser.parse_known_args(arguments)
    return family_table(options.family).main(shared)


TABLE = family_table("plain")

if __name__ == "__main__":
    raise SystemExit(main())
