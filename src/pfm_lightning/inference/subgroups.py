"""The interactions that give an effect its own estimate in each subgroup."""

from collections.abc import Mapping
from itertools import product

import torch
from torch import Tensor

from pfm_lightning.data.disclosure import FEWEST_SUBJECTS, rests_on_few
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError, warn_each
from pfm_lightning.inference.estimands import Estimand
from pfm_lightning.io.names import listing
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.model.terms.interactions import Interactions
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.residuals import beyond

# Of the first correction, which every estimate pays for, and of the further ones: the subjects for
# each product, the most products, and the subjects in each combination of two levels.
_SUBJECTS_A_PRODUCT, _MOST_PRODUCTS, _FEWEST_IN_A_CELL = (40, 12), (12, 24), (10, FEWEST_SUBJECTS)
# The sum of the differences between two populations' shares, which is 1 for one half of a cohort.
_ALIKE, _UNLIKE = 0.1, 0.5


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
            context.inputs[:, source.columns].unique(dim=0, return_inverse=True)[1]
            for source in sources
        ]
        # Subjects who lack a value are a level too, but one that may well be empty.
        cells = torch.stack([*levels, owners]).unique(dim=1)[:2].unique(dim=1, return_counts=True)
        needed = torch.tensor([_levels(fitted, source.name) for source in sources]).prod()
        counts = cells[1].sort(descending=True).values
        changing = {source.name for source in sources} & varying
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
    fits &= not fitted.record.get("terms_stated")
    shares = [torch.cat([none, *(recipes for recipes, filled in pairs if filled and fits)])]
    for recipes in sorted((recipes for recipes, filled in pairs if not (filled and fits)), key=len):
        if len(shares) == 1 or len(shares[-1]) + len(recipes) > further:
            shares.append(none)
        shares[-1] = torch.cat([shares[-1], recipes])
    return shares


def _levels(fitted: Fitted, name: str) -> int:
    covariates = (*fitted.schema.covariates, *fitted.schema.varying)
    return next(
        (len(each.common_values) for each in covariates if each.name == name), fitted.classes
    )


def correction_for(
    fitted: Fitted, estimand: Estimand, apart: Mapping[str, float], by: str | None = None
) -> Correction:
    """The plainest in which what is set has an effect of its own at each level of `by`, and of the
    covariates by which the population is most `apart` from the training one."""
    schema, model, groups = fitted.schema, fitted.subject_model, estimand.groups
    names, sources = groups[0].names(schema), {source.name: source for source in fitted.sources}
    # A number that is only held at some value may share its slope.
    wanted = [sources[name] for name in names if name in sources]
    wanted = [source for source in wanted if len(groups) > 1 or not source.numeric]
    level = max(c.averages for c in model.corrections if c.averages <= estimand.averages(schema))
    every = [each for each in model.corrections if each.averages == level]
    # A class that was drawn for a subject without a label must not pass for an observed one.
    labelled = schema.label in (*names, by) and any(len(each.labelled_only) for each in every)
    every = [each for each in every if len(each.labelled_only) == labelled]

    def separates(correction: Correction, name: str) -> bool:
        others = (source.columns for source in wanted if source.name != name)
        pairs = (pair for each in others for pair in product(each, sources[name].columns))
        return {(min(pair), max(pair)) for pair in pairs} <= correction.pairs(model.process)

    far = {name: size for name, size in apart.items() if size > _ALIKE and name in sources}
    far |= {source.name: 1.0 for source in wanted if not source.numeric}
    if every := [each for each in every if by is None or separates(each, by)]:
        best = max(every, key=lambda c: sum(far[name] for name in far if separates(c, name)))
        pooled = [n for n in apart if far.get(n, 0) > _UNLIKE and not separates(best, n)]
        text = (
            f"The subjects of over differ from the training ones in {listing(pooled)}. The effect "
            "is taken to be the same at all those levels, since the model has none of their own."
        )
        warn_each([text] * bool(pooled), stacklevel=6)
        return best
    reason = (
        f"That takes {_FEWEST_IN_A_CELL[1]} subjects in every combination of their levels, at most "
        "16 products, and not very many covariates and features. Merge rare levels, fit with fewer "
        "covariates, or fit each subgroup by itself."
    )
    if any(source.numeric for source in wanted):
        reason = "A number has one only if the fit found that they differ. Fit each by itself."
    raise InputError(
        f"This model has no separate effect of {listing([repr(source.name) for source in wanted])} "
        f"for each level of '{by}'. {reason}"
    )
