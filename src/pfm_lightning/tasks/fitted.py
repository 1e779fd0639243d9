"""A model together with the table layout that it was fitted on."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from pfm_lightning import storage
from pfm_lightning.arrays import Floats, Ints, Mask
from pfm_lightning.config.networks import OwnNetworks
from pfm_lightning.data.axis import REACH, REACH_IF_HELD
from pfm_lightning.data.covariate_model import CovariateModel
from pfm_lightning.data.covariates import NumericCovariate
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.model.laws.interface import Law
from pfm_lightning.model.observation.interface import Observation
from pfm_lightning.model.panel_model import PanelModel
from pfm_lightning.model.process.context import Context
from pfm_lightning.model.process.parameter_error import ParameterError
from pfm_lightning.model.subject_model import SubjectModel
from pfm_lightning.model.terms.interface import Source


@dataclass(frozen=True)
class Fitted:
    """What every task needs. `record` says, in plain JSON values, how the fit was made and went."""

    schema: Schema
    model: PanelModel
    record: dict[str, Any] = field(default_factory=dict)
    covariate_model: CovariateModel | None = None

    def __post_init__(self) -> None:
        if not self.model.goes_on and self.schema.reach != REACH_IF_HELD:
            object.__setattr__(self, "schema", replace(self.schema, reach=REACH_IF_HELD))

    @property
    def classes(self) -> int:
        """K, which is 1 for a model without a label."""
        return self.model.architecture.classes

    @property
    def frequencies(self) -> Floats:
        """[K] the classes' shares of the training subjects."""
        return self.model.frequencies.cpu().numpy()

    def tensor(self, array: np.ndarray) -> Tensor:
        """`array` on the model's device."""
        return torch.tensor(array, device=self.model.device)

    def context(
        self,
        times: Floats,
        covariates: Floats,
        labels: Ints | int,
        plan: Floats | None = None,
        clusters: Ints | None = None,
        history: Floats | None = None,
        held: Mask | bool = False,
    ) -> Context:
        """The context of N visits, with one class for each or for all.

        `covariates` [N, c] are the encoded static ones, and `plan` [N, v] the time-varying ones.
        Without a `Panel.history`, each visit is a first one. Where it is `held`, curves do not go
        on past the fitted times.
        """
        classes = self.tensor(np.broadcast_to(labels, times.shape))
        inputs = self.schema.inputs(covariates, plan)
        nested = None if clusters is None else self.tensor(clusters)
        contrasts = self.model.contrasts[classes]
        if history is not None and history.shape[1] > 1:
            earlier, changed = np.split(history[:, 1:], 2, axis=1)
            steps = inputs - self.schema.inputs(covariates, earlier)
            widths = [self.schema.static_width, *(each.width for each in self.schema.varying)]
            elapsed = times[:, None] - np.column_stack([times, changed]).repeat(widths, 1)
            history = np.hstack([history[:, :1], steps, elapsed.clip(min=0)])
        past = None if history is None else self.tensor(history)
        beyond = np.where(held, 0, times - times.clip(0, 1)).clip(-REACH, REACH)
        onward = self.tensor(beyond) if self.model.goes_on and beyond.any() else None
        return Context(self.tensor(times), self.tensor(inputs), contrasts, nested, past, onward)

    def context_of(self, panel: Panel) -> Context:
        """The context of all visits of subjects whose classes are known."""
        owners = panel.owners
        clusters = None if panel.clusters is None else panel.clusters[owners]
        known = panel.covariates[owners], panel.labels[owners], panel.varying, clusters
        history, held = panel.history(np.arange(len(owners))), panel.held is not None and panel.held
        return self.context(panel.times, *known, history, held)

    @property
    def sources(self) -> list[Source]:
        """The covariates and the label. A column that only marks empty cells belongs to none."""
        schema, found, start = self.schema, [], 0
        for covariate in (*schema.covariates, *schema.varying):
            columns = tuple(range(start, start + covariate.width - covariate.gaps))
            numeric = isinstance(covariate, NumericCovariate) and (len(covariate.knots) > 2)
            found.append(Source(covariate.name, columns, numeric, covariate in schema.varying))
            start += covariate.width
        found.append(
            Source(str(schema.label), tuple(range(start, start + self.classes - 1)), False)
        )
        return [source for source in found if source.columns]

    @property
    def subject_model(self) -> SubjectModel:
        """The model, where it has events or standard errors and so must be the default's."""
        return cast(SubjectModel, self.model)

    @property
    def parameter_error(self) -> ParameterError | None:
        """How far the parameters may be off, if the fit has estimated that."""
        known = isinstance(self.model, SubjectModel) and self.model.parameter_error.known
        return self.subject_model.parameter_error if known else None

    def log_priors(self, panel: Panel, priors: Floats | None = None) -> Floats:
        """[n, K] the classes' log-odds from the covariates alone, up to a constant.

        `priors` are the classes' shares, by default those of the training subjects.
        """
        with np.errstate(divide="ignore"):
            logs = np.tile(np.log(self.frequencies if priors is None else priors), (len(panel), 1))
        if self.covariate_model is None or self.classes == 1:
            return logs
        return logs + self.covariate_model.class_log_ratios(panel.covariates)

    @property
    def law(self) -> Law:
        """The distribution of the subjects' values."""
        return self.model.law()

    @property
    def observation(self) -> Observation:
        """How those values become cells of a table."""
        return self.model.observation(self.schema.domains)

    def with_encoding(self, encoding: str | None) -> "Fitted":
        """The same model for tables in that encoding, or else in the training table's."""
        reading = replace(self.schema.reading, encoding=encoding or self.schema.reading.encoding)
        return replace(self, schema=replace(self.schema, reading=reading))

    def move_to(self, device: str | torch.device) -> None:
        """Put the model on `device`."""
        try:
            torch.zeros(1, dtype=torch.float64, device=device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"Cannot compute on '{device}': {reason}. Use 'cpu'.") from error
        self.model.to(device)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model into `folder`."""
        self.schema.check_storable()
        description = {"schema": self.schema.to_dict(), "fit": self.record}
        if self.covariate_model is not None:
            description["covariate_model"] = self.covariate_model.to_dict()
        storage.save_model(Path(folder).expanduser(), self.model, description)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], networks: OwnNetworks) -> "Fitted":
        """Read a model folder, or the model of a run folder."""
        given = Path(folder).expanduser()
        homes = [
            home for home in (given, given / "model") if (home / storage.DESCRIPTION).is_file()
        ]
        if not homes:
            unfinished = (given / "config.yaml").is_file()
            raise InputError(
                f"The run in {given} has not finished. Run its `fit` command again to resume it."
                if unfinished
                else f"There is no model in {given}. Give the folder that `fit` or `save` wrote."
            )
        model, description = storage.load_model(homes[0], networks)
        schema, shape = Schema.from_dict(description.get("schema")), model.architecture
        sizes = (len(schema.features), schema.covariate_width, max(len(schema.classes), 1))
        try:
            if sizes != (shape.features, shape.covariates, shape.classes):
                raise ValueError
            stored = description.get("covariate_model")
            covariates = stored and CovariateModel.from_dict(stored, schema.covariates, sizes[2])
            return cls(schema, model, dict(**description["fit"]), covariates or None)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The model in {homes[0]} is damaged: its description does not fit its weights. "
                "Restore it from a copy, or fit again."
            ) from error
