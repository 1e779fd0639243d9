"""The report's section on events."""

import warnings
from collections.abc import Iterator

import numpy as np

from pfm_lightning.errors import PanelWarning
from pfm_lightning.evaluation.subsets import LONGEST_RECORD, thinned
from pfm_lightning.report.events import plot_incidence, plot_risk, plot_risk_calibration
from pfm_lightning.report.evidence import Evidence
from pfm_lightning.report.exhibits import HELD_OUT, MODEL, Cell, Exhibit, Table
from pfm_lightning.report.selection import first_features
from pfm_lightning.tasks.risk_tables import associations


def events(evidence: Evidence) -> Iterator[Exhibit]:
    fitted = evidence.fitted
    if not fitted.schema.kinds:
        return
    with warnings.catch_warnings():
        # The page's first lines and the table's own rows say the same.
        warnings.simplefilter("ignore", PanelWarning)
        ratios = associations(fitted, 0.95).to_numpy()
    rows = [
        [*map(Cell, (str(event), term, per, f"{ratio:.3g} ({lower:.3g} to {upper:.3g})"))]
        for event, term, per, ratio, lower, upper in ratios
    ]
    caption = (
        "For a feature, of its current value without measurement noise. Each is adjusted for the "
        "others, has a 95% interval, and is an association, not a causal effect. Where further "
        "rows show a ratio over time or along a curve, the plain one is an average."
    )
    yield Exhibit(
        "Hazard ratios", MODEL, caption, Table(["Event", "Term", "For", "Hazard ratio"], rows)
    )
    if (panel := evidence.cohort) is not None and panel.outcomes is not None:
        caption = "Synthetic subjects enter, are seen and are censored like the training subjects."
        figure = plot_incidence(fitted, panel, evidence.seed)
        yield Exhibit("Events, real beside synthetic", evidence.cohort_name, caption, figure)
    if entries := evidence.risks:
        keys = ("event", "landmark", "horizon", "at_risk", "events")
        rows = [
            [
                *(Cell(str(entry[key])) for key in keys),
                *(Cell(f"{entry[key]:.3f}") for key in ("auc", "brier")),
            ]
            for entry in entries
        ]
        header = ["Event", "Landmark", "Horizon", "At risk", "Events", "AUC", "Brier score"]
        caption = (
            "Risks from the visits up to the landmark. Both scores are weighted for censoring."
        )
        yield Exhibit("Accuracy of the risks", HELD_OUT, caption, Table(header, rows))
        caption = (
            "Subjects are grouped by their predicted risk. With few events, the points scatter."
        )
        yield Exhibit("Calibration of the risks", HELD_OUT, caption, plot_risk_calibration(entries))
    if panel := evidence.held_out or evidence.training:
        struck = np.zeros(len(panel)) if panel.outcomes is None else panel.outcomes[:, 2] > 0
        subject = thinned(panel.select(np.lexsort((panel.counts, struck))[-1:]), LONGEST_RECORD)
        figure = plot_risk(evidence.judged, subject, first_features(fitted.schema)[0])
        caption = (
            "Each curve uses the visits up to its start, and takes the subject as event-free then."
        )
        source = HELD_OUT if evidence.held_out else evidence.cohort_name
        yield Exhibit("One subject's risk as its visits come in", source, caption, figure)
