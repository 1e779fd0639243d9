"""The figures and tables of the report, each with the subjects that it comes from."""

from collections.abc import Iterator

import numpy as np

from pfm_lightning.checks.calibration import FAULTLESS
from pfm_lightning.checks.classification import auc_text
from pfm_lightning.checks.results import Checks
from pfm_lightning.checks.subsets import LONGEST_RECORD, at_most, subsample, thinned
from pfm_lightning.checks.summary import ENOUGH_SUBJECTS, FEW_SUBJECTS
from pfm_lightning.checks.synthetic import NO_GUARANTEE
from pfm_lightning.checks.z_scores import summaries
from pfm_lightning.data.groups import subgroups_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.inference.caveats import why_no_means
from pfm_lightning.inference.effects import ADJUSTED, effects, has_effects
from pfm_lightning.inference.estimates import NOT_CAUSAL
from pfm_lightning.report import (
    covariates,
    distributions,
    estimates,
    events,
    scores,
    time_pairs,
    trajectories,
)
from pfm_lightning.report.centiles import plot_centiles
from pfm_lightning.report.exhibits import Exhibit, cell
from pfm_lightning.report.methods import methods
from pfm_lightning.report.resemblance import comparisons
from pfm_lightning.report.selection import first_features, largest_classes, typical_times
from pfm_lightning.report.style import time_text
from pfm_lightning.tasks.associations import associations
from pfm_lightning.tasks.centiles import CENTILES, charted_groups

HELD_OUT, _TRAINING, _MODEL = "held-out subjects", "training subjects", "the model alone"
_FEWEST_LISTED, _MOST_LISTED = 8, 30
_FEW_FEATURES, _GROUPINGS, _SCORED = 4, 3, 400


def _subjects(checks: Checks, held_out: bool = False) -> tuple[Panel | None, str]:
    """The subjects to show, `held_out` ones or not if there is a choice, and what they are."""
    if checks.held_out and (held_out or not checks.training):
        return checks.held_out, HELD_OUT
    return checks.training, _TRAINING if checks.training else _MODEL


def _of_varying(schema: Schema) -> str:
    how = "go as they were observed" if schema.courses else "are held at their usual first value"
    return f" Time-varying covariates {how}." * bool(schema.varying)


def _with_quantiles(schema: Schema) -> list[int]:
    """Those of a yes/no feature are only 0 and 1. Its mean curves say more."""
    return [a for a in first_features(schema) if not schema.domains[a].binary]


def _assessment(verdict: str, subjects: int) -> str:
    unsure = verdict == "calibrated" and subjects < ENOUGH_SUBJECTS
    return cell(FEW_SUBJECTS if unsure else verdict, verdict not in FAULTLESS)


def _data(checks: Checks) -> Iterator[Exhibit]:
    fitted, (panel, source) = checks.fitted, _subjects(checks)
    if panel is None:
        return
    graded = any(domain.graded for domain in fitted.schema.domains)
    caption = "One line is one subject." + " Yes/no and ordinal values are jittered." * graded
    figure = trajectories.plot_trajectories(fitted, panel, first_features(fitted.schema))
    yield Exhibit("Observed trajectories", source, caption, figure)
    caption = (
        "Correlation can be learnt only between times at which the same subjects were seen. "
        "The diagonal counts subjects seen twice in one stretch."
    )
    figure = time_pairs.plot_visit_design(fitted.schema, panel)
    yield Exhibit("Visit design", source, caption, figure)


def _distribution(checks: Checks) -> Iterator[Exhibit]:
    fitted, schema, (panel, source) = checks.fitted, checks.fitted.schema, _subjects(checks)
    features, times = first_features(schema), typical_times(schema, panel)
    mixed = " Covariates are drawn as in the training data." * bool(schema.covariates)
    mixed += _of_varying(schema)
    mixed += " Curves run on as if no event had ended them." * bool(schema.kinds)
    caption = (
        "The model's median and bands for a new subject. If who leaves the study depends on "
        "their values, late visits need not fill the bands evenly."
    )
    if spread := _with_quantiles(schema):
        figure = distributions.plot_fans(fitted, panel, spread)
        yield Exhibit("Quantiles over time", source, caption + mixed, figure)
    caption = "The model's own; where it has point masses, smoothed from its draws."
    figure = distributions.plot_densities(fitted, times, features[:2])
    yield Exhibit("Panel densities", _MODEL, caption + mixed, figure)
    middle, (label,) = times[len(times) // 2], largest_classes(fitted, 1)
    caption = "A draw keeps its colour from one step of the model to the next."
    figure = distributions.plot_transport(fitted, middle, features[:2], label)
    yield Exhibit("From Gaussian noise to data", _MODEL, caption, figure)
    caption = (
        "Between two visits of one subject. Measurement noise keeps it below 1 even for visits "
        "at the same time."
    )
    figure = time_pairs.plot_correlation(fitted, features[:_FEW_FEATURES])
    yield Exhibit("Latent correlation over time", _MODEL, caption, figure)


def _centiles(checks: Checks) -> Iterator[Exhibit]:
    fitted, schema, (panel, source) = checks.fitted, checks.fitted.schema, _subjects(checks)
    features, static = _with_quantiles(schema)[:2], {each.name for each in subgroups_of(schema)}
    if not features:
        return
    by = next((name for name in estimates.groupings(fitted) if name in static), None)
    groups = charted_groups(fitted, None, None, by)[: estimates.MOST_GROUPS]
    shown = panel and subsample(panel, distributions.FAN_VISITS, 0)
    figure = plot_centiles(fitted, groups, np.array(CENTILES), features, shown)
    caption = "For a new subject. pfm centiles gives the numbers, and draws a subject on the chart."
    yield Exhibit("Centiles", source, caption, figure)
    if checks.held_out:
        some = at_most(checks.held_out, _SCORED, checks.seed)
        table = [["Feature", "Visits", "Values", "Mean", "SD", "Below", "Above", "Assessment"]]
        for name, text, count, mean, spread, *tails, judged in summaries(
            checks.judged, some, features, checks.seed
        ):
            figures = f"{count:,}", f"{mean:z.2f}", f"{spread:.2f}", *(f"{x:.1%}" for x in tails)
            table.append([name, text, *figures, _assessment(judged, len(some))])
        caption = (
            "They should have mean 0 and standard deviation 1, with 3% below the 3rd centile and "
            "above the 97th. Where subjects leave because of their values, late visits need not."
        )
        yield Exhibit("z-scores", HELD_OUT, caption, table)


def _means(checks: Checks) -> Iterator[Exhibit]:
    fitted, schema = checks.fitted, checks.fitted.schema
    features, names = first_features(schema, _FEW_FEATURES), [*estimates.groupings(fitted)]
    shown: list[str | None] = [] if why_no_means(fitted) else [*names[:_GROUPINGS]] or [None]
    caption = "The population's mean, as if nobody had left the study."
    caption += " The interval widens at times that few visits are near."
    caption += " Other covariates are as in the training data." * bool(schema.covariates)
    caption += _of_varying(schema)
    for place, by in enumerate(shown):
        title, text = (f"Mean curves by {by}", "As above.") if place else ("Mean curves", caption)
        yield Exhibit(title, _MODEL, text, estimates.plot_means(fitted, by, features))
    caption = (
        "Observed is the plain mean of the values seen, with a limit counted at its face value. "
        "The estimate also stands for those who were not seen, and is adjusted for other "
        "covariates. Without a schedule, each row is a window of time."
    )
    for place, by in enumerate(shown):
        if checks.training:
            table = estimates.observed_means(fitted, checks.training, by, features)
            title = "Observed and estimated means" + f" by {by}" * bool(by)
            yield Exhibit(title, _TRAINING, "As above." if place else caption, table)
    if any(shown):
        caption = "Differences in the mean, with 95% intervals that hold one at a time."
        table = estimates.contrasts(fitted, _subjects(checks)[0], names[:_GROUPINGS], features)
        yield Exhibit("Contrasts", _MODEL, f"{caption} {NOT_CAUSAL}", table)
    caption = (
        "The main ways in which subjects' curves differ, with each one's share of the variance "
        "on the model's scale. pfm scores gives every subject's scores."
    )
    figure = estimates.plot_components(fitted, features[:2])
    yield Exhibit("Principal components", _MODEL, caption, figure)


def _effects(checks: Checks) -> Iterator[Exhibit]:
    fitted, schema, (panel, source) = checks.fitted, checks.fitted.schema, _subjects(checks)
    if why_no_means(fitted):
        return
    features = first_features(schema)
    if has_effects(fitted):
        found, names = effects(fitted, None, 0.95), [schema.features[a] for a in features]
        caption = f"Differences in the mean, averaged over all visits. {ADJUSTED}"
        table = covariates.effects_table(found[found["feature"].isin(names)])
        yield Exhibit("Effects", _MODEL, caption, table)
        if len(table) <= covariates.MOST_ROWS * len(names):
            figure = covariates.plot_effects(fitted, found, names[:2], 0.95)
            caption = "The same effects, with numeric covariates in round steps."
            yield Exhibit("Forest plot", _MODEL, caption, figure)
    if panel and panel.counts.max() > 1:
        caption = (
            "Standard deviations, given time and the covariates, with their shares of the variance "
            "on the model's scale. Between subjects is what two visits of a subject have in common."
        )
        table = covariates.spread_table(fitted, panel, features)
        yield Exhibit("Spread between and within subjects", source, caption, table)
    yield Exhibit("For a methods section", _MODEL, methods(fitted), [])


def _bands(checks: Checks) -> Iterator[Exhibit]:
    schema, (found, figures) = checks.fitted.schema, checks.bands
    if found is not None:
        caption = (
            "Visits were hidden one at a time and predicted from the subject's others. Bands that "
            "are too narrow give a curve below the diagonal, and tall bars at both ends."
        )
        yield Exhibit("Calibration", HELD_OUT, caption, scores.plot_calibration(found.ranks))
        levels = (f"{level}% band" for level in figures["coverage"])
        table = [["Feature", "Hidden values", *levels, "CRPS", "Assessment"]]
        for name in schema.columns:
            if entry := figures["features"].get(name):
                covered = (f"{share:.0%}" for share in entry["coverage"].values())
                verdict = _assessment(entry["bands"], len(np.unique(found.subjects)))
                table.append(
                    [name, f"{entry['cells']:,}", *covered, f"{entry['crps']:.4g}", verdict]
                )
        caption = (
            "CRPS is the error of the whole prediction, in the feature's units; less is better. "
            "The assessment is of the 90% band, which is given by default."
        )
        yield Exhibit("Coverage", HELD_OUT, caption, table)
    panel, source = _subjects(checks, held_out=True)
    if panel and (features := _with_quantiles(schema)):
        typical = np.argsort(panel.counts, kind="stable")[[2 * len(panel) // 3]]
        subject = thinned(panel.select(typical), LONGEST_RECORD)
        figure = trajectories.plot_completion(checks.judged, subject, features, checks.seed)
        caption = "Where a further measurement of this subject would lie, given the visits shown."
        yield Exhibit("One subject, completed", source, caption, figure)


def _events(checks: Checks) -> Iterator[Exhibit]:
    if not (fitted := checks.fitted).schema.kinds:
        return
    table = [["Event", "Term", "For", "Hazard ratio"]] + [
        [str(event), term, per, f"{ratio:.3g} ({lower:.3g} to {upper:.3g})"]
        for event, term, per, ratio, lower, upper, _ in associations(fitted, 0.95).to_numpy()
    ]
    caption = (
        "For a feature, of its current value without measurement noise. Each is adjusted for the "
        "others, so a covariate's leaves out what it does through the features. Each has a 95% "
        "interval, and is an association, not a causal effect. Where further "
        "rows show a ratio over time or along a curve, the plain one is an average."
    )
    yield Exhibit("Hazard ratios", _MODEL, caption, table)
    panel, source = _subjects(checks)
    if panel and panel.outcomes is not None:
        caption = "Synthetic subjects enter, are seen and are censored like the training subjects."
        figure = events.plot_incidence(fitted, panel, checks.seed)
        yield Exhibit("Events, real beside synthetic", source, caption, figure)
    if entries := checks.risks:
        keys = ("event", "landmark", "horizon", "at_risk", "events")
        table = [
            ["Event", "Landmark", "Horizon", "At risk", "Events", "Model", "AUC", "Brier score"]
        ] + [
            [*(str(entry[key]) for key in keys), name, auc_text(found), f"{found['brier']:.3f}"]
            for entry in entries
            for name, found in (("this one", entry), ("plain Cox", entry.get("plain")))
            if found
        ]
        caption = (
            "Risks from the visits up to the landmark. Scores are weighted for censoring. The "
            "plain model takes the last values and the covariates of those at risk then."
        )
        yield Exhibit("Accuracy of the risks", HELD_OUT, caption, table)
        caption = "Subjects are grouped by their predicted risk. With few events, points scatter."
        figure = scores.plot_risk_calibration(entries)
        yield Exhibit("Calibration of the risks", HELD_OUT, caption, figure)
    panel, source = _subjects(checks, held_out=True)
    if panel:
        struck = np.zeros(len(panel)) if panel.outcomes is None else panel.outcomes[:, 2] > 0
        subject = thinned(panel.select(np.lexsort((panel.counts, struck))[-1:]), LONGEST_RECORD)
        figure = events.plot_risk(checks.judged, subject, first_features(fitted.schema)[0])
        caption = "Each curve uses the visits up to its start, when the subject is event-free."
        yield Exhibit("One subject's risk as its visits come in", source, caption, figure)


def _classes(checks: Checks) -> Iterator[Exhibit]:
    if checks.classified and scores.scored_classes(checks.fitted, checks.classified[1]):
        figure = scores.plot_roc(checks.fitted, *checks.classified, checks.plainly_classified)
        caption = (
            "A class against the rest. Any plain model is a logistic regression on each feature's "
            "mean, first and last value, the time of entry and the covariates."
        )
        yield Exhibit("ROC curve", HELD_OUT, caption, figure)


def _synthetic(checks: Checks) -> Iterator[Exhibit]:
    (panel, source), result = _subjects(checks, bool(checks.test)), checks.synthetic
    if panel:
        features = first_features(checks.fitted.schema, _FEW_FEATURES)
        figure = trajectories.plot_synthetic(checks.fitted, panel, features, checks.seed)
        caption = "Each synthetic subject has a real one's visit times, class and covariates."
        yield Exhibit("Real beside synthetic", source, f"{caption} {NO_GUARANTEE}", figure)
    yield from comparisons(result, source)


def _unusual(checks: Checks) -> Iterator[Exhibit]:
    if checks.screened is None:
        return
    schema, (panel, surprise) = checks.fitted.schema, checks.screened
    flagged = np.isin(np.arange(len(panel)), surprise.unusual)
    listed = np.clip(flagged.sum(), _FEWEST_LISTED, _MOST_LISTED)
    table = [[schema.subject, "Visits", "Score", "Most extreme value"]]
    for subject in np.lexsort((-surprise.subjects, ~flagged))[:listed]:
        start, stop = panel.offsets[subject : subject + 2]
        distances = np.nan_to_num(np.abs(surprise.cells[start:stop]), nan=-1)
        visit, a = np.unravel_index(distances.argmax(), distances.shape)
        time = f"{schema.time} {time_text(schema, panel.times[start + visit])}"
        value = f"{schema.features[a]} = {panel.values[start + visit, a]:.6g} at {time}"
        score = cell(f"{surprise.subjects[subject]:.1f}", flagged[subject])
        table.append([str(panel.ids[subject]), str(stop - start), score, value])
    caption = (
        "The score measures all of a subject's visits, jumps between visits included, and is "
        "about standard Gaussian for subjects that follow the model. ▲ marks one that stands out."
    )
    source = HELD_OUT if checks.test else _TRAINING
    yield Exhibit("The least typical subjects", source, caption, table)


SECTIONS = {
    "data": ("The data", _data),
    "distribution": ("The fitted distribution", _distribution),
    "centiles": ("Reference chart", _centiles),
    "means": ("Means, contrasts and components", _means),
    "effects": ("Effects and the fitted model", _effects),
    "bands": ("Bands", _bands),
    "events": ("Events", _events),
    "classes": ("Classes", _classes),
    "synthetic": ("Synthetic data", _synthetic),
    "unusual": ("Unusual subjects", _unusual),
}
