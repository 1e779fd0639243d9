"""Corrections that leave time-varying covariates as they were observed.

The corrected means of all visits, each at its own covariates, are regressed on the columns that
remain. With complete data that is the visit's regression without the others, so arms are compared
as they were randomised.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from torch import Tensor

from pfm_lightning.arrays import Floats
from pfm_lightning.inference.errors import Errors, near_knots
from pfm_lightning.inference.regression import Regression
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.tasks.expectations import expected_cells

_RIDGE, _VISITS_AT_ONCE = 1e-6, 20_000


@dataclass(frozen=True)
class Averaging:
    """For one `feature`, from the `full` regression to the `short` one, with D coefficients."""

    full: Regression
    short: Regression
    feature: int

    def _at_knots(self, columns: Tensor) -> sparse.csr_array:
        """[N, D]."""
        chosen, values = slice(self.feature, self.feature + 1), columns.cpu().numpy()
        hats = self.full.correction.hats(self.full.context.times, chosen)[:, 0].cpu().numpy()
        return sparse.hstack([sparse.csr_array(hat[:, None] * values) for hat in hats.T], "csr")

    @cached_property
    def _designs(self) -> tuple[sparse.csr_array, ...]:
        parts = self.full.columns, self.short.columns, self.short.instruments(self.feature)
        return tuple(map(self._at_knots, parts))

    @cached_property
    def _inverse(self) -> Floats:
        gram = (self._designs[2].T @ self._designs[1]).toarray()
        return np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))

    @cached_property
    def follows(self) -> Tensor:
        """[D, D] how the short coefficients follow the full ones."""
        across = (self._designs[2].T @ self._designs[0]).toarray()
        return self.full.completed.fitted.tensor(self._inverse @ across)

    def solve(self, held: Floats, slopes: Floats, errors: Errors) -> Errors:
        """Set the feature's part of the short correction, in whose context the model has the means
        `held` [N] with these `slopes` [N]. `errors` are the full one's."""
        a, (full, short, instruments), completed = self.feature, self._designs, self.full.completed
        source, target, tensor = (
            self.full.correction,
            self.short.correction,
            completed.fitted.tensor,
        )
        values = completed.expected.mean[:, a] - held
        values += full @ source.coefficients[a].flatten().cpu().numpy()
        coefficients = self._inverse @ (instruments.T @ values)
        target.coefficients[a] = tensor(coefficients).view_as(target.coefficients[a])
        target.censored[a] = (self.follows @ source.censored[a].flatten()).view_as(
            source.censored[a]
        )
        response = self.follows @ source.response[a].flatten(0, 1)
        moves = self._shocked(self.full, completed.expected.slope[:, a])
        response[:, : moves.shape[1]] += moves - self._shocked(self.short, slopes)
        target.response[a] = response.view_as(source.response[a])
        places = self.full.units, np.arange(len(values))
        scores = sparse.csr_array((values - short @ coefficients, places)) @ instruments
        influences = tensor(scores @ self._inverse.T).unflatten(1, source.coefficients.shape[1:])
        for k, _, knot in near_knots(self.short, a):
            influences[:, k] = knot.unshrunk(influences[:, k])
        influences = influences.flatten(1) + errors.influences @ self.follows.T
        return Errors(influences, self.follows @ errors.further @ self.follows.T)

    def _shocked(self, regression: Regression, slopes: Floats) -> Tensor:
        """[D, R] the coefficients of what each shock adds to the model's means in its context."""
        fitted, total = self.full.completed.fitted, np.zeros(1)
        error = fitted.subject_model.parameter_error
        for start in range(0, len(slopes), _VISITS_AT_ONCE):
            rows = slice(start, start + _VISITS_AT_ONCE)
            design = error.orders.design(fitted.model.process, regression.context.take(rows))
            total = total + self._designs[2][rows].T @ (slopes[rows, None] * design.cpu().numpy())
        return fitted.tensor(self._inverse @ total) @ error.mean_root[:, self.feature]


def averagings(full: Regression, correction: Correction) -> list[Averaging]:
    """One for each feature, to a `correction` that has the columns of the `full` one."""
    short = replace(full, correction=correction, whole=full.correction.equations)
    return [Averaging(full, short, feature) for feature in range(len(correction.knots))]


def average(each: list[Averaging], errors: list[Errors]) -> list[Errors]:
    """Solve them all."""
    held = expected_cells(each[0].full.completed.fitted, each[0].short.context)
    return [one.solve(held.mean[:, a], held.slope[:, a], errors[a]) for a, one in enumerate(each)]
