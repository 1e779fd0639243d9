"""Groups of subjects: values of covariates, or a class, that are set or looked for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.covariates import (
    CategoricalCovariate,
    Covariate,
    columns_of,
    recover_values,
)
from pfm_lightning.data.disclosure import FEWEST_SUBJECTS
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import find_level
from pfm_lightning.io.names import listing, matches, shorten


class Group(NamedTuple):
    """Covariates by name, and the class unless it is None."""

    covariates: Mapping[str, Floats]
    label: int | None = None

    def names(self, schema: Schema) -> list[str]:
        return [*self.covariates, *[str(schema.label)] * (self.label is not None)]

    def check_common(self, schema: Schema) -> None:
        """Refuse a level that has no mean of its own."""
        for covariate in (*schema.covariates, *schema.varying):
            if covariate.is_rare(value := self.covariates.get(covariate.name, np.zeros(0))).any():
                raise InputError(
                    f"Fewer than {FEWEST_SUBJECTS} subjects have '{covariate.name}' "
                    f"{covariate.decode(value)[0]}. Their mean would give their values away, so "
                    "the model has none. Merge that level with another, and fit again."
                )

    def set_in(self, schema: Schema, encoded: Floats, labels: Ints) -> tuple[Floats, Ints]:
        """The `encoded` static covariates [n, c] and the `labels`, had all been in the group."""
        encoded = encoded.copy()
        for covariate, place in columns_of(schema.covariates):
            if covariate.name in self.covariates:
                encoded[:, place] = covariate.encode(self.covariates[covariate.name])
        return encoded, labels if self.label is None else 0 * labels + self.label

    def assigned(self, schema: Schema, panel: Panel) -> Panel:
        """The same for the subjects of `panel`."""
        covariates, labels = self.set_in(schema, panel.covariates, panel.labels)
        return replace(panel, covariates=covariates, labels=labels)

    def members(self, schema: Schema, encoded: Floats, labels: Ints) -> Mask:
        """[n] who has its static covariates and class. A rare level has no members."""
        inside = (labels == self.label) | (self.label is None)
        values = recover_values(schema.covariates, encoded)
        for covariate, cells in zip(schema.covariates, values, strict=True):
            if covariate.name in self.covariates:
                inside &= np.isclose(cells, self.covariates[covariate.name][0])
                inside &= ~covariate.is_rare(cells)
        return np.asarray(inside)

    def visits(self, schema: Schema, panel: Panel) -> Mask:
        """[N] those of its members, at which they have its time-varying covariates too."""
        inside = self.members(schema, panel.covariates, panel.labels)[panel.owners]
        for place, covariate in enumerate(schema.varying):
            if covariate.name in self.covariates and panel.varying is not None:
                inside &= np.isclose(panel.varying[:, place], self.covariates[covariate.name][0])
        return inside


class Subgroup(NamedTuple):
    """One `level`, as the user writes it, of the covariate or label `name`."""

    name: str
    level: Any
    group: Group


def is_grouping(covariate: Covariate) -> bool:
    count = len(covariate.few_values)
    return count == 2 or (isinstance(covariate, CategoricalCovariate) and count > 2)


def reference_of(schema: Schema, name: str, levels: Sequence[Any], shares: Sequence[float]) -> int:
    """The place of the level that effects are against, among `levels` with these `shares`."""
    stated = find_level(schema.references[name], levels) if name in schema.references else -1
    return stated if stated >= 0 else int(np.argmax(shares))


def subgroups_of(schema: Schema) -> list[Subgroup]:
    """The levels of static covariates that are categorical or have two values, and the classes."""
    found = []
    for covariate in schema.covariates:
        if is_grouping(covariate):
            values = covariate.few_values
            found += [
                Subgroup(covariate.name, level, Group({covariate.name: values[[place]]}))
                for place, level in enumerate(covariate.decode(values).tolist())
            ]
    classes = enumerate(schema.classes)
    return found + [Subgroup(str(schema.label), level, Group({}, k)) for k, level in classes]


def subgroup_weights(schema: Schema, panel: Panel, fewest: int) -> Floats:
    """[levels, n] of the means in `subgroups_of`; zeros where that has not the `fewest` subjects.

    If only a few are in none of a covariate's other levels, they are shared out among those. Their
    own mean would otherwise follow from everyone's, by subtraction.
    """
    subgroups = subgroups_of(schema)
    weights = np.zeros((len(subgroups), len(panel)))
    for row, subgroup in zip(weights, subgroups, strict=True):
        members = subgroup.group.members(schema, panel.covariates, panel.labels)
        row[members] = panel.subject_weights[members] * (members.sum() >= fewest)
    names = np.array([subgroup.name for subgroup in subgroups])
    for rows in (names == name for name in set(names)):
        if (rest := ~weights[rows].any(0)).sum() < FEWEST_SUBJECTS:
            shares = weights[rows].sum(1) / weights[rows].sum()
            weights[rows] += np.outer(shares, rest * panel.subject_weights)
    return weights / weights.sum(1, keepdims=True).clip(1e-300)


def levels_of(schema: Schema, by: Any, groups: Sequence[Group]) -> list[Subgroup]:
    """The subgroups of the covariate or label `by`, which the `groups` must leave free."""
    everything = subgroups_of(schema)
    names = list(dict.fromkeys(subgroup.name for subgroup in everything))
    if not (found := matches(by, names)):
        raise InputError(
            f"by takes the label, or a static covariate that is categorical or has two values, "
            f"and '{shorten(by)}' is none. Choose from: {listing(names)}. To split by a number, "
            "fit with a column of text that names its ranges."
        )
    if (name := names[found[0]]) in groups[0].names(schema):
        raise InputError(f"'{name}' is set for everyone, so it cannot also be the by of subgroups.")
    return [subgroup for subgroup in everything if subgroup.name == name]
