"""What a reader of means and contrasts must be told."""

from dataclasses import replace

import numpy as np

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.estimands import Estimand, gaps
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import MOSTLY_CENSORED
from pfm_lightning.io.names import listing
from pfm_lightning.tasks.convergence import why_no_errors
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.support import unsupported

# In standard errors.
_MOVED, _NEAR_THE_END = 0.25, 1.5
_MOST_SAID = 5


def why_no_means(fitted: Fitted) -> str | None:
    """The reason, if the model gives no mean or contrast."""
    if fitted.parameter_error is None:
        return why_no_errors(fitted.record)
    if differing := fitted.schema.off_schedule:
        return (
            f"At unscheduled visits, {listing([*map(repr, differing)], 5)} plainly differs from "
            "the same subjects' planned visits, as when patients come because they are unwell. A "
            "mean would take that for everyone's course. Fit again with only the scheduled visits, "
            "as in data.where {visit: scheduled}. If the others were planned too, give them their "
            "nominal times."
        )
    if fitted.subject_model.correction.known:
        return None
    reason, remedy = "is of format 2", "Fit it again."
    if any(step["step"] == "correction of means" for step in fitted.record.get("steps", [])):
        reason, remedy = "has too many features times covariates", "Fit fewer at a time."
    return (
        f"This model {reason}, so it gives no mean or contrast: they could not be corrected by the "
        f"data, and might be biased by far more than their errors. {remedy}"
    )


def no_comparison(schema: Schema, estimand: Estimand, lacking: Mask) -> str:
    """Of the `lacking` [T] ones among its times."""
    return (
        f"The data hold no comparison of '{estimand.groups[0].names(schema)[0]}' at {schema.time} "
        f"{listing([*map(schema.axis.text, estimand.times[lacking])], 8)}: nobody who was measured "
        "then differs in it, or only together with another covariate or the label."
    )


def of_model(fitted: Fitted) -> list[str]:
    """What the fit's checks say of its estimates."""
    return [misfit["text"] for misfit in fitted.record.get("misfits", []) if misfit["biases_means"]]


def counts_isolated(fitted: Fitted) -> bool:
    """Whether isolated extreme values count in the estimates. Up to format 3 they did not."""
    return bool(fitted.record.get("isolated_extremes", {}).get("in_estimates"))


def of_saved_model(fitted: Fitted) -> list[str]:
    """It knows that there were isolated extreme values, and not what they do."""
    found = fitted.record.get("isolated_extremes")
    if not found or len(fitted.subject_model.correction.otherwise):
        return []
    return [
        f"Isolated extreme values of {listing([*map(repr, found['features'])], 5)} "
        f"{'count in' if found['in_estimates'] else 'are left out of'} these estimates. The fit's "
        "metrics list them under 'errors', with the means both with and without them."
    ]


def of_support(fitted: Fitted, times: Floats, each: list[Means], compared: Mask) -> list[str]:
    """Where any group's means are extrapolated, among the `times` that are `compared`."""
    columns = np.vstack([group.by_knot[compared, 0].sum(1) for group in each])
    return unsupported(fitted, each[0].correction, np.tile(times[compared], len(each)), columns)


def moves_otherwise(wanted: Means) -> Floats:
    """[R, p] what treating the isolated extreme values the other way would add."""
    if not len(otherwise := wanted.correction.otherwise):
        return 0 * wanted.value
    return np.asarray((wanted.design * otherwise.flatten(1).cpu().numpy()).sum(-1))


def of_estimates(fitted: Fitted, estimand: Estimand, each: list[Means], wanted: Means) -> list[str]:
    """Where isolated extremes matter, most values are beyond a limit, or a ratio is loose."""
    schema, messages = fitted.schema, []
    moves, loose = moves_otherwise(wanted), np.zeros(wanted.value.shape, dtype=bool)
    sizes = np.nan_to_num(np.abs(moves) / (wanted.errors + 1e-300))
    others = [replace(group, value=group.value + moves_otherwise(group)) for group in each]
    both = np.array([wanted.value, estimand.of(schema, others).value])
    in_logs = estimand.scale != "difference"
    both = np.exp(both) if in_logs else both
    including, without = both if counts_isolated(fitted) else both[::-1]
    for combined in (group.combined(estimand.weights(schema)) for group in each if in_logs):
        loose |= np.minimum(*gaps(combined, estimand.scale)) <= _NEAR_THE_END * combined.errors

    def when(*rows: int) -> str:
        if estimand.summary is not None:
            return f"For the {estimand.summary}"
        return f"At {schema.time} {listing([schema.axis.text(estimand.times[k]) for k in rows], 5)}"

    unsuited = estimand.unsuited(schema)
    for a, name in enumerate(schema.features):
        if name in unsuited:
            continue
        messages += [
            f"{when(row)}, the estimate for '{name}' is {including[row, a]:.4g} with the isolated "
            f"extreme values that the fit listed, and {without[row, a]:.4g} without them."
            for row in np.sort(np.argsort(-sizes[:, a])[:_MOST_SAID])
            if sizes[row, a] > _MOVED
        ]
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
