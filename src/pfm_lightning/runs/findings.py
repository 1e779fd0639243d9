"""What a fit has to tell the user about the table, before training and after it."""

from dataclasses import replace

from pfm_lightning.config.settings import Settings
from pfm_lightning.ingest.account import Account, describe_domains
from pfm_lightning.ingest.advice import advice
from pfm_lightning.ingest.suspects import name_carried, name_errors, name_repeats
from pfm_lightning.training.cohort import Cohort
from pfm_lightning.training.cohort_fit import CohortFit, architecture
from pfm_lightning.training.duration import expected_seconds

_LONG_MINUTES = 5


def before_training(cohort: Cohort, settings: Settings) -> tuple[Account, list[str]]:
    """The account of the table as it will be modelled, and the warnings about it."""
    schema = cohort.modelled_schema(architecture(cohort.schema, settings).moves_subjects)
    messages = name_errors(schema, cohort.panel, cohort.wild, cohort.detects_errors)
    messages += name_repeats(cohort.panel, cohort.detects_errors)
    messages += name_carried(schema, cohort.panel, cohort.detects_errors)
    messages += advice(schema, cohort.panel.blanked(cohort.wild | cohort.slips))
    if settings.gaussian.start and (minutes := expected_seconds(cohort.panel) / 60) > _LONG_MINUTES:
        cells = int(cohort.panel.cell_counts.sum())
        messages.append(
            f"This fit will take long: roughly {float(f'{minutes:.1g}'):,.0f} minutes on one core, "
            f"for {cells:,} values of {len(schema.features)} features. Further cores, fewer "
            "features or fewer subjects make it quicker. With a run folder it can be stopped and "
            "resumed."
        )
    return replace(cohort.account, domains=describe_domains(schema)), messages


def after_training(fit: CohortFit) -> list[str]:
    """The warnings about cells that only the model could tell from the others."""
    return name_errors(fit.outline.schema, fit.source.panel, fit.error_cells, ignored=True)
