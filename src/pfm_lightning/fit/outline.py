"""What is settled before a fit: the shape of its models, and the table without its rows."""

import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from pfm_lightning.config.settings import Settings
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.schema import Schema
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.state import State
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.terms import known_terms
from pfm_lightning.storage import FORMAT_VERSION, begun_in, check_terms

if TYPE_CHECKING:
    from pfm_lightning.fit.recipe import Recipe

# The fold that the final model leaves out, which has no subject.
FINAL = -1
# From this many features on, the forecast preset starts from a cheaper process.
WIDE_TABLE = 20
_TERM = re.compile(r"process\.(?:kernel\.)?terms\.(.+)\.coefficients")


def architecture(schema: Schema, settings: Settings, begun: State | None = None) -> Architecture:
    """The shape that `settings` give a model of a table. A fit goes on as it was `begun`."""
    stored = {found[1] for name in begun or () if (found := _TERM.search(name))}
    check_terms(stored, "The checkpoint")
    flow, kernel, features = settings.flow, settings.kernel, len(schema.features)
    structured = kernel.loss == "likelihood"
    plain = structured and settings.gaussian.start and not (schema.kinds or schema.clustering)
    wide = settings.preset == "forecast" and plain and features >= WIDE_TABLE
    return Architecture(
        features=features,
        covariates=schema.covariate_width,
        classes=max(len(schema.classes), 1),
        process_rank=kernel.rank if structured and kernel.rank else min(features + 4, 16),
        gaussian_start=settings.gaussian.start,
        share_classes=flow.share_classes,
        path=flow.path,
        activation=flow.activation,
        flow_width=flow.width,
        flow_depth=flow.depth,
        solver_steps=flow.solver_steps,
        kernel="independent" if wide else "structured" if structured else "network",
        kernel_rank=kernel.rank or features,
        kernel_width=kernel.width,
        kernel_depth=kernel.depth,
        terms=tuple(sorted(stored or known_terms())),
        **begun_in(FORMAT_VERSION if begun is None else int(begun["version"])),
    )


@dataclass(frozen=True)
class Outline:
    """All that is needed of a cohort to rebuild its models without it. It holds no row.

    `sizes` has the subjects and visits of each of the `folds`. `covariate_models` are those of the
    final and the validation model, by fold.
    """

    schema: Schema
    digest: str
    folds: tuple[int, ...]
    sizes: tuple[tuple[int, ...], ...]
    covariate_models: dict[int, CovariateModel]

    @classmethod
    def of(cls, cohort: Cohort, recipe: "Recipe") -> Self:
        folds, counts = np.unique(cohort.folds).tolist(), cohort.panel.counts
        inside = (counts[cohort.folds == fold] for fold in folds)
        sizes = tuple((len(visits), int(visits.sum())) for visits in inside)
        schema, models = recipe.schema(cohort), {}
        for fold in {FINAL, 0} & {FINAL, *folds}:
            panel = cohort.panel.select(np.flatnonzero(cohort.folds != fold))
            if found := recipe.covariate_model(schema, panel if fold == 0 else cohort.everyone):
                models[fold] = found
        return cls(schema, cohort.split_fingerprint, tuple(folds), sizes, models)

    def to_json(self) -> str:
        models = {fold: model.to_dict() for fold, model in self.covariate_models.items()}
        return json.dumps(
            vars(self) | {"schema": self.schema.to_dict(), "covariate_models": models}
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        record = json.loads(text)
        schema, folds = Schema.from_dict(record["schema"]), tuple(record["folds"])
        models = {
            int(fold): CovariateModel.from_dict(
                model, schema.covariates, max(len(schema.classes), 1)
            )
            for fold, model in record.get("covariate_models", {}).items()
        }
        sizes = tuple(map(tuple, record["sizes"]))
        return cls(schema, record["digest"], folds, sizes, models)
