"""The figures that follow a model through its training. Each process computes its share."""

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.checks.metrics import Mean, Wasserstein
from pfm_lightning.checks.subsets import some_visits
from pfm_lightning.checks.verdict import QUICK, feature_spread
from pfm_lightning.data.panel import Panel
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.simulation import Simulation
from pfm_lightning.tasks.classification import bayes_probabilities
from pfm_lightning.tasks.density import log_density
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.synthesis import synthesise

# Sized to follow a curve cheaply. The benchmarks measure with more.
_ISE_DRAWS = 50
_ISE_SPAN = 0.9  # the integral runs over times 0.05 to 0.95
_CURVES, _CURVE_TIMES = 120, 8
_SUBJECTS, _VISITS = 20, 5


def _mean(group: ProcessGroup, fitted: Fitted, values: np.ndarray) -> float:
    """Over all processes' `values`."""
    metric = Mean(sync_on_compute=group.size > 1).to(fitted.model.device)
    metric.update(fitted.tensor(values))
    return float(metric.compute())


def _simulated(cohort: Cohort, times: Floats, values: Floats, labels: np.ndarray) -> Panel:
    """Subjects with `times` [n, J] and `values` [n, J, p] in the simulator's terms."""
    subjects, visits = times.shape
    order = [cohort.schema.columns.index(name) for name in cohort.schema.features]
    return Panel(
        ids=np.arange(subjects),
        offsets=np.arange(subjects + 1) * visits,
        times=cohort.schema.axis.to_model(times.ravel()),
        stamps=times.ravel(),
        values=values.reshape(subjects * visits, -1)[:, order],
        covariates=np.empty((subjects, 0)),
        labels=labels,
    )


def density_error(group: ProcessGroup, fitted: Fitted, cohort: Cohort) -> dict[str, float]:
    if cohort.simulation is None:
        points = some_visits(cohort.validation, QUICK.densities, 0)
        scores = log_density(fitted, points.select(group.share(len(points))))
        return {"val/log_density": _mean(group, fitted, scores)} if len(points) else {}
    errors = []
    for label in range(fitted.classes):
        times, values, truth = cohort.simulation.density_points(0, label, draws=_ISE_DRAWS)
        points = _simulated(cohort, times[:, None], values, np.full(len(times), label))
        share = group.share(len(points))
        errors.append(np.abs(log_density(fitted, points.select(share)) - truth[share]))
    return {"val/ise": _ISE_SPAN * _mean(group, fitted, np.concatenate(errors))}


def wasserstein(group: ProcessGroup, fitted: Fitted, cohort: Cohort) -> dict[str, float]:
    if cohort.simulation is not None:
        real = _true_curves(cohort, cohort.simulation, fitted.classes)
    else:
        real = cohort.validation.select(np.arange(min(len(cohort.validation), _SUBJECTS)))
        stride = -(-real.counts // _VISITS)[real.owners]
        real = real.keep_visits(np.arange(len(real.times)) % stride == 0)
    if not len(real):
        return {}
    share = group.share(len(real))
    if cohort.simulation is not None:
        drawn = synthesise(fitted, real.select(share), False, 0)[0]
        drawn = np.tile(drawn.reshape(len(share), _CURVE_TIMES, -1), (1, len(real), 1))
        squares = np.square(drawn - real.values).sum(-1)
    else:
        drawn = _at_all_times(fitted, real, share)
        gaps = (drawn - real.values) / feature_spread(cohort.validation.values)
        squares = np.nanmean(np.square(gaps), axis=-1) * gaps.shape[-1]
    cost = np.add.reduceat(squares, real.offsets[:-1], axis=1) / real.counts
    metric = Wasserstein(len(real), sync_on_compute=group.size > 1).to(fitted.model.device)
    metric.update(fitted.tensor(share), fitted.tensor(cost))
    return {"val/wasserstein": float(metric.compute())}


def _true_curves(cohort: Cohort, simulation: Simulation, classes: int) -> Panel:
    grid, each = np.linspace(0, 1, _CURVE_TIMES), -(-_CURVES // classes)
    curves = np.concatenate([simulation.curves(each, grid, k, k) for k in range(classes)])
    labels = np.arange(classes).repeat(each)
    return _simulated(cohort, np.tile(grid, (len(curves), 1)), curves, labels)


def _at_all_times(fitted: Fitted, real: Panel, share: np.ndarray) -> Floats:
    """[k, N, p] a synthetic counterpart of each subject in `share`, at all `real`'s times."""
    order = np.argsort(real.times, kind="stable")
    schedule = real.select(share).all_at(real.times[order])
    drawn = synthesise(fitted, schedule, True, 0)[0]
    return drawn.reshape(len(share), *real.values.shape)[:, np.argsort(order)]


def accuracy(group: ProcessGroup, fitted: Fitted, cohort: Cohort) -> dict[str, float]:
    if not (cohort.schema.classes and len(cohort.validation)):
        return {}
    panel = cohort.validation.select(group.share(len(cohort.validation)))
    hits = bayes_probabilities(fitted, panel, None).argmax(1) == panel.labels
    return {"val/accuracy": _mean(group, fitted, hits)}
