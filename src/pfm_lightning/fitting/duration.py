"""How long a fit of the Gaussian process will take, from counts of its work."""

import numpy as np

from pfm_lightning.data.panel import Panel
from pfm_lightning.fitting.ladder import cost_a_subject
from pfm_lightning.tasks.costs import record_costs

# Passes through the likelihood, and through whole records: of all subjects, and of only so many.
_LIKELIHOOD_PASSES, _RECORD_PASSES = (40, 400), (3, 45)
_FEW_SUBJECTS = 1000


def expected_seconds(panel: Panel) -> float:
    """On one core of an ordinary machine, to within a factor of about three."""
    subjects = np.array([len(panel), min(len(panel), _FEW_SUBJECTS)])
    likelihood = cost_a_subject(panel) / 1e6 * (subjects @ _LIKELIHOOD_PASSES)
    return float(likelihood + record_costs(panel).mean() * (subjects @ _RECORD_PASSES))
