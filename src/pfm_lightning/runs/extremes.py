"""The list of a fit's isolated extreme values, with the means that they move."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from pfm_lightning.data.groups import Group, subgroups_of
from pfm_lightning.errors import PanelWarning
from pfm_lightning.fit.cohort_fit import CohortFit
from pfm_lightning.inference.caveats import moves_otherwise, why_no_means
from pfm_lightning.inference.correcting import compare
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.inference.estimates import answers
from pfm_lightning.ingest.suspects import list_cells, name_isolated
from pfm_lightning.tasks.fitted import Fitted

_MOST_WITH_MEANS, _MOST_SAID = 50, 8


def list_isolated(fit: CohortFit, fitted: Fitted) -> tuple[list[dict[str, Any]], list[str]]:
    """Entries for the metrics, and a warning. `fitted` learns what its estimates would be."""
    schema, everyone = fitted.schema, fit.source.everyone
    if not (cells := list_cells(schema, everyone, fit.isolated)):
        return [], []
    said: dict[str, None] = {}
    if why_no_means(fitted) is None:
        subjects, counts = fit.training(fit.final), fit.counts_isolated
        with suppress(torch.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore", PanelWarning)
            panels = fit.analysed(subjects, counts), fit.analysed(subjects, not counts)
            compare(fitted, *panels, fit.source.marks)
            for place, entry in _means(fit, fitted):
                cells[place].setdefault("means", []).append(entry)
    for cell in cells:
        for entry in cell.get("means", []):
            whose = "".join(f" for {name} {level}" for name, level in entry["group"].items())
            said[
                f"'{cell['feature']}' at {schema.time} {cell['time']}{whose}, "
                f"{entry['with']:.4g} and {entry['without']:.4g}"
            ] = None
    fate = "Such values do not steer the model's spread. " + (
        "They count in every estimate: correct any that are mistakes."
        if fit.counts_isolated
        else "By data.detect_errors, they are left out of the estimates too."
    )
    means = f" The means with and without them: {'; '.join([*said][:_MOST_SAID])}." * bool(said)
    return cells, [f"{name_isolated(schema, cells)} {fate}{means}"]


def _means(fit: CohortFit, fitted: Fitted) -> Iterator[tuple[int, dict[str, Any]]]:
    """By a cell's place in the list, the mean at its time: overall and in its subject's groups."""
    schema, everyone = fitted.schema, fit.source.everyone
    visits, features = (axis[:_MOST_WITH_MEANS] for axis in np.nonzero(fit.isolated))
    owners = everyone.owners[visits]
    groups = [({each.name: each.level}, each.group) for each in subgroups_of(schema)]
    for name, group in [({}, Group({})), *groups]:
        inside = group.members(schema, everyone.covariates[owners], everyone.labels[owners])
        if not inside.any():
            continue
        times, rows = np.unique(everyone.times[visits[inside]], return_inverse=True)
        wanted = answers(fitted, Estimand([group], times))[0].wanted
        both = np.array([wanted.value, wanted.value + moves_otherwise(wanted)])
        both = both if fit.counts_isolated else both[::-1]
        for place, row in zip(np.flatnonzero(inside).tolist(), rows, strict=True):
            including, without = both[:, row, features[place]].tolist()
            yield place, {"group": name, "with": including, "without": without}
