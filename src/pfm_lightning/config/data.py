"""Options that say where a table is and how to read it."""

from dataclasses import dataclass, field
from typing import Literal

Code = str | int | float
Choice = str | int | float | bool | None


@dataclass
class SimulationOptions:
    """A simulated cohort, used in place of a table.

    Args:
        subjects: Number of subjects.
        features: Number of features.
        scores: Distribution of the subjects' scores.
        classes: Number of classes; 1 gives no label.
        seed: Seed of the simulation.
    """

    subjects: int = 200
    features: int = 2
    scores: Literal["gaussian", "gamma", "bimodal"] = "gaussian"
    classes: int = 1
    seed: int = 0


@dataclass
class DomainOptions:
    """The values that a feature can take. Any of the first five replaces detection for it.

    Args:
        lower: Smallest possible value.
        upper: Largest possible value.
        integer: Values are whole numbers.
        positive: Values are greater than zero.
        levels: The only possible values, lowest first: numbers or text. Two make a yes/no feature.
        censored: A column that marks limits: -1 or < where the truth is below, 1 or > above.
        decimals: Draws are rounded to this many decimals.
        categories: The only possible values, if they have no order.
        monotone: A subject's values never fall, or never rise. With false they may do both.
    """

    lower: float | None = None
    upper: float | None = None
    integer: bool = False
    positive: bool = False
    levels: list[str | int | float | bool] | None = None
    censored: str | None = None
    decimals: int | None = None
    categories: list[str | int | float | bool] | None = None
    monotone: Literal["increasing", "decreasing", False] | None = None

    @property
    def states_range(self) -> bool:
        """Whether these say which values are possible. With no option at all, any number is."""
        bounded = self.lower is not None or self.upper is not None or self.integer or self.positive
        others = {self.censored, self.decimals, self.monotone}
        return bounded or self.levels is not None or others == {None}


@dataclass
class DataOptions:
    """The training table.

    Args:
        path: A CSV, TSV, Parquet, Excel, SAS, SPSS or Stata file, one row a visit.
        rdataset: An R data set as package/item, in place of a file.
        simulate: A simulated cohort, in place of a file.
        subject: Column of subject ids.
        time: Column of visit times: numbers, dates or datetimes.
        features: Columns to model. By default, every other numeric column.
        label: Column with each subject's class.
        covariates: Columns that are fixed for a subject and condition the model.
        varying_covariates: Columns that change over time and condition the model, such as a dose.
        event_time: Column with the time at which a subject's follow-up ended.
        event: Column that says why: 0, no or empty if censored, and else the kind of event.
        categorical: Columns whose numbers are codes, not amounts, or whose letter case counts.
        name_column: For one row a measurement, the column that names the feature.
        value_column: For one row a measurement, the column that holds its value.
        relative_time: Count time from each subject's first visit.
        domains: Possible values by feature, e.g. {MMSE: {lower: 0, upper: 30, integer: true}}.
        detect_domains: Detect what values each feature can take. By default the preset decides.
        detect_errors: True keeps isolated extremes out of estimates; false lets them steer spreads.
        denoise: Smooth long series before training. By default the preset decides.
        validation_fraction: Share of subjects held out for validation.
        encoding: Encoding of a text file that is not UTF-8, e.g. cp1252 or utf-16.
        separator: Column separator of a text file. Detected by default.
        decimal: Decimal mark, a point or a comma. Detected by default.
        date_format: Format of dates written as text, e.g. %d/%m/%Y. Detected by default.
        sheet: Sheet of a workbook that has several.
        missing: Further spellings of an empty cell, e.g. [-999, refused], or {score: [99]}.
        subject_table: A second file, one row a subject, with covariates, label or outcome.
        wide: For one column a visit, the features that those are named after: [w] for w_0, w_4.
        visit_times: The time of each named visit, e.g. {Baseline: 0, Week 4: 4}.
        cluster: Column with the site, school or family that each subject is nested in.
        where: Keep the rows with these values, e.g. {EVID: 0, SITE: [1, 2], DTYPE: null}.
        censoring_codes: The values of the event column that mean censored, in place of 0.
        zeros: Words among numbers that mean 0, e.g. [none].
        varying_gaps: What an empty time-varying covariate means, e.g. {dose: carry}: carry if it
            is unchanged, or omit to set those visits aside.
        subject_within: Column, such as a site, at each of whose values the ids start again.
        replicate: Column that tells apart a subject's repeats at one time, such as an eye.
        unpaired: For one row a measurement, repeats at one time are each a visit of their own.
        event_time_divisor: Units of event_time in one of time, e.g. 30.44 for days beside months.
        lloq: By feature, the limit of values that are only marked as below it, e.g. {DV: 0.5}.
        limit_codes: What the values of a flag of limits mean, e.g. {1: below, 2: above}.
        weight: Column with each subject's sampling or propensity weight.
        reference: The levels that effects are against, e.g. {race: white}.
    """

    path: str | None = None
    rdataset: str | None = None
    simulate: SimulationOptions | None = None
    subject: str | None = None
    time: str | None = None
    features: list[str] | None = None
    label: str | None = None
    covariates: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    name_column: str | None = None
    value_column: str | None = None
    relative_time: bool = False
    domains: dict[str, DomainOptions] = field(default_factory=dict)
    detect_domains: bool | None = None
    denoise: bool | None = None
    validation_fraction: float = 0.2
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    sheet: str | None = None
    missing: list[Code] | dict[str, list[Code] | Code] = field(default_factory=list)
    detect_errors: bool | None = None
    varying_covariates: list[str] = field(default_factory=list)
    event_time: str | None = None
    event: str | None = None
    subject_table: str | None = None
    wide: list[str] | None = None
    visit_times: dict[str | int, float | None] | None = None
    cluster: str | None = None
    where: dict[str, list[Choice] | Choice] = field(default_factory=dict)
    censoring_codes: list[Code | bool] | None = None
    zeros: list[str] | None = None
    varying_gaps: dict[str, Literal["carry", "omit"]] | None = None
    subject_within: str | None = None
    replicate: str | None = None
    unpaired: bool | None = None
    event_time_divisor: float | None = None
    lloq: dict[str, float] | None = None
    limit_codes: dict[str | int, Literal["below", "above", "measured"]] | None = None
    weight: str | None = None
    reference: dict[str, Code | bool] | None = None

    @property
    def subject_columns(self) -> list[str]:
        """Those that are named, and have one value a subject."""
        names = [
            *self.covariates,
            self.label,
            self.event_time,
            self.event,
            self.cluster,
            self.weight,
        ]
        return [name for name in names if name is not None]

    @property
    def choices(self) -> dict[str, tuple[str, ...]]:
        """`where` as text, in which nothing stands for an empty cell."""
        lists = {k: v if isinstance(v, list) else [v] for k, v in self.where.items()}
        return {
            str(name): tuple("" if value is None else str(value) for value in values)
            for name, values in lists.items()
        }

    @property
    def missing_by_column(self) -> dict[str, tuple[str, ...]]:
        """`missing` as text, if it names columns."""
        named = self.missing.items() if isinstance(self.missing, dict) else ()
        return {
            str(name): tuple(map(str, codes if isinstance(codes, list) else [codes]))
            for name, codes in named
        }
