"""Coverage and width of 95% intervals in simulated trials with dropout on seen values."""

from itertools import product

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments.trial_contrast import NAME
from benchmarks.harness.markdown import Estimate, View, table
from benchmarks.harness.store import Cell, Results
from benchmarks.known_truth.fitting import study_seeds
from benchmarks.known_truth.two_arms import EFFECTS, OUTCOMES

DESIGNS = [", ".join(design) for design in product(OUTCOMES, EFFECTS)]
COVERED = {
    "contrast": "`contrast`",
    "mean": "`mean`",
    "pooled_contrast": "imputed contrast",
    "pooled_mean": "imputed mean",
}


def cells(request: Request) -> list[Cell]:
    seeds = study_seeds(request.replications, request.tiny)
    designs = DESIGNS[: 1 if request.tiny else None]
    return cross(NAME, designs, ["default"], seeds) + cross(
        NAME, designs[:2], ["mixed-model"], seeds
    )


def render(results: Results, request: Request) -> dict[str, str]:
    view, rows = View(results, NAME, study_seeds(request.replications, request.tiny)), []

    def covered(design: str, method: str, name: str) -> str:
        return Estimate(100 * view.estimate(design, method, f"{name}_covered").mean).text(1)

    for design in DESIGNS:
        ours = [covered(design, "default", name) for name in COVERED]
        widths = [view.values(design, m, "contrast_width") for m in ("default", "mixed-model")]
        peer = covered(design, "mixed-model", "contrast")
        rows.append([design, *ours, peer, Estimate(np.mean(widths[0] / widths[1])).text(2)])
    header = ["outcome, effect", *COVERED.values(), "mixed model", "width over its"]
    return {"contrasts": table(header, rows)}


TABLE = Table(__doc__, "known-truth.md", 200, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
