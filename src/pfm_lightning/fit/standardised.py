"""A cohort's visits for a module that brings no model of ours."""

from dataclasses import replace

import numpy as np
import torch

from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.networks.batches import VisitTable


def standardised_visits(cohort: Cohort, seed: int) -> tuple[Panel, VisitTable]:
    """Those with a measured cell, on the paper preset's scale. Other cells have the mean, 0."""
    schema, panel = cohort.modelled_schema(thresholds=False), cohort.without_isolated
    panel = panel.blanked(panel.sides != 0)
    raw = panel.keep_visits(panel.measured)
    panel, uniform = replace(cohort, panel=raw).targets, np.random.default_rng(seed)

    def unbounded(cells: np.ndarray) -> np.ndarray:
        columns = zip(schema.domains, cells.T, uniform.random(cells.shape).T, strict=True)
        return np.column_stack([domain.encode(*column)[0] for domain, *column in columns])

    points = unbounded(raw.values)
    values = (unbounded(panel.values) - np.nanmean(points, 0)) / np.nanstd(points, 0)
    table = VisitTable.of(
        schema, panel, torch.tensor(np.nan_to_num(values))[:, None], torch.zeros(0)
    )
    classes = torch.nn.functional.one_hot(table.label, max(len(schema.classes), 1))[:, 1:]
    times = torch.tensor(panel.times[:, None] - 0.5).float()
    return panel, table._replace(conditions=torch.cat([times, table.context, classes], 1))
