"""What the record of a fit says of how its steps ended, in words."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pfm_lightning.errors import InputError
from pfm_lightning.forecast.model.wide import INDEPENDENT

# The steps that share `gaussian.max_steps` between them.
CLIMBS = "first steps", "smoothness", "further terms", "maximum"


def convergence_warnings(record: dict[str, Any]) -> list[str]:
    """One message if some step did not converge; else none."""
    failed = [step["step"] for step in record.get("steps", []) if not step["converged"]]
    if not failed:
        return []
    message = f"The fit did not converge (in the step '{failed[0]}')"
    advice = (
        "Look for a feature that hardly varies, or a small class, level or kind of event, and fit "
        "without it."
    )
    if failed[0] in CLIMBS and record.get("out_of_steps"):
        message = "The fit did not converge before gaussian.max_steps ran out"
        advice = "Raise that option, or leave it out, and fit again."
    return [f"{message}. Its estimates can be off by more than their errors say. {advice}"]


def missing_errors(record: dict[str, Any]) -> list[str]:
    """One message if a model that should have standard errors has none."""
    steps = {step["step"]: step for step in record.get("steps", [])}
    if (step := steps.get("standard errors")) is None or step["subjects"]:
        return []
    cause = "its information matrix is singular"
    if step["converged"]:
        cause = "it has too many features times covariates and classes"
    return [
        f"This model has no standard errors, because {cause}. So it gives no mean or contrast. "
        "Fit fewer features or covariates at a time."
    ]


def why_no_errors(record: dict[str, Any]) -> str:
    """For any model without standard errors."""
    if record.get("independent_features"):
        return f"{INDEPENDENT} It has no standard errors. Fit with the default preset."
    return "".join(missing_errors(record)) or (
        "This model has no standard errors: it is of format 1, or its flow moves single visits, or "
        "it has too many features times covariates. Fit again with the default preset, kernel.loss "
        "and gaussian.start."
    )


@contextmanager
def explaining_algebra(where: str) -> Iterator[None]:
    """A singular matrix becomes a message with its usual causes."""
    try:
        yield
    except (torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The model cannot be fitted to these values: a matrix is singular in {where}. Look "
            "for a feature with values that are many orders of magnitude apart, or one that the "
            "covariates determine. List a code for a missing value in data.missing."
        ) from error
