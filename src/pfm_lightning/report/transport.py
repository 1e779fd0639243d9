"""The figure of how Gaussian noise becomes data."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pfm_lightning.evaluation.population import stages
from pfm_lightning.evaluation.summary import shape_name
from pfm_lightning.report import style
from pfm_lightning.report.distributions import Bins, time_caption
from pfm_lightning.report.selection import class_text
from pfm_lightning.tasks.fitted import Fitted

_DRAWS_BY_FEATURES = {1: 4096, 2: 768}
_HISTOGRAM_BINS = 40
_NOISE_EDGES = [-1.0, 0.0, 1.0]
_NOISE_CAPTIONS = ["noise below −1", "−1 to 0", "0 to 1", "above 1"]


def plot_transport(fitted: Fitted, time: float, features: Sequence[int], label: int) -> Figure:
    """The same draws at each step of the model, coloured by where they began."""
    schema = fitted.schema
    drawn = stages(fitted, time, label, list(features), _DRAWS_BY_FEATURES[len(features)])
    shape = shape_name(fitted.record)
    steps = {"Gaussian noise": drawn.noise, f"Before the {shape}": drawn.gaussian}
    if fitted.law.has_flow:
        steps[f"With the {shape}"] = drawn.values
    origin = np.digitize(drawn.noise[:, 0], _NOISE_EDGES)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(_NOISE_CAPTIONS))).tolist()
    figure, grid = style.panels(len(steps))
    for axes, (name, points) in zip(grid, steps.items(), strict=True):
        is_noise = points is drawn.noise
        reference = points if is_noise else np.concatenate([drawn.gaussian, drawn.values])
        bins = [Bins(column, _HISTOGRAM_BINS) for column in reference.T]
        edges = [each.in_units(each.edges) for each in bins]
        groups = [points[origin == k] for k in range(len(colours))]
        if len(features) == 1:
            values = [group[:, 0] for group in groups]
            axes.hist(values, list(edges[0]), stacked=True, color=colours, histtype="stepfilled")
            axes.set_ylabel("Draws")
        else:
            for group, colour in zip(groups, colours, strict=True):
                axes.plot(*group.T, "o", color=colour, markersize=2.8, markeredgewidth=0)
        for which, a, each, span in zip(("x", "y"), features, bins, edges, strict=False):
            axes.set(**{f"{which}lim": (span[0], span[-1])})
            text = f"noise for {schema.features[a]}" if is_noise else schema.features[a]
            style.value_axis(axes, which, text, each.scale)
        style.title(axes, name)
    legend = [(Patch(color=c), text) for c, text in zip(colours, _NOISE_CAPTIONS, strict=True)]
    heading = ", ".join(filter(None, [time_caption(schema, time), class_text(schema, label)]))
    return style.finish(figure, legend, heading)
