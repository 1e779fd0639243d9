"""Curves, interactions and spreads by covariate join the model when a score test asks for them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pfm_lightning.data.disclosure import rests_on_few
from pfm_lightning.fit.work import Work
from pfm_lightning.model.terms.interface import Candidate, SpareTerm, Term, ones
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import (
    CellScores,
    beyond,
    cell_scores,
    score_tests,
    tested_subjects,
)

_MOST_A_SEARCH = 4
_MOST_COLUMNS, _SUBJECTS_A_COLUMN = 32, 8
# A candidate is tested as a constant, and as a slope over time.
_COURSES = 2
_NUMBERS_AT_ONCE = 4_000_000


@torch.no_grad()
def add_terms(work: Work) -> bool:
    """Add what the data ask for, and say if there was any. Every process does the same.

    The mean goes first, since what it lacks would pass for spread.
    """
    fitted, panel, process = work.fitted, work.panel, work.fitted.model.process
    if not fitted.sources:
        return False
    scores = cell_scores(fitted, panel.select(tested_subjects(panel)))
    for terms in (process.terms.all, process.kernel.terms.all):
        spare = [term for term in terms if isinstance(term, SpareTerm)]
        if sum(_extend(term, terms, fitted, scores) for term in spare):
            return True
    return False


def _extend(term: SpareTerm, terms: Sequence[Term], fitted: Fitted, scores: CellScores) -> int:
    """Add the best candidates in turn, and say how many. Each must pass the Bayesian information
    criterion, and the more so the more there are."""
    context, panel = scores.context, scores.panel
    candidates = list(term.candidates(fitted.sources, context.inputs))
    tests = sum(len(each.recipes) for each in candidates) * _COURSES * panel.values.shape[1]
    price = math.log(len(panel)) + 2 * math.log(max(tests, 1))
    room = min(_MOST_COLUMNS, len(panel) // _SUBJECTS_A_COLUMN)
    courses = fitted.subject_model.basis(context.times)[:, :_COURSES]
    owners, units = fitted.tensor(panel.owners), fitted.tensor(panel.units)

    def strengths(recipes: Tensor, known: Tensor) -> Tensor:
        columns = beyond(term.columns_of(recipes, context.inputs), known)
        design = (columns[:, :, None] * courses[:, None]).flatten(1)
        found = score_tests(design, scores.by_target[term.target], owners, units)
        return found.square().view(len(recipes), -1).amax(1)

    def singles_out(candidate: Candidate) -> bool:
        plain = context.inputs[:, [place for src in candidate.sources for place in src.columns]]
        columns = torch.cat([plain, term.columns_of(candidate.recipes, context.inputs)], dim=1)
        return rests_on_few(columns.cpu().numpy(), panel.owners)

    for added in range(_MOST_A_SEARCH):
        candidates = [c for c in candidates if len(c.recipes) + len(term.recipes) <= room]
        if not candidates:
            return added
        used = (other for other in terms if other.target == term.target and len(other.coefficients))
        known = torch.cat([ones(context), *(other.design(context) for other in used)], dim=1)
        parts = torch.cat([c.recipes for c in candidates]).split(_NUMBERS_AT_ONCE // len(known) + 1)
        found = torch.cat([strengths(part, known) for part in parts]).cpu()
        best = torch.stack([z.max() for z in found.split([len(c.recipes) for c in candidates])])
        passed = best.argsort(descending=True, stable=True)[: int((best > price).sum())].tolist()
        chosen = next((k for k in passed if not singles_out(candidates[k])), None)
        if chosen is None:
            return added
        term.add(candidates.pop(chosen).recipes)
    return _MOST_A_SEARCH
