"""What each subject's record says of its scores, before any flow."""

import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.panel import Panel
from pfm_lightning.model.flow.interface import FlowOfScores
from pfm_lightning.model.laws.subject_flow import SubjectFlowLaw
from pfm_lightning.model.observation.thresholded import Thresholded
from pfm_lightning.parallel import each_of
from pfm_lightning.tasks.batches import Batch, class_batches
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import SubjectRandomness, subject_generator
from pfm_lightning.tasks.survival import scores_given_outcomes

_DRAWS_WITH_EVENTS = 512


@torch.no_grad()
def score_posteriors(
    fitted: Fitted, panel: Panel, flow: FlowOfScores, drawn: bool, seed: int = 0
) -> Tensor:
    """[n, 1 + k, k] the mean and the covariance of the scores of `flow`, given visits and outcomes.

    A subject counts in its likeliest variance group, and an interval as a normal measurement. A
    flexible flow would take the errors of both for a shape, so for that they are `drawn`.
    """
    model, count, events = fitted.subject_model, flow.rotation.shape[1], panel.outcomes is not None
    rows = flow.rotation.new_zeros(len(panel), 1 + count, count)
    rows[:, 1:].diagonal(dim1=1, dim2=2).fill_(1)

    def find(labelled: tuple[int, Batch]) -> None:
        label, batch = labelled
        records, posteriors, joint = replace(batch, settled=True).records(fitted, label)[0], [], []
        if drawn:
            observation, random = (
                cast(Thresholded, fitted.observation),
                SubjectRandomness(fitted, batch, (seed,)),
            )
            records = observation.pinned_down(records, batch.values, batch.sides, random)
        for share, sizes in model.volatility.groups:
            law = SubjectFlowLaw(model, sizes, flow)
            posterior, score = (
                scores_given_outcomes(fitted, batch, records, law)
                if events
                else law.posterior(records)
            )
            posteriors.append(torch.cat(posterior, dim=1))
            joint.append(math.log(share) + score[:, 0])
        logs = torch.stack(joint)
        if drawn and len(logs) > 1:
            streams = (subject_generator(name, (seed,)) for name in panel.ids[batch.subjects])
            logs += fitted.tensor(np.stack([each.gumbel(size=len(logs)) for each in streams], 1))
        group = logs.argmax(0)[None, :, None, None]
        rows[fitted.tensor(batch.subjects)] = torch.stack(posteriors).take_along_dim(group, 0)[0]

    work = class_batches(panel, fitted.classes, _DRAWS_WITH_EVENTS if events else count)
    list(each_of(work, find, "Scores", rows.device))
    return rows


def static_inputs(fitted: Fitted, panel: Panel) -> Tensor:
    """[n, ·] the subjects' `Context.inputs`, with zero for the time-varying covariates."""
    inputs = panel.covariates @ fitted.schema.pooling[: fitted.schema.static_width]
    contrasts = fitted.model.contrasts[fitted.tensor(panel.labels.clip(0))]
    return torch.cat([fitted.tensor(inputs), contrasts], dim=1)
