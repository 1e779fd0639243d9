"""What a reader of means and contrasts must be told."""

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.inference.intervals import MOSTLY_CENSORED, Estimates
from pfm_lightning.inference.means import Means
from pfm_lightning.tasks.fitted import Fitted

# In standard errors.
_MOVED = 0.5


def of_model(fitted: Fitted) -> list[str]:
    """Whether its estimates are corrected by the data, and what the fit's check says of them."""
    model = fitted.subject_model
    if not model.correction.known:
        reason, remedy = "is of format 2", "Fit it again."
        if any(step["step"] == "correction of means" for step in fitted.record.get("steps", [])):
            reason, remedy = "has too many features times covariates", "Fit fewer at a time."
        return [
            f"This model {reason}, so its means and contrasts are not corrected by the data. They "
            "can be biased by far more than their errors where an outcome is skewed, or its "
            f"spread differs between groups. {remedy}"
        ]
    found = [own["text"] for own in fitted.record.get("misfits", []) if own["biases_means"]]
    if (count := int(model.correction.subjects)) < fitted.record.get("subjects", 0) / 1.1:
        found.append(f"For speed, these estimates rest on a random {count:,} of the subjects.")
    return found


def of_estimates(fitted: Fitted, times: Floats, wanted: Means, found: Estimates) -> list[str]:
    """Where cells that were left out matter, and where most values are beyond a limit."""
    correction, schema, messages = fitted.subject_model.correction, fitted.schema, []
    if not correction.known:
        return []
    moves = (wanted.design * correction.left_out.flatten(1).cpu().numpy()).sum(-1)
    sizes = np.abs(moves) / (found.standard_error + 1e-300)
    shares = wanted.censored.max(-1)
    for a, name in enumerate(schema.features):
        if sizes[worst := sizes[:, a].argmax(), a] > _MOVED:
            estimate = found.estimate[worst, a]
            messages.append(
                f"At {schema.time} {schema.axis.text(times[worst])}, the estimate for '{name}' is "
                f"{estimate:.4g} without the values that were taken for errors, and about "
                f"{estimate + moves[worst, a]:.3g} with them. Check those values; if they are "
                "right, fit with data.detect_errors false."
            )
        if shares[worst := shares[:, a].argmax(), a] > MOSTLY_CENSORED:
            messages.append(
                f"At {schema.time} {schema.axis.text(times[worst])}, about "
                f"{shares[worst, a]:.0%} of the values of '{name}' in one group lie beyond "
                "a limit. The data bound their mean on one side only. On the other, "
                "the estimate and the end of its interval are guesses."
            )
    return messages
