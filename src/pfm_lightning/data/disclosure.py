"""Keeping a model from holding an estimate that rests on only a few subjects."""

from dataclasses import replace

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.covariates import CategoricalCovariate, Covariate, recover_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema

FEWEST_SUBJECTS = 5
# A few subjects decide an estimate if the others have less than this share of its weight: for each
# subject of the cohort, and at most.
_SHARE_A_SUBJECT, _MOST_SHARE = 0.0002, 0.02
_REMEDY = f"fewer than {FEWEST_SUBJECTS} subjects"


def protected(schema: Schema, panel: Panel) -> Schema:
    """The `schema` of a model that is to be fitted to `panel`.

    Its rare levels and small clusters have no estimates of their own. Where only the user can
    prevent such an estimate, `disclosures` says so.
    """
    covariates, disclosures = _protected_covariates(schema, panel)
    disclosures += [
        f"Class '{name}' of '{schema.label}' has {_REMEDY}. Merge it with another."
        for code, name in enumerate(schema.classes)
        if (panel.labels == code).sum() < FEWEST_SUBJECTS
    ]
    disclosures += [
        f"'{name}' is measured in {_REMEDY}. Leave it out of data.features."
        for name, values in zip(schema.features, panel.values.T, strict=True)
        if _count(panel.owners, ~np.isnan(values)) < FEWEST_SUBJECTS
    ]
    if schema.clustering is not None and panel.clusters is not None:
        large = np.bincount(panel.clusters) >= FEWEST_SUBJECTS
        schema = replace(schema, clustering=schema.clustering.naming(large))
    static, varying = covariates[: len(schema.covariates)], covariates[len(schema.covariates) :]
    return replace(
        schema, covariates=tuple(static), varying=tuple(varying), disclosures=tuple(disclosures)
    )


def protects(schema: Schema, panel: Panel) -> bool:
    """Whether a model with this `schema` may be stored, if it was fitted to only this `panel`."""
    needed = protected(schema, panel)
    same = (needed.covariates, needed.varying) == (schema.covariates, schema.varying)
    return same and not needed.disclosures


def rests_on_few(columns: Floats, owners: Ints) -> bool:
    """Whether a regression on a constant and `columns` [N, C] gives a few subjects their own mean.

    `owners` [N] has the subject of each row.
    """
    owners = np.unique(owners, return_inverse=True)[1]
    counts = np.bincount(owners)
    design = np.column_stack([np.ones(len(owners)), columns]) / np.sqrt(counts[owners, None])
    sizes, axes = np.linalg.eigh(design.T @ design)
    kept = sizes > 1e-10 * sizes[-1]
    basis = design @ (axes[:, kept] / np.sqrt(sizes[kept]))
    decisive = 1 - min(_SHARE_A_SUBJECT * len(counts), _MOST_SHARE)
    leverages = np.bincount(owners, (basis**2).sum(1))
    # One of those few has at least an even share of the leverage, and is tied to the rest by it.
    for subject in np.flatnonzero(leverages * (FEWEST_SUBJECTS - 1) >= decisive):
        theirs = basis[owners == subject]
        ties = np.bincount(owners, (basis @ (theirs.T @ theirs) * basis).sum(1))
        few = basis[np.isin(owners, np.argsort(-ties)[: FEWEST_SUBJECTS - 1])]
        if np.linalg.eigvalsh(few.T @ few)[-1] > decisive:
            return True
    return False


def _count(owners: Ints, rows: Mask) -> int:
    return len(np.unique(owners[rows]))


def _protected_covariates(schema: Schema, panel: Panel) -> tuple[list[Covariate], list[str]]:
    owners, values = np.arange(len(panel)), recover_values(schema.covariates, panel.covariates)
    if panel.varying is not None:
        owners, values = panel.owners, np.vstack([values[:, panel.owners], panel.varying.T])
    covariates, effects = [], []
    markers: dict[int, Mask] = {}
    for place, (covariate, cells) in enumerate(
        zip((*schema.covariates, *schema.varying), values, strict=True)
    ):
        covariates.append(covariate := _with_rare_levels(covariate, cells, owners))
        effects.append(
            (covariate.encode(cells) @ covariate.pooling)[:, : covariate.width - covariate.gaps]
        )
        markers |= {place: np.isnan(cells)} if covariate.gaps else {}
    design, disclosures = panel.labels[owners, None] == np.arange(1, len(schema.classes)), []
    if not rests_on_few(np.column_stack([design, *effects, *markers.values()]), owners):
        return covariates, []
    # A small class is named by itself, and would put the blame on every covariate.
    design = design[:, :0] if rests_on_few(design, owners) else design
    for covariate, columns in zip(covariates, effects, strict=True):
        if rests_on_few(wider := np.column_stack([design, columns]), owners):
            disclosures.append(
                f"The effect of '{covariate.name}' rests on {_REMEDY}: those with far values, or "
                "those in whom it differs from other covariates. Correct it, take its log, or "
                "leave it out."
            )
        else:
            design = wider
    for place, marker in markers.items():
        if rests_on_few(wider := np.column_stack([design, marker]), owners):
            covariates[place] = replace(covariates[place], rare_gaps=True)
        else:
            design = wider
    return covariates, disclosures


def _with_rare_levels(covariate: Covariate, values: Floats, owners: Ints) -> Covariate:
    # Numbers have been through their encoding, and are off by its rounding.
    places = covariate.places(values)
    counts = np.array([_count(owners, places == k) for k in range(len(covariate.few_values))])
    rare = np.flatnonzero(counts < FEWEST_SUBJECTS)
    found = replace(covariate, rare=tuple(rare.tolist()), rare_gaps=False)
    if isinstance(found, CategoricalCovariate):
        together = _count(owners, np.isin(places, rare)) >= FEWEST_SUBJECTS
        return replace(found, rare_together=together)
    # The slope of a number is everyone's, as long as enough subjects differ from the rest.
    if (
        len(rare)
        and _count(owners, ~np.isin(places, [-1, int(counts.argmax())])) >= FEWEST_SUBJECTS
    ):
        return replace(found, rare=())
    return found
