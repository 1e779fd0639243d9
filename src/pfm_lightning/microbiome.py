"""From microbiome read counts to a table of a few components."""

from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.data.microbiome import Components, fit_components, read_study

__all__ = ["Components", "MicrobiomeOptions", "fit_components", "read_study"]
