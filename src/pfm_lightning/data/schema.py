"""What a fitted model remembers about its table."""

from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.config.data import DataOptions
from pfm_lightning.data.axis import REACH, TimeAxis
from pfm_lightning.data.categories import indicator, indicators
from pfm_lightning.data.clusters import Clustering
from pfm_lightning.data.courses import Course
from pfm_lightning.data.covariates import (
    CategoricalCovariate,
    Covariate,
    columns_of,
    encode_covariates,
    whole_if_possible,
)
from pfm_lightning.data.design import Design
from pfm_lightning.data.domains import Domain
from pfm_lightning.data.follow_up import FollowUp
from pfm_lightning.data.panel import Panel
from pfm_lightning.data.records import from_record, to_record
from pfm_lightning.data.weights import Weighting
from pfm_lightning.errors import InputError
from pfm_lightning.io.categories import Level, find_level
from pfm_lightning.io.names import listing


@dataclass(frozen=True)
class Reading:
    """The options of the training table that also apply to later tables; see `DataOptions`."""

    name_column: str | None = None
    value_column: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()
    missing_by_column: dict[str, tuple[str, ...]] = field(default_factory=dict)
    wide: tuple[str, ...] = ()
    visit_times: dict[str, float | None] = field(default_factory=dict)
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    censoring_codes: tuple[Level, ...] = ()
    zeros: tuple[str, ...] = ()
    varying_gaps: dict[str, str] = field(default_factory=dict)
    subject_within: str | None = None
    replicate: str | None = None
    unpaired: bool | None = None
    event_time_divisor: float | None = None
    lloq: dict[str, float] = field(default_factory=dict)
    limit_codes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, options: DataOptions) -> "Reading":
        kept = {entry.name: getattr(options, entry.name) for entry in fields(cls)}
        kept["missing"] = () if options.missing_by_column else tuple(map(str, options.missing))
        kept["where"] = options.choices
        for name in ("wide", "censoring_codes", "zeros"):
            kept[name] = tuple(kept[name] or ())
        for name in ("visit_times", "varying_gaps", "lloq", "limit_codes"):
            kept[name] = {str(key): value for key, value in (kept[name] or {}).items()}
        return cls(**kept)

    def as_options(self) -> dict[str, Any]:
        options = asdict(self)
        by_column = {k: list(v) for k, v in options.pop("missing_by_column").items()}
        return options | {
            "missing": by_column or list(self.missing),
            "wide": list(self.wide),
            "zeros": list(self.zeros),
            "where": {name: list(values) for name, values in self.where.items()},
            "censoring_codes": list(self.censoring_codes) or None,
        }


@dataclass(frozen=True)
class Coding:
    """How a feature is written: as `levels` that count 0, 1, ..., or with a `flag` for limits."""

    levels: tuple[Level, ...] = ()
    flag: str | None = None


@dataclass(frozen=True)
class Schema:
    """Column names, units and encodings. It holds no training rows.

    Attributes:
        subject: The column of subject ids.
        time: The column of times.
        label: The column of classes, if any.
        classes: The sorted label values.
        features: The modelled features, sorted by name.
        columns: All features in the user's order, constants included.
        constants: The value of each feature that never varied.
        domains: One for each of `features`.
        covariates: Their encoders, sorted by name.
        axis: The map to model time.
        reading: How later tables are read.
        unvisited: Stretches of model time that lie far from the training visits.
        codings: By name, of the features that are not plain numbers.
        varying: The encoders of the time-varying covariates, sorted by name.
        starts: The usual value of each of those at a first visit.
        event_time: The column of the times at which follow-up ended, if any.
        event: The column of the reasons.
        kinds: Its values that are events.
        follow_up: When subjects are seen, from format 2 on.
        clustering: The sites, schools or families, if subjects are nested in any.
        disclosures: Why the model must not be stored, each with its remedy.
        weighting: The column of the subjects' weights, if they have any.
        references: By name, the levels that effects are against, unless that is the commonest.
        courses: How each time-varying covariate goes, from format 4 on.
        off_schedule: The features that plainly differ at unscheduled visits.
        categories: By name, those of each unordered feature. Each but the last is among `columns`,
            as a yes/no feature that is empty once an earlier one is yes.
        design: How subjects leave and cells are empty, from format 4 on.
        reach: How far beyond the fitted times the model answers. It is not saved.
    """

    subject: str
    time: str
    label: str | None
    classes: tuple[Level, ...]
    features: tuple[str, ...]
    columns: tuple[str, ...]
    constants: dict[str, float]
    domains: tuple[Domain, ...]
    covariates: tuple[Covariate, ...]
    axis: TimeAxis
    reading: Reading = field(default_factory=Reading)
    unvisited: tuple[tuple[float, float], ...] = ()
    codings: dict[str, Coding] = field(default_factory=dict)
    varying: tuple[Covariate, ...] = ()
    starts: tuple[float, ...] = ()
    event_time: str | None = None
    event: str | None = None
    kinds: tuple[Level, ...] = ()
    follow_up: FollowUp | None = None
    clustering: Clustering | None = None
    disclosures: tuple[str, ...] = ()
    weighting: Weighting | None = None
    references: dict[str, Level] = field(default_factory=dict)
    courses: tuple[Course, ...] = ()
    off_schedule: tuple[str, ...] = ()
    categories: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    design: Design | None = None
    reach: float = field(default=REACH, compare=False)

    def __post_init__(self) -> None:
        if not self.features or len(self.domains) != len(self.features):
            raise ValueError("each feature needs one domain")
        names = [*self.features, *self.constants]
        if not sorted(self.columns) == sorted(names) == sorted({*names}):
            raise ValueError("the columns are not the features and constants")
        if (self.label is None) != (not self.classes):
            raise ValueError("a label and its classes go together")
        if len(self.varying) != len(self.starts):
            raise ValueError("each time-varying covariate needs a start")
        for covariate in (*self.covariates, *self.varying):
            if not set(covariate.rare) <= set(range(len(covariate.shares))):
                raise ValueError(f"{covariate.name} lacks a level that it calls rare")

    @property
    def written(self) -> list[str]:
        """The features as the user's table has them."""
        return [*dict.fromkeys(self.column_of.get(name, name) for name in self.columns)]

    @cached_property
    def column_of(self) -> dict[str, str]:
        """The unordered feature that each of their yes/no ones belongs to."""
        return {self.features[a]: name for name, places in self.unordered.items() for a in places}

    @cached_property
    def unordered(self) -> dict[str, list[int]]:
        """By name, the places among `features` of each unordered feature's yes/no ones."""
        return {
            name: [self.features.index(indicator(name, level)) for level in levels[:-1]]
            for name, levels in self.categories.items()
        }

    @property
    def ordered(self) -> list[str]:
        """The `columns` whose values have an order."""
        return [name for name in self.written if name not in self.categories]

    @property
    def summarised(self) -> list[str]:
        """What has a mean: the ordered features, and each category of the others."""
        return [
            each
            for name in self.written
            for each in [indicator(name, level) for level in self.categories.get(name, ())]
            or [name]
        ]

    @property
    def static_width(self) -> int:
        """The number of columns of `Panel.covariates`."""
        return sum(covariate.width for covariate in self.covariates)

    @property
    def covariate_width(self) -> int:
        """The number of columns that the model takes: those, and then the time-varying ones."""
        return self.static_width + sum(covariate.width for covariate in self.varying)

    @cached_property
    def pooling(self) -> Floats:
        """[c, c] from the encoded covariates to those that the model sees."""
        whole = np.eye(self.covariate_width)
        for covariate, place in columns_of((*self.covariates, *self.varying)):
            whole[place, place] = covariate.pooling
        return whole

    def inputs(self, static: Floats, plan: Floats | None) -> Floats:
        """[N, c] what the model sees of encoded `static` covariates, and of a `plan` [N, v]."""
        if self.varying:
            # What is not planned is at its usual start, unless a plan can leave it empty.
            values = np.tile(self.starts, (len(static), 1))
            if plan is not None:
                values = np.where(np.isnan(plan) & [not c.gaps for c in self.varying], values, plan)
            static = np.hstack([static, encode_covariates(self.varying, [*values.T], len(static))])
        pools = any(c.rare or c.rare_gaps for c in (*self.covariates, *self.varying))
        return static @ self.pooling if pools else static

    def predictors(self, panel: Panel) -> Floats:
        """[n, ·] what the `courses` depend on: the static covariates, and the class if known."""
        pooling = self.pooling[: self.static_width, : self.static_width]
        classes = (panel.labels[:, None] == np.arange(len(self.classes))) - 0.5
        return np.hstack([panel.covariates @ pooling, 2 * classes * (panel.labels >= 0)[:, None]])

    def with_courses(self, panel: Panel, rng: np.random.Generator) -> Panel:
        """`panel`, with the time-varying covariates that it lacks drawn."""
        if not self.courses or not (panel.varying is None or np.isnan(panel.varying).any()):
            return panel
        pairs, static = zip(self.courses, self.varying, strict=True), self.predictors(panel)
        drawn = np.column_stack(
            [
                self.rounded(each.name, course.draw(each, panel, static, rng))
                for course, each in pairs
            ]
        )
        if panel.varying is not None:
            drawn = np.where(np.isnan(panel.varying), drawn, panel.varying)
        return replace(panel, varying=drawn, changed=None)

    def rounded(self, name: str, values: Floats) -> Floats:
        """Drawn `values` of a covariate or a feature, with the decimals of the training table."""
        decimals = None if self.design is None else self.design.decimals.get(name)
        if decimals is not None and name in self.features:
            domain = self.domains[self.features.index(name)]
            decimals = decimals if domain.decimals is None else domain.decimals
            return replace(domain, decimals=decimals).nearest(values)
        return values if decimals is None else values.round(decimals) + 0.0

    def empty_cells(self, values: Floats) -> Mask:
        """[N, p] as the user sees them: an unordered feature's is that of its first category."""
        empty = np.isnan(values)
        for places in self.unordered.values():
            empty[:, places[1:]] = False
        return empty

    def as_read(self, values: Floats, empty: Mask | bool = False) -> Floats:
        """Drawn `values` [N, p] as they would be read from a table with these `empty_cells`."""
        values = np.where(empty, np.nan, values)
        for places in self.unordered.values():
            settled = ~(values[:, places[:-1]] < 0.5).cumprod(1, dtype=bool)
            values[:, places[1:]] = np.where(settled, np.nan, values[:, places[1:]])
        return values

    def check_storable(self) -> None:
        """Refuse to store a model that has `disclosures`."""
        if self.disclosures:
            raise InputError(
                "A saved model would give away the values of a few subjects. "
                f"{' '.join(self.disclosures)} In Python, a fit without a folder stores nothing."
            )

    @property
    def options(self) -> DataOptions:
        """The options by which later tables are read."""
        return DataOptions(
            subject=self.subject,
            time=self.time,
            features=self.written,
            label=self.label,
            covariates=[covariate.name for covariate in self.covariates],
            varying_covariates=[covariate.name for covariate in self.varying],
            categorical=[c.name for c in self.varying if isinstance(c, CategoricalCovariate)],
            event_time=self.event_time,
            event=self.event,
            cluster=self.clustering.column if self.clustering else None,
            weight=self.weighting.column if self.weighting else None,
            relative_time=self.axis.relative,
            **self.reading.as_options(),
        )

    def class_index(self, label: Any) -> int:
        """The position in `classes` of a label value, or of its text."""
        if not self.classes:
            raise InputError(
                f"The model was fitted without a label, so it has no class '{label}'. "
                "Leave the label out, or fit with data.label."
            )
        index = find_level(label, self.classes)
        if index < 0:
            raise InputError(
                f"'{label}' is not a class of '{self.label}'. "
                f"Use one of: {listing(self.classes, 50)}."
            )
        return index

    def numbers(self, values: Floats) -> Floats:
        """[..., ·] the `summarised` columns, from `values` [..., p] in the order of `features`."""
        cells = {name: np.full(values.shape[:-1], value) for name, value in self.constants.items()}
        cells |= zip(self.features, np.moveaxis(values, -1, 0), strict=True)
        for name, levels in self.categories.items():
            shares = np.moveaxis(indicators(values[..., self.unordered[name]]), -1, 0)
            cells |= {indicator(name, k): x for k, x in zip(levels, shares, strict=True)}
        return np.stack([cells[name] for name in self.summarised], -1)

    def frame(self, ids: Any, stamps: Any, values: Any) -> pd.DataFrame:
        """The user's table of [N] ids, [N] stamps and [N, p] values in the order of `features`."""
        values = np.asarray(values, dtype=np.float64)
        cells = {
            name: whole_if_possible(column) if domain.integer else column
            for name, domain, column in zip(self.features, self.domains, values.T, strict=True)
        }
        for name, constant in self.constants.items():
            cells[name] = whole_if_possible(np.full(len(values), constant))
        for name, coding in self.codings.items():
            if coding.levels:
                places = np.nan_to_num(np.round(cells[name]), nan=-1).astype(np.int64)
                cells[name] = pd.Series(coding.levels).reindex(places).to_numpy()
        for name, levels in self.categories.items():
            shares = indicators(values[:, self.unordered[name]])
            places = np.where(np.isnan(shares[:, 0]), -1, np.nan_to_num(shares).argmax(1))
            cells[name] = pd.Series(levels).reindex(places).to_numpy()
        keys = {self.subject: np.asarray(ids), self.time: np.asarray(stamps)}
        return pd.DataFrame(keys | {name: cells[name] for name in self.written})

    def to_dict(self) -> dict[str, Any]:
        """The schema as plain JSON values."""
        return to_record(self)

    @classmethod
    def from_dict(cls, record: Any) -> "Schema":
        """The inverse of `to_dict`, which checks every value."""
        try:
            return from_record(cls, record)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The saved description of the table is damaged ({error}). "
                "Restore the model's folder from a copy, or fit again."
            ) from error
