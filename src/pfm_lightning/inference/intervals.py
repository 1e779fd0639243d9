"""Standard errors and intervals of means, and of their differences."""

from dataclasses import dataclass

import numpy as np

from pfm_lightning.arrays import Floats
from pfm_lightning.data.domains import Domain
from pfm_lightning.inference.means import Means, Population
from pfm_lightning.inference.populations import columns_of, regression_on_columns
from pfm_lightning.legacy import means as format2
from pfm_lightning.tasks.fitted import Fitted

# Where more than this share of the values lie beyond a limit, nothing says how far. The interval is
# then opened on that side, by up to so many standard deviations of the feature.
MOSTLY_CENSORED, _BEYOND_A_LIMIT = 0.5, 3.0


@dataclass(frozen=True)
class Estimates:
    """[T, p] each."""

    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats


def summarise(
    fitted: Fitted,
    found: Means,
    population: Population,
    sampled: bool,
    level: float,
    differences: int,
) -> Estimates:
    """Over a `population` that may be `sampled`, of means or of so many `differences` in turn."""
    from scipy.special import stdtrit

    model, centre = fitted.subject_model, population.weights @ found.each
    variance = np.square(found.shared).sum(-1) + np.square(found.apart).sum(-1)
    if sampled:
        variance += _of_sampling(fitted, found.each - centre[:, None], population)
    freedom: Floats | int = model.parameter_error.freedom(model.process)
    if model.correction.known:
        root, each = (
            own.cpu().numpy() for own in (model.correction.root, model.correction.freedom)
        )
        variance += np.square(np.einsum("tad,ade->tae", found.design, root)).sum(-1)
        # The coefficients rest on the same subjects, so their degrees of freedom do not add up.
        shares = found.design**2 * np.square(root).sum(-1) + 1e-300
        freedom = shares.sum(-1) / (shares / each.reshape(len(each), -1)).sum(-1)
    errors = np.sqrt(variance)
    half = stdtrit(freedom, (1 + level) / 2) * errors
    domains = fitted.schema.domains
    if model.parameter_error.through_flow:
        ends = np.stack(list(map(format2.interval, domains, centre.T, half.T)), axis=-1)
        return Estimates(centre, errors, *((centre - half, centre + half) if differences else ends))
    lower, upper = np.array([_bounds(domain) for domain in domains]).T
    if differences:
        lower, upper = differences * (lower - upper), differences * (upper - lower)
        inside = np.clip([centre, centre - half, centre + half], lower, upper)
    else:
        inside = _leaning(centre.clip(lower, upper), half, lower, upper)
    if model.correction.known:
        mostly = (found.censored - MOSTLY_CENSORED).clip(0) / (1 - MOSTLY_CENSORED)
        opened = (
            np.moveaxis(mostly**2 * [-1, 1], -1, 0)
            * _BEYOND_A_LIMIT
            * model.correction.spread.cpu().numpy()
        )
        inside[1:] = np.clip(inside[1:] + opened, lower, upper)
    return Estimates(inside[0], errors, *inside[1:])


def _of_sampling(fitted: Fitted, deviations: Floats, population: Population) -> Floats:
    """[T, p] the variance that comes from having these covariates, and not another sample's."""
    model = fitted.subject_model
    if not model.correction.known:
        return population.weights @ deviations**2 / model.parameter_error.subjects
    coefficients = regression_on_columns(fitted, population) @ deviations
    rest = deviations - columns_of(fitted, population) @ coefficients
    linear = np.square(model.correction.centre_root.cpu().numpy() @ coefficients).sum(1)
    return linear + np.abs(population.weights) @ rest**2 / float(model.correction.subjects)


def _bounds(domain: Domain) -> tuple[float, float]:
    if domain.levels:
        return domain.levels[0], domain.levels[-1]
    return (
        -np.inf if domain.lower is None else domain.lower,
        np.inf if domain.upper is None else domain.upper,
    )


def _leaning(centre: Floats, half: Floats, lower: Floats, upper: Floats) -> Floats:
    """[3, T, p] the estimate, and an interval that leans away from a near bound.

    So does a score interval, whose variance follows the distance from that bound.
    """
    below, above = (
        half / np.maximum(gap, half + 1e-300) for gap in (centre - lower, upper - centre)
    )
    lean = (below - above) / 2
    ends = (centre + half * (lean + side * np.hypot(1, lean)) for side in (-1, 1))
    return np.clip([centre, *ends], lower, upper)
