"""What a reader of means and contrasts must be told."""

import numpy as np

from pfm_lightning.inference.estimands import Estimand, gaps
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import MOSTLY_CENSORED
from pfm_lightning.io.names import listing
from pfm_lightning.tasks.fitted import Fitted

# In standard errors.
_MOVED, _NEAR_THE_END = 0.5, 1.5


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


def of_estimates(fitted: Fitted, estimand: Estimand, each: list[Means], wanted: Means) -> list[str]:
    """Where cells left out matter, most values are beyond a limit, or a ratio is loose."""
    correction, schema, messages = wanted.correction, fitted.schema, []
    moves, loose = 0 * wanted.value, np.zeros(wanted.value.shape, dtype=bool)
    if correction.known:
        moves = (wanted.design * correction.left_out.flatten(1).cpu().numpy()).sum(-1)
    sizes = np.nan_to_num(np.abs(moves) / (wanted.errors + 1e-300))
    in_logs = estimand.scale != "difference"
    for own in (group.combined(estimand.weights(schema)) for group in each if in_logs):
        loose |= np.minimum(*gaps(own, estimand.scale)) <= _NEAR_THE_END * own.errors

    def when(*rows: int) -> str:
        if estimand.summary is not None:
            return f"For the {estimand.summary}"
        return f"At {schema.time} {listing([schema.axis.text(estimand.times[k]) for k in rows], 5)}"

    unsuited = estimand.unsuited(schema)
    for a, name in enumerate(schema.features):
        if name in unsuited:
            continue
        if sizes[worst := int(sizes[:, a].argmax()), a] > _MOVED:
            both = wanted.value[worst, a] + np.array([0, moves[worst, a]])
            without, including = np.exp(both) if in_logs else both
            messages.append(
                f"{when(worst)}, the estimate for '{name}' is {without:.4g} without the values "
                f"that were taken for errors, and about {including:.3g} with them. Check those "
                "values; if they are right, fit with data.detect_errors false."
            )
        if (share := wanted.censored[:, a].max()) > MOSTLY_CENSORED:
            messages.append(
                f"{when(int(wanted.censored[:, a].argmax()))}, about {share:.0%} of the values of "
                f"'{name}' in one group lie beyond a limit. The data bound their mean on one side "
                "only. On the other, the estimate and the end of its interval are guesses."
            )
        if loose[:, a].any():
            messages.append(
                f"{when(*np.flatnonzero(loose[:, a]))}, the mean of '{name}' in one group cannot "
                f"be told from {'zero' if estimand.scale == 'ratio' else 'its bound'}, so the "
                f"{estimand.scale} is unreliable, or empty. Report the difference."
            )
    return messages
