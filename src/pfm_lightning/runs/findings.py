"""What a fit has to tell the user about the table, before training and after it."""

from dataclasses import replace

from pfm_lightning.config.settings import Settings
from pfm_lightning.ingest.account import Account, describe_domains
from pfm_lightning.ingest.advice import advice
from pfm_lightning.ingest.suspects import name_errors, name_repeats
from pfm_lightning.training.cohort import Cohort
from pfm_lightning.training.cohort_fit import CohortFit, architecture


def before_training(cohort: Cohort, settings: Settings) -> tuple[Account, list[str]]:
    """The account of the table as it will be modelled, and the warnings about it."""
    schema = cohort.modelled_schema(architecture(cohort.schema, settings).moves_subjects)
    messages = name_errors(schema, cohort.panel, cohort.wild, cohort.detects_errors)
    messages += name_repeats(cohort.panel, cohort.detects_errors)
    messages += advice(schema, cohort.panel.blanked(cohort.wild | cohort.slips))
    return replace(cohort.account, domains=describe_domains(schema)), messages


def after_training(fit: CohortFit) -> list[str]:
    """The warnings about cells that only the model could tell from the others."""
    return name_errors(fit.outline.schema, fit.source.panel, fit.error_cells, ignored=True)
