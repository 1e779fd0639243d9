"""The shape of the subjects' scores, as far as it can be found without a network."""

import torch

from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.shape.mixture_search import MixtureSearch
from pfm_lightning.fit.shape.mixtures import mean_and_error
from pfm_lightning.model.shape.independence import independent_axes, matching
from pfm_lightning.model.shape.tabulated import Posterior

# The least gain in the log-likelihood of a subject that is worth a shape, or waiting for one.
LEAST_GAIN = 0.01
_CLEAR_ERRORS, _BENT_ERRORS, _FEWEST_FOR_A_MIXTURE = 2, 2.5, 30


def is_clear(gain: float, error: float) -> bool:
    """Whether held-out subjects gain more than chance explains."""
    return gain > max(_CLEAR_ERRORS * error, LEAST_GAIN)


@torch.no_grad()
def needs_flow(fit: CohortFit, group: ProcessGroup) -> bool:
    """Whether the final model's scores, turned towards independence, look other than Gaussian."""
    posterior = fit.score_cohort.principal_posterior(fit.final, group)
    rotation = fit.final.fitted.tensor(independent_axes(posterior.mean[:, 0].cpu().numpy()))
    return not fit.settings.flow.patience or _looks_bent(posterior.turned(rotation))


@torch.no_grad()
def may_have_mixture(fit: CohortFit, group: ProcessGroup) -> bool:
    """Single scores can look Gaussian where together they form a ring or branches."""
    if not _allows_mixture(fit):
        return False
    return MixtureSearch(fit.score_cohort, group, share=True).rough_gain() > LEAST_GAIN / 2


def _allows_mixture(fit: CohortFit) -> bool:
    return (
        fit.settings.flow.patience > 0 and len(fit.score_cohort.subjects) >= _FEWEST_FOR_A_MIXTURE
    )


@torch.no_grad()
def find_shape(fit: CohortFit, group: ProcessGroup) -> None:
    """Turn the scores towards independence, and keep a mixture of them if it gains clearly."""
    _turn_scores(fit, group)
    if not _allows_mixture(fit):
        return
    mixtures, gains = MixtureSearch(fit.score_cohort, group).best()
    gain, error = mean_and_error(gains)
    if mixtures and is_clear(gain, error):
        fit.findings |= {"flow_gain": gain, "flow_gain_error": error, "flow_steps": 0.0}
        for member, mixture in zip(fit.members, mixtures, strict=True):
            member.fitted.subject_model.mixture.keep(mixture)
            member.model.uses_flow = True


def _turn_scores(fit: CohortFit, group: ProcessGroup) -> None:
    """Each model's, without its held-out subjects."""
    reference = None
    for member in fit.members:
        means = fit.score_cohort.principal_posterior(member, group).mean[:, 0].cpu().numpy()
        rotation = independent_axes(means[~fit.score_cohort.held_out(member)])
        # Each score's flow is stopped by all folds together, so all must mean the same by it.
        reference = means @ rotation if reference is None else reference
        turned = member.fitted.tensor(rotation @ matching(means @ rotation, reference))
        member.fitted.subject_model.scores.rotation.copy_(turned)


def _looks_bent(posterior: Posterior) -> bool:
    """Score tests of each score's skewness and kurtosis, by Hermite polynomials."""
    known = (1 - posterior.covariance.diagonal(dim1=1, dim2=2).cpu()).clamp(min=1e-6)
    mean = posterior.mean[:, 0].cpu()
    skew = (mean**3 - 3 * mean * known).sum(0) / (6 * known**3).sum(0).sqrt()
    peak = (mean**4 - 6 * mean**2 * known + 3 * known**2).sum(0) / (24 * known**4).sum(0).sqrt()
    tests = torch.cat([skew, peak])
    # Half the square of a test is about what the likelihood would gain.
    gain = tests.square().sum() / 2 / len(mean)
    return bool(tests.abs().max() > _BENT_ERRORS and gain > LEAST_GAIN)
