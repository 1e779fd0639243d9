"""Empty cells, bounded scores and a covariate, on three real cohorts."""

from functools import partial

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.untidy_tables import NAME, PILES
from benchmarks.harness.markdown import View, table
from benchmarks.harness.store import Cell, Results

COHORTS = ("pbcseq-seven", "paquid", "bone-sex")


def cells(request: Request) -> list[Cell]:
    return cross(NAME, COHORTS, ["default"], request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)
    liver, ageing, bone = (partial(view.estimate, cohort, "default") for cohort in COHORTS)
    filled = [
        [
            title,
            liver(rows).text(0),
            liver(f"{rows}_crps").text(),
            liver(f"{rows}_coverage").percent(),
        ]
        for title, rows in (("all rows", "all_rows"), ("complete rows only", "whole_rows"))
    ]
    piles = [
        [
            f"{name} = {pile}",
            ageing(f"{name}_real").percent(),
            ageing(f"{name}_synthetic").percent(),
        ]
        for name, pile in PILES.items()
    ]
    likelihoods = [bone(name).text() for name in ("without", "with", "gain")]
    return {
        "empty-cells": table(["trained on", "rows in the cohort", "CRPS", "coverage, %"], filled)
        + f"\n\nPaired gain in CRPS from using all rows: {liver('crps_gain').text()}.",
        "domains": table(["share of visits", "real, %", "synthetic, %"], piles)
        + f"\n\nSynthetic scores that are whole and in range, %: {ageing('valid').percent()}.",
        "covariate": table(["without `sex`", "with `sex`", "paired gain"], [likelihoods]),
    }


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
