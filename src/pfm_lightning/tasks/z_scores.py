"""Where each value lies in the model's distribution, as a standard normal score."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri_exp
from torch import Tensor

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.invariants import repeated_baselines, uninformative
from pfm_lightning.data.panel import Panel, offsets_from
from pfm_lightning.ingest.reading import read_points
from pfm_lightning.model.laws.marginals import Marginals, given_records
from pfm_lightning.model.laws.subject import SubjectLaw
from pfm_lightning.model.observation.thresholded import unbounded_ends, warp_ends
from pfm_lightning.tasks.classification import class_probabilities
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.posterior import Posterior, at_visits
from pfm_lightning.tasks.randomness import EvenRandomness, SubjectRandomness
from pfm_lightning.tasks.tables import subject_ranges, with_scores

# Each visit has a record of its own, so whole ones would cost the square of their length.
_EARLIER_VISITS, _DRAWS = 60, 512


def z_table(fitted: Fitted, table: Any, conditional: bool) -> pd.DataFrame:
    """The table's index, and a column for each feature."""
    schema, (points, index) = fitted.schema, read_points(table, fitted.schema, conditional)
    found = pd.DataFrame(z_scores(fitted, points, conditional), index, [*schema.features])
    return found.reindex(columns=schema.ordered)


def beside_rows(fitted: Fitted, table: Any, conditional: bool) -> pd.DataFrame:
    """The table's visits, with a further column for each feature."""
    schema, points = fitted.schema, read_points(table, fitted.schema, conditional)[0]
    found = dict(zip(schema.features, z_scores(fitted, points, conditional).T, strict=True))
    return with_scores(fitted, points, {f"z_{n}": found[n] for n in schema.ordered if n in found})


def z_scores(
    fitted: Fitted, points: Panel, conditional: bool, share: Floats | float = 0.5
) -> Floats:
    """[N, p] for `points` of one visit each. Those with one id are a subject's.

    A whole number or a limit stands for an interval, of whose probability this `share` counts as
    below it. A value that the design fixes has no score.
    """
    owners = pd.factorize(points.ids)[0] if conditional else np.arange(len(points))
    order = np.lexsort((points.times, owners))
    usable = order[points.measured[order]]
    times, owners = points.times[usable], owners[usable]
    new = (np.diff(owners, prepend=-1) != 0) | (np.diff(times, prepend=0) != 0)
    ends = np.maximum.accumulate(np.arange(len(usable)) * new)
    counts = np.minimum(ends - np.searchsorted(owners, owners), _EARLIER_VISITS) + 1
    tails = np.full((2, 2, *points.values.shape), np.nan)
    for chosen in subject_ranges(counts, points.values.shape[1]) if len(usable) else ():
        offsets = offsets_from(counts[chosen])
        visits = np.arange(offsets[-1]) + (ends[chosen] + 1 - offsets[1:]).repeat(counts[chosen])
        visits[offsets[1:] - 1] = chosen
        records = points.regrouped(usable[chosen], offsets, usable[visits])
        tails[:, :, usable[chosen]] = _log_tails(fitted, records)
    (low, high), schema = tails, fitted.schema
    with np.errstate(invalid="ignore"):
        below, above = np.logaddexp(low + np.log1p(-share), high + np.log(share))
        found = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    known = points.values, points.times, points.entries, points.covariates
    fixed = uninformative(schema.domains, points.times, points.values)
    fixed |= repeated_baselines(schema.domains, *known)
    return np.where(fixed | np.isnan(points.values), np.nan, found)


@torch.no_grad()
def _log_tails(fitted: Fitted, records: Panel) -> Floats:
    """[2, 2, n, p] at both ends of each last visit's cells, the log-chance below and above it."""
    lasts = records.offsets[1:] - 1
    cells = unbounded_ends(fitted.schema.domains, records.values[lasts], records.sides[lasts])
    ends = warp_ends(fitted.model.warp, fitted.tensor(np.stack(cells)))
    hidden = np.isin(np.arange(len(records.times)), lasts)[:, None]
    earlier = records.blanked(np.broadcast_to(hidden, records.values.shape))
    shares = class_probabilities(fitted, earlier.keep_visits(earlier.measured))

    def tails(posterior: Posterior, wanted: Mask) -> Tensor:
        mixture, rows = _predicted(posterior, wanted), fitted.tensor(posterior.batch.subjects)
        return torch.stack([mixture.log_tails(end[rows]) for end in ends]).movedim(2, 0)

    found, alone = np.full((len(records), 2, 2, ends.shape[-1]), -np.inf), records.counts == 1
    for members, law in (alone, fitted.law.at_one_time), (~alone, fitted.law):
        among = members[:, None] & (shares > 0)
        for label, rows, logs in at_visits(
            fitted, earlier, lasts, tails, "Scores", _DRAWS, among, law
        ):
            with np.errstate(invalid="ignore"):
                logs += np.log(shares[rows, label])[:, None, None, None]
                found[rows] = np.logaddexp(found[rows], logs)
    return np.moveaxis(found, 0, 2)


def _predicted(posterior: Posterior, wanted: Mask) -> Marginals:
    law, records, visits = posterior.law, posterior.records, posterior.visits
    if isinstance(law, SubjectLaw):
        return given_records(law, records, wanted)
    if records.seen.any():
        random = SubjectRandomness(posterior.fitted, posterior.batch, (0,))
        drawn = law.draw_given(
            posterior.drawn_records(_DRAWS, random), wanted, _DRAWS, True, random
        )
    else:
        drawn = visits.at(law.draw_roughly(visits, _DRAWS, EvenRandomness(visits, 1)), wanted)
    return Marginals.of_draws(drawn.mT)
