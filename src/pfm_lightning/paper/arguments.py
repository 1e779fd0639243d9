"""The arguments of a `PanelFlowModel` as checked tensors, which keep their gradients."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pfm_lightning.data.covariates import Covariate, NumericCovariate
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.checks import check_reach, warn_of_unseen_covariates
from pfm_lightning.ingest.populations import stated_covariates
from pfm_lightning.ingest.time_lists import read_stamps
from pfm_lightning.io.names import listing

UNKNOWN = -1


def precision_of(*given: Any) -> torch.dtype:
    """That of the first floating tensor, and float64 without one."""
    floating = (x.dtype for x in given if isinstance(x, Tensor) and x.is_floating_point())
    return next(floating, torch.float64)


def one_or_each(values: Tensor, name: str, count: int) -> Tensor:
    """[count] from one value, or from that many as a vector or a column."""
    if values.shape not in ((), (1,), (count,), (count, 1)):
        raise InputError(
            f"{name} has shape {list(values.shape)}. Give one value, or one for each row: "
            f"shape [{count}]."
        )
    return values.flatten().expand(count)


@dataclass(frozen=True)
class Arguments:
    """Reads what is said about N visits, for a model on `device`."""

    schema: Schema
    device: torch.device

    def numbers(self, given: Any, name: str, dtype: torch.dtype = torch.float64) -> Tensor:
        """A tensor, an array, a list or a number as a tensor."""
        if not isinstance(given, Tensor):
            try:
                given = torch.from_numpy(np.array(given, dtype=np.float64))
            except (TypeError, ValueError, RuntimeError) as error:
                raise InputError(
                    f"Cannot read {name} as numbers. Give one tensor, an array or a list."
                ) from error
        return given.to(self.device, dtype)

    def points(self, given: Any, name: str, dtype: torch.dtype = torch.float64) -> Tensor:
        """[N, p]. A data frame's columns are taken by name, if it has the features' names."""
        features = self.schema.features
        if isinstance(given, pd.DataFrame) and {*features} <= {*given.columns}:
            given = given[list(features)]
        points = self.numbers(given, name, dtype)
        if points.shape[1:] != (len(features),):
            raise InputError(
                f"{name} has shape {list(points.shape)}. Give shape [N, {len(features)}]: a row "
                f"for each visit, with the columns {listing(features)}."
            )
        return points

    def cells(self, given: Any) -> Tensor:
        """[N, p] whole visits in the user's units, within the bounds that were declared."""
        points, schema = self.points(given, "x"), self.schema
        columns = zip(schema.features, schema.domains, points.T, strict=True)
        return torch.stack([_checked(*column, precision_of(given)) for column in columns], dim=1)

    def times(self, given: Any, name: str) -> Tensor:
        """Model times, in the shape given. On an axis of dates, numbers are days since 1970."""
        axis = self.schema.axis
        if not isinstance(given, Tensor) and not _holds_numbers(given):
            times = self.numbers(axis.to_model(read_stamps(given, self.schema)), name)
        else:
            times = (self.numbers(given, name) - axis.start) / (axis.stop - axis.start)
        if not times.isfinite().all():
            raise InputError(f"{name} has an empty or infinite time.")
        check_reach(times.detach().flatten().cpu().numpy(), self.schema)
        return times

    def classes(self, label: Any, count: int) -> Tensor:
        """[count] class indices, `UNKNOWN` where none is given. Without a label all are 0."""
        classes = max(len(self.schema.classes), 1)
        if isinstance(label, Tensor):
            if label.dtype != torch.int64 or ((label < UNKNOWN) | (label >= classes)).any():
                raise InputError(
                    f"A tensor in label= must hold int64 class indices from 0 to {classes - 1}. "
                    "Give the label's own values as a list."
                )
            indices = label
        else:
            cells = list(label) if pd.api.types.is_list_like(label) else [label]
            if not all(map(pd.api.types.is_scalar, cells)):
                raise InputError("Give label= one class, or a flat list with one for each row.")
            codes, found = pd.factorize(np.array(cells, dtype=object))
            indices = torch.tensor([*map(self.schema.class_index, found), UNKNOWN])[codes]
        indices = one_or_each(indices.to(self.device), "label=", count)
        return indices if classes > 1 else torch.zeros_like(indices)

    def covariates(self, given: Any, count: int) -> Tensor:
        """[count, c] the encoded covariates, static and then time-varying."""
        if isinstance(given, Tensor):
            shape = [count, self.schema.covariate_width]
            if list(given.shape) != shape:
                raise InputError(
                    f"covariates= has shape {list(given.shape)}, and the encoded covariates have "
                    f"{shape}. Give those, or values by name."
                )
            return self.numbers(given, "covariates=")
        if given is not None and not isinstance(given, Mapping):
            raise InputError("Give covariates= as {name: value}, or as a tensor of encoded ones.")
        known = {each.name: each for each in (*self.schema.covariates, *self.schema.varying)}
        encoded = {}
        for spelling, value in (given or {}).items():
            plain = value.tolist() if hasattr(value, "tolist") else value
            ((name, cells),) = stated_covariates({spelling: plain}, count, self.schema).items()
            encoded[name] = self._encoded(known[name], cells, value).expand(count, -1)
        if absent := [name for name in known if name not in encoded]:
            raise InputError(f"The model needs a value of {listing(absent)} in covariates=.")
        nothing = torch.empty(count, 0, dtype=torch.float64, device=self.device)
        return torch.cat([nothing, *(encoded[name] for name in known)], dim=1)

    def _encoded(self, covariate: Covariate, cells: np.ndarray, given: Any) -> Tensor:
        if np.isnan(cells).any() and not covariate.gaps:
            raise InputError(
                f"covariates= leaves a row without '{covariate.name}', which every training "
                "subject had. Fill it in."
            )
        warn_of_unseen_covariates((covariate,), [cells])
        encoded = self.numbers(covariate.encode(cells), covariate.name)
        scale = covariate.scale if isinstance(covariate, NumericCovariate) else 0
        if scale and isinstance(given, Tensor):
            # Adds zero, with the slope of the encoding.
            values = self.numbers(given, covariate.name).flatten().nan_to_num()
            encoded[:, 0] += (values - values.detach()) / scale
        return encoded


def _checked(name: str, domain: Domain, values: Tensor, precision: torch.dtype) -> Tensor:
    """Only bounds are checked: `push` gives values between whole numbers and between levels."""
    if not values.isfinite().all():
        raise InputError(
            f"x has an empty or infinite value of '{name}'. The flow moves whole visits; "
            "PanelFlow.log_density also takes empty cells."
        )
    lower, *_, upper = domain.levels or (domain.lower, domain.upper)
    outside = (values == 0) & domain.positive
    for side, bound in (-1, lower), (1, upper):
        if bound is not None:
            # In float32, a value on a bound such as 0.1 would otherwise lie beside it.
            on_bound = values == torch.tensor(bound, dtype=precision).item()
            values = torch.where(on_bound, values - values.detach() + bound, values)
            outside |= side * (values - bound) > 0
    if domain.declared and outside.any():
        raise InputError(
            f"x has a value outside the declared domain of '{name}' ({domain.describe()})."
        )
    return values


def _holds_numbers(given: Any) -> bool:
    """Whether `given` has no dates and no text. What is malformed is reported as numbers are."""
    try:
        return np.asarray(given).dtype.kind in "biuf"
    except (TypeError, ValueError, RuntimeError):
        return True
