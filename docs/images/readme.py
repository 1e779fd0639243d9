"""Draw readme.png, beside this file, from a simulated cohort."""

import io
from pathlib import Path

from PIL import Image

from pfm_lightning import PanelFlow, plots
from pfm_lightning.simulation import Simulation

visits = Simulation(features=2, scores="gamma", classes=1).table(200, seed=0)
model = PanelFlow().fit(visits, "id", "time")
figures = {
    "Sparse, irregular visits": plots.trajectories(model, visits[visits["id"] <= 25], "x1"),
    "Their density at any time": plots.densities(model, [0.5]),
    "Any subject, completed": plots.completion(model, visits, 3, "x1"),
}
picture = Image.new("RGB", (1620, 480))
for place, (title, figure) in enumerate(figures.items()):
    figure.legends.clear()
    figure.suptitle(title, fontweight="bold")
    figure.set_size_inches(3.6, 3.2)
    png = io.BytesIO()
    figure.savefig(png, dpi=150)
    picture.paste(Image.open(png), (540 * place, 0))
picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(
    Path(__file__).with_suffix(".png"), optimize=True
)
