"""Groups of subjects: values of covariates, or a class, that are set or looked for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.data.covariates import CategoricalCovariate
from pfm_lightning.data.margins import recover_values
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema


class Group(NamedTuple):
    """Covariates by name, and the class unless it is None."""

    covariates: Mapping[str, Floats]
    label: int | None = None

    def names(self, schema: Schema) -> list[str]:
        return [*self.covariates, *[str(schema.label)] * (self.label is not None)]

    def set_in(self, schema: Schema, encoded: Floats, labels: Ints) -> tuple[Floats, Ints]:
        """The `encoded` static covariates [n, c] and the `labels`, had all been in the group."""
        encoded, start = encoded.copy(), 0
        for own in schema.covariates:
            if own.name in self.covariates:
                encoded[:, start : start + own.width] = own.encode(self.covariates[own.name])
            start += own.width
        return encoded, labels if self.label is None else 0 * labels + self.label

    def assigned(self, schema: Schema, panel: Panel) -> Panel:
        """The same for the subjects of `panel`."""
        covariates, labels = self.set_in(schema, panel.covariates, panel.labels)
        return replace(panel, covariates=covariates, labels=labels)

    def members(self, schema: Schema, encoded: Floats, labels: Ints) -> Mask:
        """[n] who has its static covariates and class."""
        inside = (labels == self.label) | (self.label is None)
        values = recover_values(schema.covariates, encoded)
        for covariate, own in zip(schema.covariates, values, strict=True):
            if covariate.name in self.covariates:
                inside &= np.isclose(own, self.covariates[covariate.name][0])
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


def subgroups_of(schema: Schema) -> list[Subgroup]:
    """The levels of static covariates that are categorical or have two values, and the classes."""
    found = []
    for own in schema.covariates:
        values = own.few_values
        if len(values) == 2 or (isinstance(own, CategoricalCovariate) and len(values) > 2):
            found += [
                Subgroup(own.name, level, Group({own.name: values[[place]]}))
                for place, level in enumerate(own.decode(values).tolist())
            ]
    classes = enumerate(schema.classes)
    return found + [Subgroup(str(schema.label), level, Group({}, k)) for k, level in classes]
