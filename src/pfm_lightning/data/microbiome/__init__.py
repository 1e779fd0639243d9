"""From microbiome read counts to a panel of a few components."""

from pfm_lightning.data.microbiome.components import Components
from pfm_lightning.data.microbiome.fitting import fit_components
from pfm_lightning.data.microbiome.study import Study, read_study

__all__ = ["Components", "Study", "fit_components", "read_study"]
