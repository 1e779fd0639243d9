"""What a fit has to tell the user about the table, before training and after it."""

from dataclasses import replace

import numpy as np

from pfm_lightning.checks.misfit import leaving_after_extremes, misfits
from pfm_lightning.checks.results import Checks
from pfm_lightning.config.settings import Settings
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.outline import WIDE_TABLE, architecture
from pfm_lightning.ingest.account import Account, advice, describe_domains
from pfm_lightning.ingest.suspects import name_extremes
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.recipes import recipe_for
from pfm_lightning.tasks.convergence import convergence_warnings, missing_errors
from pfm_lightning.tasks.fitted import Fitted

# Fits of so many values, which are fewer in a wide table, take over five minutes.
_MANY_VALUES, _MANY_IF_WIDE = 3_000_000, 200_000


def before_training(cohort: Cohort, settings: Settings) -> tuple[Account, list[str]]:
    """The account of the table as it will be modelled, and the warnings about it."""
    shape = architecture(cohort.schema, settings)
    schema = recipe_for(shape).schema(cohort)
    messages = advice(schema, cohort.without_isolated)
    full = settings.gaussian.start and shape.kernel != "independent"
    cells, features = int(cohort.panel.cell_counts.sum()), len(schema.features)
    if full and cells > (_MANY_IF_WIDE if features >= WIDE_TABLE else _MANY_VALUES):
        messages.append(
            "This fit will take long: over five minutes on one core, "
            f"for {cells:,} values of {features} features. Further cores, fewer "
            "features or fewer subjects make it quicker. With a run folder it can be stopped and "
            "resumed."
        )
    return replace(cohort.account, domains=describe_domains(schema)), messages


def after_training(fit: CohortFit) -> tuple[Fitted, list[str]]:
    """The final model, and the warnings about its extreme cells, its steps and its residuals."""
    errors = name_extremes(fit.outline.schema, fit.source.panel, fit.extremes)
    fitted, source = fit.export(fit.final), fit.source
    record = fitted.record
    if isinstance(fitted.model, SubjectModel):
        record["misfits"] = misfits(fitted, fit.cohort.panel, source.account.groupings)
        counted = fit.isolated[: len(source.panel.times)] & fit.counts_isolated
        extremes = np.union1d(fit.extremes, np.flatnonzero(counted))
        record["misfits"] += leaving_after_extremes(fitted, source.panel, extremes)
    missed = [misfit["text"] for misfit in record.get("misfits", [])]
    return fitted, errors + convergence_warnings(record) + missing_errors(record) + missed


def after_validation(checks: Checks) -> list[str]:
    """Record how the final model's draws compare with its subjects, and warn of a clear gap."""
    fitted = checks.fitted
    found = {} if fitted.record.get("independent_features") else checks.synthetic
    if "classifier" not in found:
        return []
    flags = found["flags"]
    fitted.record["synthetic"] = {"auc": found["classifier"]["auc"], "flags": flags}
    advice = (
        "The model has missed some of the data's shape. Look at them side by side, in the report "
        "or with plots.synthetic, before you rely on draws or densities."
    )
    return [" ".join(["Synthetic subjects differ from real ones.", *flags, advice])] * bool(flags)
