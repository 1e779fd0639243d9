"""The models that one fit trains side by side.

The final model sees every subject. Each of the others leaves out one fold, and together they say
when to stop the flow and how far to trust class probabilities. The one that leaves out the
validation subjects gives the validation metrics.
"""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pfm_lightning.arrays import Ints, Mask
from pfm_lightning.classifier.training import Learners
from pfm_lightning.config.settings import Settings
from pfm_lightning.data.invariants import uninformative
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.weights import representative
from pfm_lightning.errors import InputError
from pfm_lightning.fit.cohort import Cohort
from pfm_lightning.fit.outline import FINAL, WIDE_TABLE, Outline, architecture
from pfm_lightning.fit.samplers import SampleRecords, Stream, Subjects, seeded
from pfm_lightning.fit.shape.score_cohort import ScoreCohort
from pfm_lightning.fit.state import State, prefixed, section
from pfm_lightning.fit.work import Report
from pfm_lightning.forecast.model.network import Forecaster
from pfm_lightning.model.architecture import Architecture
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.correction import Correction
from pfm_lightning.storage import model_class
from pfm_lightning.tasks.fitted import Fitted

if TYPE_CHECKING:
    from pfm_lightning.fit.recipe import Recipe

_VISITS_FOR_ONE_COPY, _VISITS_FOR_LARGE_STEPS = 10_000, 250_000
_KERNEL = re.compile(r"model-?\d+\.kernel\.")


@dataclass(eq=False)
class FoldModel:
    """A model that trains on all subjects but those of one `fold`.

    With it go its priors' `variances`, and the `reports` of the steps that it has been through.
    Its flow of `forecast`s is laid over it as it is exported.
    """

    fitted: Fitted
    fold: int
    variances: dict[str, Tensor] = field(default_factory=dict)
    reports: dict[str, Report] = field(default_factory=dict)
    forecast: Forecaster | None = None

    @property
    def model(self) -> PanelModel:
        return self.fitted.model

    @property
    def steps(self) -> int:
        """Those of L-BFGS that its process has taken."""
        return self.reports["maximum"].iterations if "maximum" in self.reports else 0

    def move_to(self, device: torch.device) -> None:
        """Put the model and its priors on `device`."""
        self.model.to(device)
        self.variances |= {name: value.to(device) for name, value in self.variances.items()}


class CohortFit:
    """The models of one cohort; the final one comes first.

    Attributes:
        source: The data, once they are attached. A fit from a checkpoint starts without.
        errors: The flat places of the cells of `source` that the model found isolated.
        extremes: Those of the cells that lie as far out, and that it took as real.
        decisions: What is settled only after stage two, and laid over a model as it is exported.
        findings: How the fit went, for the saved model and the report.
        has_process: Every model has been through all its steps.
        needs_flow: Whether a network has a shape to learn; None until that has been looked at.
    """

    source: Cohort

    def __init__(
        self, outline: Outline, settings: Settings, shape: Architecture, recipe: "Recipe"
    ) -> None:
        self.outline, self.settings, self.shape, self.recipe = outline, settings, shape, recipe
        self.calibrates = shape.classes > 1 and shape.gaussian_start
        self.has_flow = bool(recipe.flow_training and settings.flow.max_steps)
        scored = self.calibrates or (settings.flow.patience > 0 and self.has_flow)
        folds = [fold for fold in outline.folds if scored or fold == 0]
        self.members = [
            FoldModel(
                Fitted(
                    outline.schema,
                    model_class(shape)(shape, settings.networks),
                    {},
                    outline.covariate_models.get(fold),
                ),
                fold,
            )
            for fold in (FINAL, *folds)
        ]
        self.final = self.members[0]
        self.validation = self.members[1] if 0 in folds else None
        self.findings: dict[str, float] = {}
        self.decisions: dict[str, Any] | None = None
        self._resume_point: State | None = None
        self.has_process = False
        self.needs_flow: bool | None = None
        self.extremes = np.zeros(0, dtype=np.int64)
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

    @property
    def isolated(self) -> Mask:
        """Of `source.everyone`, all cells that are kept from steering the models."""
        cells = self.source.isolated.copy()
        cells.flat[self.errors] = True
        return cells

    @property
    def counts_isolated(self) -> bool:
        """Whether estimates use them."""
        asked = self.source.detect_errors
        return self.shape.counts_isolated if asked is None else not asked

    @property
    def states_terms(self) -> bool:
        """Whether the user has fixed the model's terms."""
        return self.settings.gaussian.terms is not None

    def analysed(self, subjects: Ints, with_isolated: bool) -> Panel:
        """What estimates rest on: the `subjects` of the likelihood, and all whom it cannot take."""
        panel = self.source.everyone.blanked(self.isolated & (not with_isolated))
        panel = panel.blanked(uninformative(self.outline.schema.domains, panel.times, panel.values))
        return panel.select(np.append(subjects, np.arange(len(self.source.panel), len(panel))))

    @cached_property
    def cohort(self) -> Cohort:
        """`source` as the models see it."""
        return self.recipe.cohort(self)

    @property
    def has_data(self) -> bool:
        return "source" in vars(self)

    def copy(self, settings: Settings) -> "CohortFit":
        """These models, to be trained on without changing them, with the kernel of `settings`."""
        state = self.snapshot()
        shape = architecture(self.outline.schema, settings, state)
        kinds = {(model_class(each), each.process_rank) for each in (shape, self.shape)}
        if len(kinds) > 1:
            raise InputError(
                "These kernel options change the Gaussian process that the flow was trained on. "
                "Give them to a new FlowMatchingModule."
            )
        other = CohortFit(self.outline, settings, shape, self.recipe)
        networks = (each.networks.get("kernel_network") for each in (settings, self.settings))
        anew = shape != self.shape or len({each and each.class_path for each in networks}) > 1
        if anew:
            state = {k: v for k, v in state.items() if not _KERNEL.match(k)}
            state |= {k: v for k, v in other.snapshot().items() if _KERNEL.match(k)}
        other.restore(state)
        for mine, theirs in zip(_corrections(self), _corrections(other), strict=True):
            theirs.equations = mine.equations
        for member in other.members if anew else ():
            member.model.adopt_process()
        if self.has_data:
            other.attach(self.source)
        return other

    def attach(self, cohort: Cohort) -> None:
        """Take the data, if they are those that these models were begun on."""
        if cohort.split_fingerprint != self.outline.digest:
            raise InputError(
                "This module has been fitted to another table, or to another split of it. Make a "
                "new FlowMatchingModule to fit these data, or use PanelFlow.evaluate to score them."
            )
        self.recipe.check(cohort.schema, cohort.panel)
        self.source = cohort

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
        """The subjects that `member` never sees, to judge it by. Each counts once."""
        panel = self.cohort.panel
        subjects = np.flatnonzero((self.cohort.folds == member.fold) & (panel.counts > 0))
        return subjects[representative(panel.select(subjects))]

    def key(self, member: FoldModel, *purpose: int) -> tuple[int, ...]:
        """A seed that does not depend on what else is trained beside `member`."""
        return self.settings.seed, member.fold - FINAL, *purpose

    def records(self, member: FoldModel, sample: SampleRecords) -> Ints:
        """The subjects whose records the member's likelihoods add up, as `sample` chooses them."""
        subjects = Subjects(self.cohort.panel, self.training(member))
        chosen = sample(subjects, seeded(*self.key(member, 0)))
        return subjects.located(chosen, None, "sample_records").numpy()

    def network_streams(self, member: FoldModel, stage: int) -> list[Stream]:
        """One stream for each of the member's networks in a stage: all classes', or each one's."""
        panel, subjects = self.cohort.panel, self.training(member)
        labels = panel.labels[subjects] * (self.shape.copies > 1)
        return [
            Stream(Subjects(panel, subjects[labels == k]), self.key(member, stage, k, 0))
            for k in range(self.shape.copies)
        ]

    @contextmanager
    def resuming_from_here(self) -> Iterator[None]:
        """Within this, a `snapshot` is of now. A step that is broken off is taken again."""
        self._resume_point = self.snapshot()
        try:
            yield
        finally:
            self._resume_point = None

    def snapshot(self) -> State:
        """Everything learned so far."""
        if self._resume_point is not None:
            return self._resume_point
        state = {
            f"finding.{k}": torch.tensor(v, dtype=torch.float64) for k, v in self.findings.items()
        }
        flow = -1 if self.needs_flow is None else self.needs_flow
        state["progress"] = torch.tensor([int(self.has_process), int(flow)])
        state["version"] = torch.tensor(self.shape.version)
        state["errors"], state["extremes"] = torch.tensor(self.errors), torch.tensor(self.extremes)
        for member in self.members:
            state |= prefixed(f"model{member.fold}", member.model.state_dict())
            state |= prefixed(f"prior{member.fold}", member.variances)
            reports = {k: torch.tensor(v, dtype=torch.float64) for k, v in member.reports.items()}
            state |= prefixed(f"report{member.fold}", reports)
        return {name: tensor.clone() for name, tensor in state.items()}

    def restore(self, state: State) -> None:
        """The inverse of `snapshot`."""
        self.findings = {name: float(value) for name, value in section("finding", state).items()}
        process, flow = state["progress"].tolist()
        self.has_process, self.needs_flow = bool(process), None if flow < 0 else bool(flow)
        if "extremes" in state:
            self.extremes = state["extremes"].cpu().numpy()
        if "errors" in state:
            self.set_errors(state["errors"].cpu().numpy())
        for member in self.members:
            member.model.load_state_dict(section(f"model{member.fold}", state))
            member.variances = section(f"prior{member.fold}", state)
            reports = section(f"report{member.fold}", state).items()
            member.reports = {name: Report.from_numbers(row.tolist()) for name, row in reports}
            member.move_to(member.model.device)

    def record(self, member: FoldModel) -> dict[str, Any]:
        """How the member was made, in plain JSON values."""
        sizes = zip(self.outline.folds, self.outline.sizes, strict=True)
        subjects, visits = np.sum([size for fold, size in sizes if fold != member.fold], 0).tolist()
        record: dict[str, Any] = {
            "preset": self.settings.preset,
            "seed": self.settings.seed,
            "subjects": subjects,
            "visits": visits,
        } | dict(sorted(self.findings.items()))
        record |= self.recipe.describe(self, member)
        if member is self.final and self.has_data and (has := self.isolated.any(0)).any():
            features = np.array(self.outline.schema.features)[has].tolist()
            found = {"features": features, "in_estimates": self.counts_isolated}
            record["isolated_extremes"] = found
        steps = [name for name in self.recipe.steps(self, member) if name in member.reports]
        if member is self.final and "maximum" in steps and self.shape.gaussian_start:
            record["converged"] = all(member.reports[name].converged for name in steps)
            if not record["converged"]:
                record["out_of_steps"] = member.steps >= self.settings.gaussian.max_steps
            record["steps"] = [{"step": name} | member.reports[name].to_json() for name in steps]
        return record

    @cached_property
    def score_cohort(self) -> ScoreCohort:
        """Kept, so that the flows are trained on the posteriors that found their need."""
        return ScoreCohort(self)

    @cached_property
    def learners(self) -> Learners:
        """Kept, since the classes are calibrated anew whenever the kernel has changed."""
        source = self.source
        return Learners.fit(self.outline.schema, source.panel, source.folds, self.settings.seed)

    @property
    def forecast_folds(self) -> tuple[int, ...]:
        """Those that a copy of the flow of forecasts leaves out. In a large table one does."""
        large = sum(size[1] for size in self.outline.sizes) >= _VISITS_FOR_ONE_COPY
        return self.outline.folds[: 1 if large else None]

    @property
    def forecast_batch(self) -> int:
        """Where the data allow a long training, larger steps end at a better flow."""
        return (
            512 if sum(size[1] for size in self.outline.sizes) >= _VISITS_FOR_LARGE_STEPS else 256
        )

    def with_forecast(self, shape: Architecture, copies: int) -> Architecture:
        width = self.settings.forecast.width or (192 if shape.features >= WIDE_TABLE else 48)
        cautious = len(self.forecast_folds) > 1
        return replace(
            shape, forecast_copies=copies, forecast_width=width, forecast_cautious=cautious
        )

    def export(self, member: FoldModel) -> Fitted:
        """The member as a model of its own."""
        model = copy.deepcopy(member.model).requires_grad_(False)
        if self.decisions:
            model.adopt_decisions(self.decisions)
        if member.forecast is not None:
            model.forecast = copy.deepcopy(member.forecast).to(model.device).requires_grad_(False)
            model.architecture = self.with_forecast(model.architecture, len(member.forecast.field))
        return replace(member.fitted, model=model, record=self.record(member))


def _corrections(fit: CohortFit) -> list[Correction]:
    return [part for part in fit.final.model.modules() if isinstance(part, Correction)]
