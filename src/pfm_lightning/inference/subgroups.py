"""The interactions that give an effect its own estimate in each subgroup."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from pfm_lightning.data.disclosure import FEWEST_SUBJECTS, rests_on_few
from pfm_lightning.data.groups import Group, Subgroup, subgroups_of
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.io.names import listing, matches, shorten
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.terms.interactions import Interactions
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import beyond

# Of the first correction, which every estimate pays for, and of the further ones: the subjects for
# each product, the most products, and the subjects in each combination of two levels.
_SUBJECTS_A_PRODUCT, _MOST_PRODUCTS, _FEWEST_IN_A_CELL = (40, 12), (12, 24), (10, FEWEST_SUBJECTS)


def products(fitted: Fitted, panel: Panel) -> list[Tensor]:
    """Recipes for the products of discrete covariates: the first correction's, then further ones'.

    The first has all that are well filled, or none. The rest are shared out, the smallest first.
    """
    model, context = fitted.subject_model, fitted.context_of(panel)
    none = model.correction.products = context.times[:0]
    known, owners = model.correction.columns(model.process, context), fitted.tensor(panel.owners)
    discrete, pairs = [source for source in fitted.sources if not source.numeric], []
    varying = {covariate.name for covariate in fitted.schema.varying}
    for sources, recipes in Interactions.candidates(discrete, context.inputs):
        levels = [
            context.inputs[:, own.columns].unique(dim=0, return_inverse=True)[1] for own in sources
        ]
        # Subjects who lack a value are a level too, but one that may well be empty.
        cells = torch.stack([*levels, owners]).unique(dim=1)[:2].unique(dim=1, return_counts=True)
        needed = torch.tensor([_levels(fitted, own.name) for own in sources]).prod()
        counts, changing = (
            cells[1].sort(descending=True).values,
            {s.name for s in sources} & varying,
        )
        columns = Interactions.columns_of(recipes, context.inputs)
        if beyond(columns, known).any() and len(changing) < 2 and len(counts) >= needed:
            fewest = int(counts[needed - 1])
            plain = context.inputs[:, sources[0].columns + sources[1].columns]
            design = torch.cat([plain, columns], dim=1).cpu().numpy()
            if fewest >= _FEWEST_IN_A_CELL[1] and not rests_on_few(design, panel.owners):
                pairs.append((recipes, fewest >= _FEWEST_IN_A_CELL[0] and not changing))
    first, further = (
        min(len(panel) // each, most)
        for each, most in zip(_SUBJECTS_A_PRODUCT, _MOST_PRODUCTS, strict=True)
    )
    fits = sum(len(recipes) for recipes, filled in pairs if filled) <= first
    shares = [torch.cat([none, *(recipes for recipes, filled in pairs if filled and fits)])]
    for recipes in sorted((own for own, filled in pairs if not (filled and fits)), key=len):
        if len(shares) == 1 or len(shares[-1]) + len(recipes) > further:
            shares.append(none)
        shares[-1] = torch.cat([shares[-1], recipes])
    return shares


def _levels(fitted: Fitted, name: str) -> int:
    covariates = (*fitted.schema.covariates, *fitted.schema.varying)
    return next((len(own.common_values) for own in covariates if own.name == name), fitted.classes)


def levels_of(fitted: Fitted, by: Any, groups: Sequence[Group]) -> list[Subgroup]:
    """The subgroups of the covariate or label `by`, which the `groups` must leave free."""
    everything = subgroups_of(fitted.schema)
    names = list(dict.fromkeys(own.name for own in everything))
    if not (found := matches(by, names)):
        raise InputError(
            f"by takes the label, or a static covariate that is categorical or has two values, "
            f"and '{shorten(by)}' is none. Choose from: {listing(names)}. To split by a number, "
            "fit with a column of text that names its ranges."
        )
    if (name := names[found[0]]) in groups[0].names(fitted.schema):
        raise InputError(f"'{name}' is set for everyone, so it cannot also be the by of subgroups.")
    return [own for own in everything if own.name == name]


def corrections_for(fitted: Fitted, names: Sequence[str]) -> list[Correction]:
    """Those for an estimate that sets these `names`, or is split by them; the plainest first.

    A class that was drawn for a subject without a label must not pass for an observed one.
    """
    every = [fitted.subject_model.correction, *fitted.subject_model.further_corrections]
    labelled = [own for own in every if len(own.labelled_only)]
    if labelled and fitted.schema.label in names:
        return labelled
    return [own for own in every if own not in labelled]


def separating(fitted: Fitted, by: str, groups: Sequence[Group]) -> Correction:
    """A correction in which what the `groups` set has an effect of its own at each level of `by`.

    A number that is only held at some value may share its slope.
    """
    model, sources = fitted.subject_model, {source.name: source for source in fitted.sources}
    wanted = [sources[name] for name in groups[0].names(fitted.schema) if name in sources]
    wanted = [own for own in wanted if len(groups) > 1 or not own.numeric]
    pairs = (product(own.columns, sources[by].columns) for own in wanted)
    needed = {(min(pair), max(pair)) for own in pairs for pair in own}
    for correction in corrections_for(fitted, [by, *groups[0].names(fitted.schema)]):
        if needed <= correction.pairs(model.process):
            return correction
    reason = (
        f"That takes {_FEWEST_IN_A_CELL[1]} subjects in every combination of their levels, at most "
        "16 products, and not very many covariates and features. Merge rare levels, fit with fewer "
        "covariates, or fit each subgroup by itself."
    )
    if any(own.numeric for own in wanted):
        reason = "A number has one only if the fit found that they differ. Fit each by itself."
    raise InputError(
        f"This model has no separate effect of {listing([repr(own.name) for own in wanted])} for "
        f"each level of '{by}'. {reason}"
    )
