"""From microbiome read counts to a table of a few components."""

from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.microbiome.components import Components, fit_components
from pfm_lightning.microbiome.study import read_study

__all__ = ["Components", "MicrobiomeOptions", "fit_components", "read_study"]
