"""What a model misses of its training subjects, by class, by covariate and over time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.checks.incidence import censoring_weights
from pfm_lightning.checks.patterns import grouping_column, rhythms
from pfm_lightning.checks.risk import usual_windows, window_risks
from pfm_lightning.checks.subsets import FEWEST_SUBJECTS, Stratum, some_subjects, strata
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schedule import MOST_VISITS, visit_windows
from pfm_lightning.io.names import counted
from pfm_lightning.tasks.expectations import expected_cells
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import CellScores, cell_scores, score_tests, typical_size
from pfm_lightning.tasks.synthesis import synthesise

_MOST_SUBJECTS, _MOST_SAID, _PAIRED_STRATA, _MOST_VISITS, _DRAWS = 1000, 4, 24, 8, 2000
# A misfit must be both beyond chance, and large enough to matter: in standard deviations for a
# mean or a level, on the log scale for a spread, and as a probability for a risk.
_FALSE_ALARMS = 0.005
_LEAST_MEAN, _LEAST_LEVEL, _LEAST_SPREAD, _LEAST_RISK = 0.2, 0.12, 0.1, 0.03
_NEAR_THE_END = 0.8


@torch.no_grad()
def misfits(fitted: Fitted, cohort: Panel, groupings: Mapping[str, Ints]) -> list[dict[str, Any]]:
    """What the model misses of its training `cohort`, each with whether it biases `mean` too.

    `groupings` has the subjects' groups by columns that were not used.
    """
    subjects = some_subjects(cohort, _MOST_SUBJECTS, 0)
    panel, unused = cohort.select(subjects), {name: g[subjects] for name, g in groupings.items()}
    scores, groups = cell_scores(fitted, panel), strata(fitted.schema, panel)
    biasing = rhythms(fitted, scores) + grouping_column(fitted, scores, unused)
    others = [
        *_missed_risks(fitted, panel, groups),
        *_missed_means(fitted, replace(panel, clusters=None), groups),
        *_missed_residuals(fitted, scores, groups),
    ]
    return [
        {"text": text, "biases_means": texts is biasing}
        for texts in (biasing, others)
        for text in texts[:_MOST_SAID]
    ]


def _limit(tests: int) -> float:
    """The z that chance seldom passes in so many `tests`."""
    return float(-ndtri(_FALSE_ALARMS / 2 / max(tests, 1)))


def _missed_means(fitted: Fitted, panel: Panel, groups: list[Stratum]) -> Iterator[str]:
    """The model's own means beside the corrected ones, in each group around each visit.

    The correction says at no cost where they differ most. But it starts from the Gaussian process,
    and a flow may have mended that, so draws decide.
    """
    schema, model = fitted.schema, fitted.subject_model
    if not (correction := model.correction).known:
        return
    context, owners = fitted.context_of(panel), panel.owners
    times, windows = visit_windows(panel, MOST_VISITS)
    hats = correction.hats(context.times).cpu().numpy()
    columns = correction.columns(model.process, context).cpu().numpy()
    places = ["", *(f" where {group.text}" for group in groups)]
    members = np.array([windows >= 0, *(group.visits for group in groups)])
    for a, name in enumerate(schema.features):
        seen = ~np.isnan(panel.values[:, a])
        cells = [np.flatnonzero(seen & (windows == k)) for k in range(len(times))]
        gaps, errors = np.zeros((2, len(times), len(members)))
        for k, visits in enumerate(cells):
            firsts = visits[np.diff(owners[visits], prepend=-1) > 0]
            weights = members[:, visits] / members[:, visits].sum(1, keepdims=True).clip(1)
            weights[members[:, firsts].sum(1) < FEWEST_SUBJECTS] = 0
            design = (weights[:, None] * hats[visits, a].T @ columns[visits]).reshape(
                len(places), -1
            )
            gaps[k] = design @ correction.coefficients[a].flatten().cpu().numpy()
            errors[k] = np.linalg.norm(design @ correction.root[a].cpu().numpy(), axis=1)
        z, limit = np.abs(gaps) / (errors + 1e-300), _limit(gaps.size * len(schema.features))
        k, group = divmod(int(z.argmax()), len(members))
        if z[k, group] <= limit:
            continue
        chosen = panel.single_visits().select(np.resize(cells[k][members[group, cells[k]]], _DRAWS))
        corrected = expected_cells(fitted, fitted.context_of(chosen)).mean[:, a].mean()
        corrected += gaps[k, group]
        drawn = synthesise(fitted, replace(chosen, ids=np.arange(_DRAWS)), True, 0)[0][:, a]
        error = np.sqrt(errors[k, group] ** 2 + drawn.var() / _DRAWS)
        if abs(drawn.mean() - corrected) > max(limit * error, _LEAST_MEAN * drawn.std()):
            yield (
                f"The model misses the mean of '{name}' around {schema.time} "
                f"{schema.axis.text(times[k])}{places[group]}: its draws average "
                f"{drawn.mean():.4g}, and the data give {corrected:.4g}. Draws and bands are off "
                "by that, but not `mean` or `contrast`."
                + " Try fitting the groups apart."
                * bool(group)
            )


def _missed_residuals(fitted: Fitted, scores: CellScores, groups: list[Stratum]) -> list[str]:
    """What the correction has no column for: the level and the spread in each group, around each
    visit, and where two of those meet. The strongest come first."""
    schema, panel = fitted.schema, scores.panel
    times, windows = visit_windows(panel, _MOST_VISITS)
    visits = [
        Stratum(schema.time, f"{schema.time} is about {schema.axis.text(t)}", windows == k, False)
        for k, t in enumerate(times)
    ]
    pairs = combinations([*groups[:_PAIRED_STRATA], *visits], 2)
    # Events select who is seen, so the visits alone need not fit.
    tests: list[tuple[Stratum, ...]] = [(each,) for each in groups + visits * (not schema.kinds)]
    if not (tests := tests + [pair for pair in pairs if pair[0].name != pair[1].name]):
        return []
    columns = [np.prod([s.visits - s.visits.mean() for s in test], axis=0) for test in tests]
    design = fitted.tensor(np.transpose(columns))
    owners, units = fitted.tensor(panel.owners), fitted.tensor(panel.units)
    usual = scores.spread.sum(0) / (scores.spread > 0).sum(0).clamp(min=1)
    limit, found = _limit(2 * len(tests) * len(schema.features)), []
    for what, cells, unit, least, form in (
        ("level", scores.by_target["mean"], usual, _LEAST_LEVEL, "{:.1f} standard deviations"),
        ("spread", scores.by_target["log_spread"], 1, _LEAST_SPREAD, "{:.0%}"),
    ):
        z = score_tests(design, cells, owners, units).abs()
        # What one step of Fisher scoring would change.
        sizes = z**2 / (design.T @ cells).abs() * typical_size(design)[:, None] / unit
        for place, a in ((z > limit) & (sizes > least)).nonzero().tolist():
            where = " and ".join(f"'{stratum.name}'" for stratum in tests[place])
            sentence = (
                f"The model misses how the {what} of '{schema.features[a]}' differs by {where}, by "
                f"roughly {form.format(min(sizes[place, a], 1))} where "
                f"{' and '.join(stratum.text for stratum in tests[place])}. Its draws and bands "
                "are off by that."
            )
            found.append((float(z[place, a]), a, sentence))
    # One fault shows in many tests, and a wrong level as a wrong spread too.
    strongest = {a: (z, sentence) for z, a, sentence in sorted(found)}
    return [sentence for _, sentence in sorted(strongest.values(), reverse=True)]


def _missed_risks(fitted: Fitted, panel: Panel, groups: list[Stratum]) -> Iterator[str]:
    """The risks of the later events beside what happened, in each group of a static covariate."""
    schema, static = fitted.schema, {covariate.name for covariate in fitted.schema.covariates}
    groups = [group for group in groups if group.name in static]
    if panel.outcomes is None or not groups:
        return
    for landmark, horizon in usual_windows(fitted, panel.outcomes)[-1:]:
        risks, worst = window_risks(fitted, panel, [(landmark, horizon)])[:, 0], (0.0, "")
        for group in groups:
            inside = (np.bincount(panel.owners, group.visits, len(panel)) > 0) & (risks[:, 0] >= 0)
            outcomes: Floats = panel.outcomes[inside]
            weights = censoring_weights(outcomes, horizon)
            if np.count_nonzero(weights) < FEWEST_SUBJECTS:
                continue
            for code, (kind, risk) in enumerate(zip(schema.kinds, risks[inside].T, strict=True), 1):
                struck = (outcomes[:, 2] == code) & (outcomes[:, 1] <= horizon)
                observed, predicted = (np.average(x, weights=weights) for x in (struck, risk))
                variance = weights**2 @ np.maximum(risk * (1 - risk), (struck - risk) ** 2)
                z = abs(observed - predicted) * weights.sum() / np.sqrt(variance + 1)
                sentence = (
                    f"The model misses what '{group.name}' does to the risk of event {kind}. Where "
                    f"{group.text}, it gives {predicted:.0%} from {schema.axis.text(landmark)} to "
                    f"{schema.axis.text(horizon)}, and {observed:.0%} had it. Its risks and "
                    "synthetic events are off by that."
                )
                worst = max(worst, (z * (abs(observed - predicted) > _LEAST_RISK), sentence))
        if worst[0] > _limit(len(groups) * len(schema.kinds)):
            yield worst[1]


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
