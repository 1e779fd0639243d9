"""Draw readme.png, beside this file, from a simulated cohort whose courses branch."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pfm_lightning import PanelFlow

SUBJECTS, VISITS, SHOWN = 300, 6, 70

rng = np.random.default_rng(0)
ids = np.arange(SUBJECTS).repeat(VISITS)
years = np.sort(rng.uniform(0, 4, (SUBJECTS, VISITS))).ravel()
slopes, levels = rng.choice([-5, 0, 5], SUBJECTS), rng.normal(50, 1.5, SUBJECTS)
scores = levels[ids] + slopes[ids] * (years - 1).clip(0) + rng.normal(0, 0.8, len(ids))
visits = pd.DataFrame({"id": ids, "year": years, "score": scores})

shown = visits[visits["id"] < SHOWN]
cohorts = {"Sparse visits, three kinds of course": (shown, "#222222")}
for title, steps, colour in (
    ("Drawn from a Gaussian model", 0, "#D55E00"),
    ("Drawn from the default's mixture", None, "#0072B2"),
):
    model = PanelFlow(flow={"max_steps": steps}).fit(visits, "id", "year")
    assert steps == 0 or model.metrics["fit"]["flow"] == "mixture"
    cohorts[title] = model.sample(times=shown, seed=0), colour

figure = Figure(figsize=(10.8, 3.2), layout="constrained")
grid = figure.subplots(1, 3, sharey=True)
for axes, (title, (cohort, colour)) in zip(grid, cohorts.items(), strict=True):
    for _, own in cohort.groupby("id"):
        axes.plot(own["year"], own["score"], ".-", color=colour, alpha=0.5, lw=0.7, ms=3)
    axes.set_title(title, fontweight="bold")
    axes.set_xlabel("year")
    axes.spines[["top", "right"]].set_visible(False)
grid[0].set_ylabel("score")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
