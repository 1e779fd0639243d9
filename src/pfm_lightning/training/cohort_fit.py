"""The models that one fit trains side by side.

The final model sees every subject. Each of the others leaves out one fold, and together they say
when to stop the flow and how far to trust class probabilities. The one that leaves out the
validation subjects gives the validation metrics.
"""

import copy
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.config.settings import Settings
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.invariants import uninformative
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.model.observation.dequantised import refuse_limits
from pfm_lightning.model.panel_model import Architecture, LawName, PanelModel
from pfm_lightning.model.storage import FORMAT_VERSION
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.training.batches import Stream
from pfm_lightning.training.cohort import Cohort
from pfm_lightning.training.samplers import Subjects
from pfm_lightning.training.state import State, prefixed, section

_FINAL = -1


def architecture(schema: Schema, settings: Settings, version: int = FORMAT_VERSION) -> Architecture:
    """The shape that `settings` give a model of a table."""
    flow, kernel, features = settings.flow, settings.kernel, len(schema.features)
    structured = kernel.loss == "likelihood"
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
        kernel="structured" if structured else "network",
        kernel_rank=kernel.rank or features,
        kernel_width=kernel.width,
        kernel_depth=kernel.depth,
        version=version,
    )


def check_supported(schema: Schema, panel: Panel, settings: Settings) -> None:
    """Refuse what a flow of single visits cannot model."""
    if not architecture(schema, settings).moves_subjects:
        refuse_limits(panel.sides)
        if schema.kinds:
            raise InputError(
                "Events need the default preset, with its own kernel.loss and gaussian.start."
            )


@dataclass(frozen=True)
class Outline:
    """All that is needed of a cohort to rebuild its models without it. It holds no row.

    `sizes` has the subjects and visits of each of the `folds`, and `version` is the models' format.
    `covariate_models` are those of the final and the validation model, by fold.
    """

    schema: Schema
    digest: str
    folds: tuple[int, ...]
    sizes: tuple[tuple[int, ...], ...]
    version: int
    covariate_models: dict[int, CovariateModel]

    @classmethod
    def of(cls, cohort: Cohort, settings: Settings, version: int = FORMAT_VERSION) -> Self:
        folds, counts = np.unique(cohort.folds).tolist(), cohort.panel.counts
        inside = (counts[cohort.folds == fold] for fold in folds)
        sizes = tuple((len(visits), int(visits.sum())) for visits in inside)
        thresholds = architecture(cohort.schema, settings, version).moves_subjects
        schema = cohort.modelled_schema(thresholds) if version > 1 else cohort.schema
        models = {}
        for fold in {_FINAL, 0} & {_FINAL, *folds} if version > 1 and schema.covariates else ():
            panel = cohort.panel.select(np.flatnonzero(cohort.folds != fold))
            classes = len(schema.classes)
            models[fold] = CovariateModel.fit(
                schema.covariates, panel.covariates, panel.labels, max(classes, 1)
            )
        return cls(schema, cohort.split_fingerprint, tuple(folds), sizes, version, models)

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
        return cls(schema, record["digest"], folds, sizes, record.get("version", 1), models)


@dataclass(eq=False)
class FoldModel:
    """A model that trains on all subjects but those of one `fold`, and its priors' variances."""

    fitted: Fitted
    fold: int
    variances: dict[str, Tensor] = field(default_factory=dict)

    @property
    def model(self) -> PanelModel:
        return self.fitted.model

    def move_to(self, device: torch.device) -> None:
        """Put the model and its priors on `device`."""
        self.model.to(device)
        self.variances = {name: value.to(device) for name, value in self.variances.items()}


@dataclass(frozen=True)
class Decisions:
    """What is settled only after stage two, and laid over a model as it is exported."""

    law: LawName
    temperature: float
    solver_steps: int


class CohortFit:
    """The models of one cohort; the final one comes first.

    Attributes:
        source: The data, once they are attached. A fit from a checkpoint starts without.
        errors: The flat places of the cells of `source` that the model took for errors.
        findings: How the fit went, for the saved model and the report.
    """

    source: Cohort

    def __init__(self, outline: Outline, settings: Settings) -> None:
        self.outline, self.settings = outline, settings
        shape = self.shape = architecture(outline.schema, settings, outline.version)
        # Only class probabilities need folds whose Gaussian process has not seen them either.
        self.calibrates = shape.classes > 1 and shape.gaussian_start
        # A flow would be fitted to the visits alone, and so undo what the events have corrected.
        self.has_flow = not outline.schema.kinds and settings.flow.max_steps > 0
        scored = self.calibrates or (settings.flow.patience > 0 and self.has_flow)
        folds = [fold for fold in outline.folds if scored or fold == 0]
        self.members = [
            FoldModel(
                Fitted(
                    outline.schema,
                    PanelModel(shape, settings.networks),
                    {},
                    outline.covariate_models.get(fold),
                ),
                fold,
            )
            for fold in (_FINAL, *folds)
        ]
        self.final = self.members[0]
        self.validation = self.members[1] if 0 in folds else None
        self.findings: dict[str, float] = {}
        self.decisions: Decisions | None = None
        self.set_errors(np.zeros(0, dtype=np.int64))

    def set_errors(self, errors: Ints) -> None:
        """Go on without these cells."""
        self.errors = errors
        vars(self).pop("cohort", None)

    @property
    def error_cells(self) -> Mask:
        """[N, p] `errors` as a mask."""
        cells = np.zeros(self.source.panel.values.shape, dtype=bool)
        cells.flat[self.errors] = True
        return cells

    @cached_property
    def cohort(self) -> Cohort:
        """`source` as the models see it: without slips, errors and pinned values."""
        if self.outline.version == 1:
            return self.source
        panel = self.source.panel.blanked(self.source.slips | self.error_cells)
        if not self.shape.moves_subjects:
            return replace(self.source, panel=panel.keep_visits(panel.measured))
        pinned = uninformative(self.outline.schema.domains, panel.times, panel.values)
        return replace(self.source, panel=panel.blanked(pinned))

    def copy(self) -> "CohortFit":
        """These models, to be trained on without changing them."""
        other = CohortFit(self.outline, self.settings)
        other.restore(self.snapshot())
        return other

    def attach(self, cohort: Cohort, device: torch.device) -> None:
        """Take the data, if they are those that these models were begun on."""
        if cohort.split_fingerprint != self.outline.digest:
            raise InputError(
                "This module has been fitted to another table, or to another split of it. Make a "
                "new FlowMatchingModule to fit these data, or use PanelFlow.evaluate to score them."
            )
        check_supported(cohort.schema, cohort.panel, self.settings)
        self.source = cohort
        self.move_to(device)

    def move_to(self, device: torch.device) -> None:
        """Put all models on `device`."""
        for member in self.members:
            member.move_to(device)

    @property
    def exported_members(self) -> list[FoldModel]:
        """The models that go through stage two."""
        return [self.final] if self.validation is None else [self.final, self.validation]

    def training(self, member: FoldModel) -> Ints:
        """The subjects that `member` trains on."""
        return np.flatnonzero((self.cohort.folds != member.fold) & (self.cohort.panel.counts > 0))

    def held_out(self, member: FoldModel) -> Ints:
        """The subjects that `member` never sees."""
        return np.flatnonzero((self.cohort.folds == member.fold) & (self.cohort.panel.counts > 0))

    def key(self, member: FoldModel, *purpose: int) -> tuple[int, ...]:
        """A seed that does not depend on what else is trained beside `member`."""
        return self.settings.seed, member.fold - _FINAL, *purpose

    def record_stream(self, member: FoldModel) -> Stream:
        """The stream of the member's likelihoods."""
        return Stream(Subjects(self.cohort.panel, self.training(member)), self.key(member, 0))

    def network_streams(self, member: FoldModel, stage: int, rank: int) -> list[Stream]:
        """One stream for each of the member's networks in a stage: all classes', or each one's."""
        panel, subjects = self.cohort.panel, self.training(member)
        labels = panel.labels[subjects] * (self.shape.copies > 1)
        return [
            Stream(Subjects(panel, subjects[labels == k]), self.key(member, stage, k, rank))
            for k in range(self.shape.copies)
        ]

    def snapshot(self) -> State:
        """Everything learned so far."""
        state = {
            f"finding.{k}": torch.tensor(v, dtype=torch.float64) for k, v in self.findings.items()
        }
        state["errors"] = torch.tensor(self.errors)
        for member in self.members:
            state |= prefixed(f"model{member.fold}", member.model.state_dict())
            state |= prefixed(f"prior{member.fold}", member.variances)
        return {name: tensor.clone() for name, tensor in state.items()}

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`."""
        self.findings = {name: float(value) for name, value in section("finding", state).items()}
        if "errors" in state:
            self.set_errors(state["errors"].cpu().numpy())
        for member in self.members:
            member.model.load_state_dict(section(f"model{member.fold}", state))
            member.variances = section(f"prior{member.fold}", state)
            member.move_to(member.model.device)

    def export(self, member: FoldModel) -> Fitted:
        """The member as a model of its own, with a record of how it was made."""
        sizes = zip(self.outline.folds, self.outline.sizes, strict=True)
        subjects, visits = np.sum([size for fold, size in sizes if fold != member.fold], 0).tolist()
        record: dict[str, Any] = {
            "preset": self.settings.preset,
            "seed": self.settings.seed,
            "subjects": subjects,
            "visits": visits,
        } | dict(sorted(self.findings.items()))
        if self.shape.moves_subjects:
            record |= {
                "flow_moves": "subject",
                "variance_groups": len(member.model.volatility.groups),
            }
        if self.outline.schema.kinds:
            record["joint"] = True
        model = copy.deepcopy(member.model).requires_grad_(False)
        if decided := self.decisions:
            model.law, model.temperature = decided.law, decided.temperature
            model.architecture = replace(model.architecture, solver_steps=decided.solver_steps)
        return replace(member.fitted, model=model, record=record)
