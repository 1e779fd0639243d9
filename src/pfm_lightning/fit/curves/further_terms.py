"""Further terms join the model as the user states them, or else when a score test asks for them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.data.disclosure import FEWEST_SUBJECTS, rests_on_few
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.fit.work import Work
from pfm_lightning.io.names import listing, shorten
from pfm_lightning.model.process.context import Context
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
def add_stated_terms(work: Work) -> None:
    """Those of `gaussian.terms`. A model of fewer subjects goes without any that it cannot have."""
    if not (stated := work.fit.settings.gaussian.terms):
        return
    fitted, panel = work.fitted, work.panel.select(tested_subjects(work.panel))
    context, possible = fitted.context_of(panel), {}
    for term in fitted.model.process.spare_terms:
        for candidate in term.candidates(fitted.sources, term.read(context)):
            names = [source.name for source in candidate.sources]
            for order in names, names[::-1]:
                possible[term.written.format(*order)] = term, candidate
    for text in stated:
        found = [possible[each] for each in possible if _bare(each) == _bare(text)]
        if found and not _singles_out(*found[0], context, panel):
            term, candidate = found[0]
            if not any(torch.equal(row, candidate.recipes[0]) for row in term.recipes):
                term.add(candidate.recipes)
        elif found and work.member is work.fit.final:
            raise InputError(
                f"The term '{text}' of gaussian.terms would rest on fewer than {FEWEST_SUBJECTS} "
                "subjects. Merge rare levels, or leave it out."
            )
        elif work.member is work.fit.final:
            raise InputError(
                f"gaussian.terms has '{shorten(text)}', which these data do not allow. Every "
                "covariate has its own effect anyway. Further terms can be: "
                f"{listing([*possible], 30) or 'none'}."
            )


def _bare(text: str) -> str:
    return "".join(text.casefold().split())


def _singles_out(term: SpareTerm, candidate: Candidate, context: Context, panel: Panel) -> bool:
    plain = context.inputs[:, [place for src in candidate.sources for place in src.columns]]
    columns = torch.cat([plain, term.columns_of(candidate.recipes, term.read(context))], dim=1)
    return rests_on_few(columns.cpu().numpy(), panel.owners)


@torch.no_grad()
def add_terms(work: Work) -> bool:
    """Add what the data ask for, and say if there was any. Every process does the same.

    The mean goes first, since what it lacks would pass for spread.
    """
    fitted, panel, process = work.fitted, work.panel, work.fitted.model.process
    if work.fit.states_terms or not (fitted.sources or np.ptp(panel.entries)):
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
    candidates = list(term.candidates(fitted.sources, inputs := term.read(context)))
    tests = sum(len(each.recipes) for each in candidates) * _COURSES * panel.values.shape[1]
    price = math.log(len(panel)) + 2 * math.log(max(tests, 1))
    room = min(_MOST_COLUMNS, len(panel) // _SUBJECTS_A_COLUMN)
    courses = fitted.subject_model.basis(context.times)[:, :_COURSES]
    owners, units = fitted.tensor(panel.owners), fitted.tensor(panel.units)
    weights = fitted.tensor(panel.subject_weights)[owners, None]

    def strengths(recipes: Tensor, known: Tensor) -> Tensor:
        columns = beyond(term.columns_of(recipes, inputs), known, weights[:, 0])
        design = (columns[:, :, None] * (weights * courses)[:, None]).flatten(1)
        found = score_tests(design, scores.by_target[term.target], owners, units)
        return found.square().view(len(recipes), -1).amax(1)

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
        chosen = next(
            (k for k in passed if not _singles_out(term, candidates[k], context, panel)), None
        )
        if chosen is None:
            return added
        term.add(candidates.pop(chosen).recipes)
    return _MOST_A_SEARCH
