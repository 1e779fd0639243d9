"""How often a fit fails on ordinary studies with a known truth.

`--family all` adds digit preference, yes/no features and typing errors to the `plain` cohorts.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.random_cohort import NAME
from benchmarks.harness.markdown import MISSING, table
from benchmarks.harness.store import Cell, Measures, Results
from benchmarks.known_truth.criteria import CRITERIA
from benchmarks.known_truth.curves import CURVES
from benchmarks.known_truth.designs import FAMILIES
from benchmarks.known_truth.fitting import FIRST_FRESH_SEED, METHODS, study_seeds
from benchmarks.known_truth.scales import SCALES
from benchmarks.known_truth.schedules import SCHEDULES
from pfm_lightning.checks.calibration import FAULTLESS

# An axis lists its levels or, if it starts at 0, the edges of classes.
COHORT_AXES = {
    "schedule": SCHEDULES,
    "trouble": FAMILIES["all"].troubles,
    "subjects": (0, 60, 140, 300),
    "visits": (0, 6, 10, 14),
    "features": (1, 2, 3, 4),
}
FEATURE_AXES = {
    "curve": tuple(CURVES),
    "scale": SCALES,
    "noise": (0, 0.08, 0.2, 0.5),
    "change": (0, 1, 3, 10, 30),
}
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
    features = {m: [f for c in found for f in c["by_feature"]] for m, found in cohorts.items()}

    criteria = {"**any**": CRITERIA} | {name: [name] for name in CRITERIA}
    overall = [
        [title, *(_failing(cohorts[method], names) for method in METHODS)]
        for title, names in criteria.items()
    ]
    return {
        f"{family}-criteria": table(["cohorts that fail, %", *METHODS], overall)
        + _verdicts(cohorts["default"]),
        f"{family}-cohorts": table(
            ["axis", "level", "cohorts", *METHODS], _rows(cohorts, COHORT_AXES)
        ),
        f"{family}-features": table(
            ["axis", "level", "features", *METHODS], _rows(features, FEATURE_AXES)
        ),
    }


def _verdicts(records: list[Measures]) -> str:
    """How often the default's own verdict found a fault."""
    counts = []
    for failed in (True, False):
        own = [record["verdict"] for record in records if bool(record["failures"]) == failed]
        counts.append(f"{sum(verdict not in FAULTLESS for verdict in own)} of the {len(own)}")
    sentence = "\n\nThe default's own checks warned of {} fits that fail, and of {} others."
    return sentence.format(*counts) * bool(records)


def _rows(records: Records, axes: dict[str, tuple]) -> Iterator[list[object]]:
    for axis, levels in axes.items():
        for level in dict.fromkeys(_level(value, levels) for value in levels if value):
            chosen = [[r for r in records[m] if _level(r[axis], levels) == level] for m in METHODS]
            if count := max(map(len, chosen)):
                yield [axis, level, count, *(_failing(found, CRITERIA) for found in chosen)]


def _level(value: str | float, levels: tuple) -> str:
    if levels[0] != 0:
        return str(value)
    place = np.searchsorted(levels, value)
    low, high = levels[place - 1], levels[place]
    return f"over {low}, up to {high}" if low else f"up to {high}"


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
