"""The paper's simulation study: both presets beside every rival that it names."""

from collections.abc import Sequence

import numpy as np

from benchmarks.command import Request, Table, cross
from benchmarks.experiments import one_class, two_class
from benchmarks.harness import figures
from benchmarks.harness.markdown import Estimate, View, geometric_mean_ratio, table
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Results
from benchmarks.simulation import by_row

SCORES, SIZES = ("gaussian", "gamma"), (100, 200, 300)
DENSITY_DESIGNS = [Design(p, scores, n) for p in (2, 4) for scores in SCORES for n in SIZES]

# The name shown, and the method and measure behind it.
Series = dict[str, tuple[str, str]]
DENSITY_ESTIMATORS = {"KDE": "kde", "PFM, paper": "paper", "PFM, default": "default"}
GENERATORS: Series = {
    "VAE": ("vae", "w2"),
    "Gaussian scores": ("gaussian-scores", "w2"),
    "diffusion": ("diffusion", "w2"),
    "flow matching": ("flow-matching", "w2"),
    "PFM, paper": ("paper", "w2"),
    "PFM, default": ("default", "w2"),
    "floor": ("floor", "w2"),
}
CLASSIFIERS: Series = {
    "LR": ("lr", "study_accuracy"),
    "LDA": ("lda", "study_accuracy"),
    "NN": ("nn", "study_accuracy"),
    "VAE": ("vae", "study_accuracy"),
    "PFM-Bayes, paper": ("paper", "study_accuracy"),
    "PFM-Bayes, default": ("default", "study_accuracy"),
    "PFM-Synthe, paper": ("paper", "study_synthetic_accuracy"),
    "PFM-Synthe, default": ("default", "study_synthetic_accuracy"),
}


def designs(request: Request) -> tuple[list[Design], list[Design]]:
    """Those for density, and those for generation and classification."""
    if request.tiny:
        return [one_class.PICTURED], [Design(3, "gaussian", 60)]
    return DENSITY_DESIGNS, [Design(10, scores, n) for scores in SCORES for n in SIZES]


def cells(request: Request) -> list[Cell]:
    low, high = ([design.name for design in group] for group in designs(request))
    return (
        cross(one_class.NAME, low, list(DENSITY_ESTIMATORS.values()), request.seeds)
        + cross(one_class.NAME, high, [method for method, _ in GENERATORS.values()], request.seeds)
        + cross(two_class.NAME, high, [method for method, _ in CLASSIFIERS.values()], request.seeds)
    )


def render(results: Results, request: Request) -> dict[str, str]:
    low, high = designs(request)
    view = View(results, one_class.NAME, request.seeds)
    distances = _estimates(view, high, GENERATORS)
    accuracies = _estimates(View(results, two_class.NAME, request.seeds), high, CLASSIFIERS)

    images = request.docs / "images"
    figures.draw_densities(
        _pictures(view), one_class.PICTURE_TIMES, one_class.PICTURE_AXIS, images / "densities.png"
    )
    figures.draw_comparison(
        {"W₂ (lower is better)": distances, "accuracy": accuracies}, high, images / "comparison.png"
    )
    return {
        "ise": _ise_table(view, low),
        "wasserstein": _series_table(distances, high),
        "accuracy": _series_table(accuracies, high),
    }


def _estimates(view: View, rows: Sequence[Design], series: Series) -> dict[str, list[Estimate]]:
    return {title: [view.estimate(row.name, *key) for row in rows] for title, key in series.items()}


def _series_table(estimates: dict[str, list[Estimate]], columns: Sequence[Design]) -> str:
    return table(
        ["method", *(f"{design.scores}, {design.subjects}" for design in columns)],
        (
            [title, *(Estimate(each.mean).text(2) for each in row)]
            for title, row in estimates.items()
        ),
    )


def _ise_table(view: View, rows: Sequence[Design]) -> str:
    def entries(row: Design) -> list[str]:
        found = (view.estimate(row.name, method, "ise") for method in DENSITY_ESTIMATORS.values())
        return [Estimate(each.mean).text(2) for each in found]

    ratios = [
        geometric_mean_ratio(*(by_row(view, rows, m, "grid_ise") for m in ("kde", preset))).text(2)
        for preset in ("paper", "default")
    ]
    return (
        table(["p", "scores", "n", *DENSITY_ESTIMATORS], ([*row, *entries(row)] for row in rows))
        + f"\n\nOn the paper's coarser grid, KDE's error is {ratios[0]} times the `paper` "
        f"preset's, and {ratios[1]} times the default's."
    )


def _pictures(view: View) -> dict[str, np.ndarray]:
    """The true density, and the mean estimate of each method that has all its replications."""
    pictures = {"truth": one_class.picture(one_class.PICTURED.truth().log_density)}
    for title, method in DENSITY_ESTIMATORS.items():
        wanted = cross(view.experiment, [one_class.PICTURED.name], [method], view.seeds)
        if all(cell in view.results for cell in wanted):
            stored = [one_class.unpack_picture(view.results[cell]["picture"]) for cell in wanted]
            pictures[title] = np.mean(stored, axis=0)
    return pictures


TABLE = Table(__doc__, "study.md", 5, cells, render)

if __name__ == "__main__":
    raise SystemExit(TABLE.main())
