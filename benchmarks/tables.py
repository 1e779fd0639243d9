"""Empty cells, bounded scores and a covariate, on three real cohorts."""

from functools import partial

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.untidy_tables import NAME, PILES
from benchmarks.harness.markdown import View
from benchmarks.harness.store import Cell, Results

COHORTS = ("pbcseq-seven", "paquid", "bone-sex")


def cells(request: Request) -> list[Cell]:
    return cross(NAME, COHORTS, ["default"], request.seeds)


def render(results: Results, request: Request) -> dict[str, str]:
    view = View(results, NAME, request.seeds)
    liver, ageing, bone = (partial(view.estimate, cohort, "default") for cohort in COHORTS)
    piles = "; ".join(
        f"{name} = {pile} at {ageing(f'{name}_synthetic').percent()}% of synthetic visits and "
        f"{ageing(f'{name}_real').percent()}% of real ones"
        for name, pile in PILES.items()
    )
    lines = (
        f"In `pbcseq` with seven biomarkers, a blanked `chol` is imputed with a CRPS of "
        f"{liver('all_rows_crps').text()} and {liver('all_rows_coverage').percent()}% coverage. "
        f"Training on incomplete rows too gains {liver('crps_gain').text()}.",
        f"In `paquid` with declared ranges, {piles}.",
        f"In `bone_spnbmd`, `sex` adds {bone('gain').text()} to a subject's log-likelihood.",
    )
    return {"untidy-tables": "\n".join(f"- {line}" for line in lines)}


TABLE = Table(__doc__, "benchmarks.md", 1, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
