"""What records cost, so that a step that needs only some subjects takes a bounded time."""

import numpy as np

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.solver import method_costs


def record_costs(panel: Panel) -> Floats:
    """[n] roughly the seconds that it takes to condition a Gaussian process on each record."""
    features = panel.values.shape[1]
    solving = method_costs(panel.cell_counts, panel.counts, features).min(0)
    return np.asarray(solving + panel.counts * features**2 / 40) / 1e6


def affordable(panel: Panel, seconds: float, fewest: int, most: float, seed: int) -> Ints:
    """Random subjects whose `record_costs` add up to about `seconds`, in the panel's order."""
    order = np.random.default_rng(seed).permutation(len(panel))
    count = np.searchsorted(record_costs(panel)[order].cumsum(), seconds)
    return np.sort(order[: int(np.clip(count, fewest, most))])
