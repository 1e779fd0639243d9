"""The figures and tables of the report, each with the subjects that it comes from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pfm_lightning.evaluation.calibration import FAULTLESS
from pfm_lightning.evaluation.resemblance import PAIRED_FEATURES
from pfm_lightning.evaluation.subsets import LONGEST_RECORD, thinned
from pfm_lightning.evaluation.synthetic import NO_GUARANTEE
from pfm_lightning.report import (
    distributions,
    estimate_sections,
    event_sections,
    scores,
    time_pairs,
)
from pfm_lightning.report.evidence import Evidence
from pfm_lightning.report.exhibits import HELD_OUT, MODEL, Cell, Exhibit, Table
from pfm_lightning.report.selection import first_features, largest_classes, typical_times
from pfm_lightning.report.style import time_text
from pfm_lightning.report.trajectories import plot_completion, plot_synthetic, plot_trajectories
from pfm_lightning.report.transport import plot_transport

_FEWEST_LISTED, _MOST_LISTED, _LISTED_PAIRS = 8, 30, 6
_FEW_FEATURES = 4
_SYNTHETIC_COLUMNS = {
    "mean": ("Mean", "{:zg}"),
    "spread": ("Standard deviation", "{:zg}"),
    "lower_tail": ("Lower tail", "{:.0%}"),
    "upper_tail": ("Upper tail", "{:.0%}"),
    "next_visit": ("Correlation, next visit", "{:z.2f}"),
    "last_visit": ("Correlation, first and last visit", "{:z.2f}"),
}


def _names(evidence: Evidence) -> list[str]:
    schema = evidence.fitted.schema
    return [schema.features[a] for a in first_features(schema, len(schema.features))]


def _data(evidence: Evidence) -> Iterator[Exhibit]:
    fitted, panel, source = evidence.fitted, evidence.cohort, evidence.cohort_name
    if panel is not None:
        figure = plot_trajectories(fitted, panel, first_features(fitted.schema))
        jittered = " Yes/no and ordinal values are jittered." * any(
            domain.graded for domain in fitted.schema.domains
        )
        yield Exhibit(
            "Observed trajectories", source, f"One line is one subject.{jittered}", figure
        )
        caption = (
            "Correlation can be learnt only between times at which the same subjects were seen. "
            "The diagonal counts subjects seen twice in one stretch."
        )
        figure = time_pairs.plot_visit_design(fitted.schema, panel)
        yield Exhibit("Visit design", source, caption, figure)


def _distribution(evidence: Evidence) -> Iterator[Exhibit]:
    fitted, panel = evidence.fitted, evidence.cohort
    features, times = first_features(fitted.schema), typical_times(fitted.schema, panel)
    mixed = " Covariates are drawn as in the training data." * bool(fitted.schema.covariates)
    mixed += " Time-varying covariates are held at their usual first value." * bool(
        fitted.schema.varying
    )
    caption = (
        "The model's median and bands for a new subject. If who leaves the study depends on "
        "their values, late visits need not fill the bands evenly."
    )
    mixed += " Curves run on as if no event had ended them." * bool(fitted.schema.kinds)
    figure = distributions.plot_fans(fitted, panel, features)
    source = evidence.cohort_name if panel else MODEL
    yield Exhibit("Quantiles over time", source, caption + mixed, figure)
    figure = distributions.plot_densities(fitted, times, features[:2])
    yield Exhibit(
        "Panel densities",
        MODEL,
        "The model's own; where values pile up, smoothed from its draws." + mixed,
        figure,
    )
    middle, (label,) = times[len(times) // 2], largest_classes(fitted, 1)
    caption = "A draw keeps its colour from one step of the model to the next."
    figure = plot_transport(fitted, middle, features[:2], label)
    yield Exhibit("From Gaussian noise to data", MODEL, caption, figure)
    caption = (
        "Between two visits of one subject. Measurement noise keeps it below 1 even for visits "
        "at the same time."
    )
    figure = time_pairs.plot_correlation(fitted, features[:_FEW_FEATURES])
    yield Exhibit("Latent correlation over time", MODEL, caption, figure)


def _bands(evidence: Evidence) -> Iterator[Exhibit]:
    if evidence.scores is not None and evidence.bands is not None:
        caption = (
            "Visits were hidden one at a time and predicted from the subject's others. Bands that "
            "are too narrow give a curve below the diagonal, and tall bars at both ends."
        )
        figure = scores.plot_calibration(evidence.scores.ranks)
        yield Exhibit("Calibration", HELD_OUT, caption, figure)
        caption = (
            "CRPS is the error of the whole prediction, in the feature's units; less is better."
        )
        yield Exhibit("Coverage", HELD_OUT, caption, _coverage(evidence.bands, _names(evidence)))
    if panel := evidence.held_out or evidence.training:
        typical = np.argsort(panel.counts, kind="stable")[[2 * len(panel) // 3]]
        subject = thinned(panel.select(typical), LONGEST_RECORD)
        features = first_features(evidence.fitted.schema)
        figure = plot_completion(evidence.judged, subject, features, evidence.seed)
        caption = "Where a further measurement of this subject would lie, given the visits shown."
        source = HELD_OUT if evidence.held_out else evidence.cohort_name
        yield Exhibit("One subject, completed", source, caption, figure)


def _coverage(bands: dict[str, Any], names: list[str]) -> Table:
    levels = [f"{level}% band" for level in bands["coverage"]]
    rows = [
        [
            Cell(name),
            Cell(f"{entry['cells']:,}"),
            *(Cell(f"{share:.0%}") for share in entry["coverage"].values()),
            Cell(f"{entry['crps']:.4g}"),
            Cell(entry["bands"], entry["bands"] not in FAULTLESS),
        ]
        for name in names
        if (entry := bands["features"].get(name))
    ]
    return Table(["Feature", "Hidden values", *levels, "CRPS", "Assessment"], rows)


def _classes(evidence: Evidence) -> Iterator[Exhibit]:
    if evidence.classified and scores.scored_classes(evidence.fitted, evidence.classified[1]):
        figure = scores.plot_roc(evidence.fitted, *evidence.classified)
        yield Exhibit("ROC curve", HELD_OUT, "A class against the rest, by Bayes' rule.", figure)


def _compared(entry: dict[str, Any] | None, form: str) -> Cell:
    if entry is None:
        return Cell("–")
    # Rounded first, so that 1,210 is not written with an exponent.
    real, synthetic = (form.format(float(f"{entry[side]:.4g}")) for side in ("real", "synthetic"))
    return Cell(f"{real} / {synthetic}", entry["differs"])


def _synthetic(evidence: Evidence) -> Iterator[Exhibit]:
    if panel := evidence.held_out or evidence.training:
        features = first_features(evidence.fitted.schema, _FEW_FEATURES)
        figure = plot_synthetic(evidence.judged, panel, features, evidence.seed)
        caption = "Each synthetic subject has a real one's visit times, class and covariates."
        source = HELD_OUT if evidence.held_out else evidence.cohort_name
        yield Exhibit("Real beside synthetic", source, f"{caption} {NO_GUARANTEE}", figure)
    result = evidence.synthetic or {}
    if "features" in result:
        columns = _SYNTHETIC_COLUMNS.items()
        rows = [
            [Cell(name), *(_compared(found.get(kind), form) for kind, (_, form) in columns)]
            for name, found in result["features"].items()
        ]
        caption = (
            "Each entry is real / synthetic. A tail is the share of values beyond the 5th or 95th "
            "percentile of both together. ▲ marks a difference beyond chance."
        )
        table = Table(["Feature", *(heading for _, (heading, _) in columns)], rows)
        yield Exhibit("Feature by feature", HELD_OUT, caption, table)
    if result.get("pairs"):
        pairs = sorted(result["pairs"], key=lambda pair: -abs(pair["real"] - pair["synthetic"]))
        rows = [[Cell(" with ".join(p["features"])), _compared(p, "{:z.2f}")] for p in pairs]
        caption = f"The pairs that differ most, among the first {PAIRED_FEATURES} features."
        table = Table(["Features", "Real / synthetic"], rows[:_LISTED_PAIRS])
        yield Exhibit("Correlation across features", HELD_OUT, caption, table)


def _unusual(evidence: Evidence) -> Iterator[Exhibit]:
    if evidence.screened is None:
        return
    schema, (panel, surprise) = evidence.fitted.schema, evidence.screened
    flagged, rows = surprise.unusual, []
    listed = np.clip(len(flagged), _FEWEST_LISTED, _MOST_LISTED)
    for subject in np.lexsort((-surprise.subjects, ~np.isin(np.arange(len(panel)), flagged)))[
        :listed
    ]:
        start, stop = panel.offsets[subject : subject + 2]
        distances = np.nan_to_num(np.abs(surprise.cells[start:stop]), nan=-1)
        visit, a = np.unravel_index(distances.argmax(), distances.shape)
        time = f"{schema.time} {time_text(schema, panel.times[start + visit])}"
        value = f"{schema.features[a]} = {panel.values[start + visit, a]:.6g} at {time}"
        score = Cell(f"{surprise.subjects[subject]:.1f}", subject in flagged)
        rows.append([Cell(str(panel.ids[subject])), Cell(str(stop - start)), score, Cell(value)])
    caption = (
        "The score measures all of a subject's visits, jumps between visits included, and is "
        "about standard Gaussian for subjects that follow the model. ▲ marks one that stands out."
    )
    source = HELD_OUT if evidence.screens_test_table else evidence.cohort_name
    table = Table([schema.subject, "Visits", "Score", "Most extreme value"], rows)
    yield Exhibit("The least typical subjects", source, caption, table)


SECTIONS = {
    "data": ("The data", _data),
    "distribution": ("The fitted distribution", _distribution),
    "means": ("Means, contrasts and components", estimate_sections.means),
    "bands": ("Bands", _bands),
    "events": ("Events", event_sections.events),
    "classes": ("Classes", _classes),
    "synthetic": ("Synthetic data", _synthetic),
    "unusual": ("Unusual subjects", _unusual),
}
