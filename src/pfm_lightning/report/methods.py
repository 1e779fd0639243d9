"""The fitted model in a paragraph that a methods section can quote."""

from pfm_lightning import __version__
from pfm_lightning.io.names import counted, listing
from pfm_lightning.tasks.fitted import Fitted

_MOST_NAMES = 30


def methods(fitted: Fitted) -> str:
    """For a model that gives means."""
    return " ".join(filter(None, [*_model(fitted), *_estimates(fitted)]))


def _model(fitted: Fitted) -> list[str]:
    schema, record = fitted.schema, fitted.record
    fixed = [*filter(None, [schema.label]), *(covariate.name for covariate in schema.covariates)]
    effects = [*fixed, *(f"time-varying {covariate.name}" for covariate in schema.varying)]
    curves = f", with an effect curve for {listing(effects, _MOST_NAMES)}" * bool(effects)
    terms, groups = listing(record.get("terms", []), _MOST_NAMES), record.get("variance_groups", 1)
    if record.get("terms_stated"):
        further = (
            f"The further terms {terms} were"
            if record["terms"]
            else "That it had no further terms was"
        )
        further += " stated in advance."
    else:
        further = (
            "Splines, interactions, unequal variances and effects of a subject's history were "
        )
        further += "sought by score tests under the Bayesian information criterion, which added "
        further += f"{terms if record.get('terms') else 'none'}."
    shape = {"mixture": "a Gaussian mixture", "separate": "a continuous normalising flow"}
    return [
        f"We modelled {listing(schema.written, _MOST_NAMES)} over {schema.time} in "
        f"{counted(record['subjects'], 'subject')} ({counted(record['visits'], 'visit')}) with "
        f"pfm_lightning {__version__}, as a Gaussian process with random curves, serial "
        "correlation and measurement noise, fitted by penalised maximum likelihood.",
        "It was on a latent scale, linked to each outcome by a monotone transformation"
        + ", or by thresholds as in a probit model" * any(each.graded for each in schema.domains)
        + ".",
        f"Its mean was a smooth curve of {schema.time}{curves}.",
        further * ("terms" in record),
        f"Subjects fell into {groups} latent groups that differ in variance." * (groups > 1),
        f"For draws and predictions, the subjects' leading scores followed {shape[record['flow']]}."
        if record.get("flow") in shape
        else "",
        f"The hazards of {schema.event} were modelled jointly, through current values."
        * bool(schema.kinds),
    ]


def _estimates(fitted: Fitted) -> list[str]:
    schema = fitted.schema
    unit = schema.clustering.column if schema.clustering else "subject"
    given = "the subject's other values" + " and how follow-up ended" * bool(schema.kinds)
    return [
        "Missing values were taken as missing at random, and replaced by their expectations "
        f"given {given}.",
        "Means and contrasts are marginal and in the outcomes' own units: the model's means were "
        "corrected by a regression of its residuals on the same terms around each visit, and "
        "standardised to the cohort's covariates.",
        f"Subjects were weighted by {schema.weighting.column}, taken as fixed."
        if schema.weighting
        else "",
        f"Standard errors are robust, clustered by {unit}, with Bell and McCaffrey's correction "
        "and Satterthwaite's degrees of freedom, and include the error of the model's parameters.",
    ]
