"""How subjects without a label count in the estimates.

Each gets a class k that is drawn given its record, and is marked by the label k − K, which indexes
the same class. The correction gives them coefficients of their own wherever the class matters. So
their values count in the population's means, and a drawn class never passes for an observed one.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthesis import draw_classes


def with_drawn_classes(fitted: Fitted, panel: Panel) -> Panel:
    if fitted.classes == 1 or (panel.labels >= 0).all():
        return panel
    drawn = draw_classes(panel, class_probabilities(fitted, panel), 1, 0)[:, 0]
    return replace(panel, labels=drawn - fitted.classes * (panel.labels < 0))


def copied_columns(fitted: Fitted, correction: Correction, subjects: Panel) -> Tensor:
    """`Correction.unlabelled` for `subjects` who have one visit each; the constant comes first."""
    if (subjects.labels >= 0).all():
        return correction.unlabelled

    def columns(label: int) -> Tensor:
        alike = replace(subjects, labels=np.full(len(subjects), label))
        return correction.columns(fitted.model.process, fitted.context_of(alike), alike.labels)

    each = torch.stack([columns(label) for label in range(fitted.classes)])
    by_class = (each != each[0]).any(1).any(0)
    by_class[0] = True
    return by_class.nonzero()[:, 0].to(each)
