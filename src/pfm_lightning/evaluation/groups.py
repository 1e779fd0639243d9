"""The arms within which synthetic subjects are compared."""

import numpy as np

from pfm_lightning.arrays import Mask
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

_MOST_LEVELS, _MOST_GROUPS, _FEWEST_SUBJECTS = 4, 8, 20


def arms(schema: Schema, panel: Panel) -> dict[str, Mask]:
    """[n] the members of each class, and of each level of the first covariates that have few."""
    found = {f"{schema.label} = {name}": panel.labels == k for k, name in enumerate(schema.classes)}
    ends = np.cumsum([covariate.width for covariate in schema.covariates], dtype=np.int64)
    for covariate, own in zip(schema.covariates, np.split(panel.covariates, ends, 1), strict=False):
        if 1 < len(values := covariate.few_values) <= _MOST_LEVELS:
            codes = zip(covariate.decode(values), covariate.encode(values), strict=True)
            found |= {f"{covariate.name} = {v}": np.isclose(own, code).all(1) for v, code in codes}
    large = [name for name, members in found.items() if members.sum() >= _FEWEST_SUBJECTS]
    return {name: found[name] for name in large[:_MOST_GROUPS] if not found[name].all()}
