"""Combinations of a covariate and a time that no training subject comes near."""

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.io.names import listing
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.tasks.fitted import Fitted

# In standard deviations of those who were measured near a time; and against the distance from
# everyone, since a value that is rare at all times is another matter.
_FAR, _FURTHER = 2.5, 1.5
_LEAST_VARIANCE = 1e-4


@torch.no_grad()
def unsupported(
    fitted: Fitted, correction: Correction, times: Floats, columns: Floats
) -> list[str]:
    """A sentence for each covariate whose mean `columns` [T, C] are unusual at their `times`."""
    moments = correction.moments
    hats = correction.hats(fitted.tensor(times))
    near = torch.einsum("tak,akcd->tacd", hats, moments / moments[..., :1, :1].clamp(min=1e-9))
    asked = fitted.tensor(columns)[:, None]
    distances, usual = _distances(asked, near), _distances(asked, moments.sum(1))
    far = ((distances > _FAR) & (distances > _FURTHER * usual)).any(1).cpu().numpy()
    schema, found = fitted.schema, []
    for name, places in _named_columns(fitted).items():
        if len(when := np.unique(times[far[:, places].any(1)])):
            found.append(
                f"At {schema.time} {listing([*map(schema.axis.text, when)], 4)}, this rests on "
                f"values of {name} that nobody who was measured then comes near. It is an "
                "extrapolation: the data cannot show whether the effect holds there. Ask for "
                "other times, or fit without it."
            )
    return found


def _distances(columns: Tensor, moments: Tensor) -> Tensor:
    """[..., C] in standard deviations, by `moments` [..., C, C] whose first column is of ones."""
    total = moments[..., 0, :1].clamp(min=1e-9)
    means, squares = moments[..., 0, :] / total, moments.diagonal(dim1=-2, dim2=-1) / total
    return (columns - means).abs() / (squares - means**2).clamp(min=_LEAST_VARIANCE).sqrt()


def _named_columns(fitted: Fitted) -> dict[str, list[int]]:
    """The places of each covariate, the label and the time of entry among a correction's."""
    starts, start, width = {}, 1, fitted.schema.covariate_width
    for term in fitted.model.process.effects:
        starts[term.name], start = start, start + len(term.coefficients)
    found = {
        f"'{source.name}'": [
            starts["effects"] + k if k < width else starts["shifts"] + k - width
            for k in source.columns
        ]
        for source in fitted.sources
    }
    return found | ({"the time of entry": [starts["entry"]]} if "entry" in starts else {})
