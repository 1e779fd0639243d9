"""The fit's check of its residuals: by covariate, by visit and over time, for level and spread."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from pfm_lightning.arrays import Ints
from pfm_lightning.data.panel import Panel
from pfm_lightning.evaluation.hazard_misfit import hazard_misfits
from pfm_lightning.evaluation.patterns import grouping_column, rhythms
from pfm_lightning.inference.knots import MOST_KNOTS, visit_windows
from pfm_lightning.io.names import counted
from pfm_lightning.model.terms.interactions import Interactions
from pfm_lightning.model.terms.interface import Target
from pfm_lightning.model.terms.splines import Splines
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import (
    CellScores,
    beyond,
    cell_scores,
    score_tests,
    tested_subjects,
    typical_size,
)

# A misfit must be both beyond chance, and large enough to matter: in standard deviations for a
# level, and on the log scale for a spread.
_FALSE_ALARMS = 0.01
_LEAST: dict[Target, float] = {"mean": 0.12, "log_spread": 0.1}
_NEAR_THE_END = 0.8
_MOST_SAID, _WIDEST_BY_VISIT, _MOST_PRODUCTS = 4, 4, 2000


class _Test(NamedTuple):
    """`design` [N, C] is what the residuals may follow. It concerns the covariates `names`."""

    target: Target
    where: str
    names: tuple[str, ...]
    design: Tensor
    one_visit: bool = False


def _tests(fitted: Fitted, scores: CellScores) -> Iterator[_Test]:
    schema, inputs, sources = fitted.schema, scores.context.inputs, fitted.sources
    courses = fitted.subject_model.basis(scores.context.times)[:, :2]
    times, windows = visit_windows(scores.panel, MOST_KNOTS)
    at_visits = one_hot(fitted.tensor(windows + 1), len(times) + 1)[:, 1:].to(courses)
    visits = [f"{schema.time} {schema.axis.text(time)}" for time in times]

    def over_time(columns: Tensor) -> Tensor:
        return (beyond(columns, courses[:, :1])[:, :, None] * courses[:, None]).flatten(1)

    for source in sources:
        columns, names = inputs[:, source.columns], (source.name,)
        for target in _LEAST:
            yield _Test(target, f"by '{source.name}'", names, over_time(columns))
            for visit, inside in zip(visits, at_visits.T[..., None], strict=True):
                if len(source.columns) <= _WIDEST_BY_VISIT:
                    design = beyond(inside * columns, inside)
                    yield _Test(target, f"by '{source.name}' around {visit}", names, design, True)
    for (source,), recipes in Splines.candidates(sources, inputs):
        design = over_time(Splines.columns_of(recipes, inputs))
        for target in _LEAST:
            yield _Test(target, f"along a curve in '{source.name}'", (source.name,), design)
    for (first, second), recipes in islice(
        Interactions.candidates(sources, inputs), _MOST_PRODUCTS
    ):
        columns = beyond(
            Interactions.columns_of(recipes, inputs), inputs[:, first.columns + second.columns]
        )
        where = f"by '{first.name}' and '{second.name}' together"
        yield _Test("mean", where, (first.name, second.name), over_time(columns))
    # Events select who is seen, so the visits alone need not fit over time.
    for visit, inside in (
        zip(visits, at_visits.T[..., None], strict=True) if not schema.kinds else ()
    ):
        yield _Test("mean", f"around {visit}", (), inside, True)
        yield _Test("log_spread", f"around {visit}", (), inside - inside.mean(), True)


class _Finding(NamedTuple):
    z: float
    concerns: tuple[int, tuple[str, ...]]
    sentence: str


def _findings(fitted: Fitted, scores: CellScores) -> list[_Finding]:
    """The strongest first."""
    from scipy.special import ndtri

    owners, units = fitted.tensor(scores.panel.owners), fitted.tensor(scores.panel.units)
    usual = scores.spread.sum(0) / (scores.spread > 0).sum(0).clamp(min=1)
    found, count = [], 0
    for test in _tests(fitted, scores):
        own = scores.by_target[test.target]
        z = score_tests(test.design, own, owners, units).abs()
        # What one step of Fisher scoring would change.
        steps = z**2 / (test.design.T @ own).abs().clamp(min=1e-150)
        sizes = steps * typical_size(test.design)[:, None]
        sizes = sizes / usual if test.target == "mean" else sizes
        z, count = z * (sizes > _LEAST[test.target] * (1 + test.one_visit)), count + z.numel()
        strongest, columns = z.max(0)
        for a in strongest.nonzero()[:, 0].tolist():
            sentence = _sentence(fitted.schema.features[a], test, float(sizes[columns[a], a]))
            found.append(_Finding(float(strongest[a]), (a, test.names[:1]), sentence))
    limit = -ndtri(_FALSE_ALARMS / 2 / max(count, 1))
    return sorted((own for own in found if own.z > limit), key=lambda own: -own.z)


def _sentence(name: str, test: _Test, step: float) -> str:
    what, size = "level", f"{min(step, 3):.1f} standard deviations"
    if test.target != "mean":
        what, size = "spread", f"{min(step, 1):.0%}"
    return (
        f"The model misses how the {what} of '{name}' differs {test.where}, by roughly {size}. Its "
        "draws and bands are off by that."
    )


@torch.no_grad()
def misfits(fitted: Fitted, panel: Panel, groupings: Mapping[str, Ints]) -> list[dict[str, Any]]:
    """What the model misses of its training `panel`, each with whether it biases `mean` too.

    `groupings` has the subjects' groups by columns that were not used.
    """
    subjects = tested_subjects(panel)
    scores = cell_scores(fitted, panel.select(subjects))
    said: dict[object, str] = {}
    for finding in _findings(fitted, scores):
        # One fault shows in many tests, and a wrong level as a wrong spread too.
        said.setdefault(finding.concerns, finding.sentence)
    biasing = rhythms(fitted, scores)
    biasing += grouping_column(
        fitted, scores, {name: own[subjects] for name, own in groupings.items()}
    )
    others = [*hazard_misfits(fitted, scores.panel), *said.values()]
    return [
        {"text": text, "biases_means": texts is biasing}
        for texts in (biasing, others)
        for text in texts[:_MOST_SAID]
    ]


def leaving_after_extremes(fitted: Fitted, panel: Panel, extremes: Ints) -> list[dict[str, Any]]:
    """A `misfits` entry for each feature whose flat `extremes` end records before their time.

    The model takes part of such a value to last, and nothing shows whether it does.
    """
    visits, features = np.divmod(extremes, panel.values.shape[1])
    last = np.isin(visits, panel.offsets[1:] - 1) & (panel.times[visits] < _NEAR_THE_END)
    return [
        {
            "text": f"An extreme value of '{fitted.schema.features[a]}' is the last before leaving "
            f"for {counted(count, 'subject')}. The model carries much of it forward, so if it was "
            "brief, later means and contrasts can be far off. Compare them with the observed ones.",
            "biases_means": True,
        }
        for a, count in zip(*np.unique(features[last], return_counts=True), strict=True)
    ]
