"""Panel Flow Matching for sparse, irregular, multivariate longitudinal data."""

from pfm_lightning.errors import InputError, PanelWarning

__version__ = "0.1.0"
__all__ = ["InputError", "PanelWarning"]
