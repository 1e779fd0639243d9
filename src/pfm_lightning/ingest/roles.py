"""Which columns of a training table play which part."""

import re

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Ints
from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.console import as_argument
from pfm_lightning.errors import InputError
from pfm_lightning.ingest.limits import MIN_SUBJECTS, check_feature_count
from pfm_lightning.ingest.measurements import Measurements
from pfm_lightning.ingest.standards import BLQ
from pfm_lightning.io.categories import is_coded, read_categories
from pfm_lightning.io.names import by_name, fold, listing, matches, tidy
from pfm_lightning.io.numbers import numeric_share
from pfm_lightning.io.table import Column, Table
from pfm_lightning.io.wide import refuse_wide

# What spreadsheets, pandas and R call a column of row numbers.
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+|rownames")
_MARKS = re.compile(rf"evid|mdv|cens|{BLQ}|(?:\w\w)?[lu]loq|operator concept id")


def assign_roles(table: Table) -> dict[int, str]:
    """The option that names each column, by position. Every name must match one column."""
    options = table.options
    if not table.has(options.time):
        refuse_wide(table)
    absent = [f"data.{key}" for key in ("subject", "time") if getattr(options, key) is None]
    if absent:
        raise InputError(
            f"Set {' and '.join(absent)}: the columns that say whose visit a row is, and when. "
            f"The columns of {table.name} are: {listing(table.headers, 40)}."
        )
    if (options.name_column is None) != (options.value_column is None):
        raise InputError(
            "One row a measurement needs both data.name_column and data.value_column. "
            "Set both, or neither."
        )
    if (options.event_time is None) != (options.event is None):
        raise InputError(
            "Events need both data.event_time and data.event: when each subject's follow-up ended, "
            "and why. Set both, or neither."
        )
    keys = ("subject", "time", "label", "name_column", "value_column", "event_time", "event")
    named = [(key, getattr(options, key)) for key in (*keys, "cluster", "weight")]
    named += [("covariates", name) for name in options.covariates]
    named += [("varying_covariates", name) for name in options.varying_covariates]
    check_feature_count(len(options.features or ()))
    if options.name_column is None:
        named += [("features", name) for name in options.features or ()]
    roles: dict[int, str] = {}
    for key, name in named:
        if name is not None:
            position = table.position(name, f"data.{key}")
            if position in roles:
                raise InputError(
                    f"Column '{name}' is named in data.{roles[position]} and again in data.{key}. "
                    "Name each column once."
                )
            roles[position] = key
    for stated in options.domains.values():
        if stated.censored is not None:
            roles.setdefault(table.position(stated.censored, "censored in data.domains"), "domains")
    for name in options.where:
        roles.setdefault(table.position(name, "data.where"), "where")
    for key in ("subject_within", "replicate"):
        if (name := getattr(options, key)) is not None:
            roles.setdefault(table.position(name, f"data.{key}"), key)
    for name in options.varying_gaps or ():
        if not matches(name, options.varying_covariates):
            raise InputError(f"data.varying_gaps names '{name}'. Add it to varying_covariates too.")
    if (divisor := options.event_time_divisor) is not None and not 0 < divisor < np.inf:
        raise InputError(f"data.event_time_divisor is {divisor}. Give a number above 0.")
    if options.censoring_codes is not None and not (options.censoring_codes and options.event):
        raise InputError("data.censoring_codes needs at least one code, and data.event.")
    for name in options.categorical:
        if not matches(name, names_of_things(options)):
            raise InputError(f"data.categorical names '{name}'. Add it to data.covariates too.")
    return roles


def names_of_things(options: DataOptions) -> list[str]:
    """The columns whose cells may be names."""
    keys = [options.subject, options.label, options.event, options.cluster]
    return [*filter(None, keys), *options.covariates, *options.varying_covariates]


def choose_features(table: Table, roles: dict[int, str]) -> tuple[list[str], list[str] | None]:
    """The features in the user's order and, if they were not named, the columns left out."""
    options = table.options
    unused: list[str] | None = None
    if options.features is not None:
        features = [tidy(name) for name in options.features]
    elif options.name_column is not None:
        levels = read_categories(table.column(options.name_column, "data.name_column")).levels
        # Of CRP and "CRP.", the plain one names both.
        texts = sorted(map(str, levels), key=lambda text: not text.endswith("."))
        spellings = {fold(text.rstrip(".")): text for text in texts}
        features = by_name(spellings.values())
        unused = [name for i, name in enumerate(table.headers) if i not in roles and name]
    else:
        features, unused = _numeric_columns(table, roles)
        if options.wide:
            repeated = [name for name in options.wide if table.position(name, "wide") not in roles]
            unused += [name for name in features if not matches(name, repeated)]
            features = repeated
    if not features:
        raise InputError(
            f"There is no feature to model in {table.name}. Name numeric columns in "
            f"data.features. Its columns are: {listing(table.headers, 40)}."
        )
    check_feature_count(len(features))
    if options.name_column is not None:
        taken = [
            options.subject,
            options.time,
            *options.subject_columns,
            *options.varying_covariates,
        ]
        for index, name in enumerate(features):
            if name in taken or name in features[:index]:
                raise InputError(
                    f"The feature '{name}' has the name of another feature or column. Rename "
                    "it, or leave it out of data.features."
                )
    return features, unused


def _numeric_columns(table: Table, roles: dict[int, str]) -> tuple[list[str], list[str]]:
    features, unused = [], []
    graded = [
        name for name, stated in table.options.domains.items() if stated.levels or stated.categories
    ]
    graded += table.options.wide or []
    for position, name in enumerate(table.headers):
        if position in roles:
            continue
        share = numeric_share(column := Column(table, name, table.frame.iloc[:, position]))
        if _UNNAMED.fullmatch(name):
            if not np.isnan(share):
                unnamed = f"column {position + 1} (no name)"
                unused.append("rownames (row labels)" if name == "rownames" else unnamed)
        elif _MARKS.fullmatch(fold(name)) and not matches(name, graded):
            unused.append(f"{name} (marks rows)")
        elif (share >= 0.5 and not is_coded(column)) or matches(name, graded):
            features.append(name)
        else:
            unused.append(f"{name} ({'empty' if np.isnan(share) else 'not numeric'})")
    return features, unused


def check_features_change(cells: Measurements, visits: Ints) -> None:
    """Refuse an unnamed feature that is fixed for a subject. `visits` counts each subject's."""
    table, options, names = cells.rows.table, cells.rows.table.options, cells.names
    if options.features is not None or options.wide or (visits > 1).sum() < MIN_SUBJECTS:
        return
    by_subject = pd.DataFrame(cells.values).groupby(cells.rows.owners)
    changes = (by_subject.max() > by_subject.min()).any()
    # A test that few subjects have, and hardly any twice, has had no chance to change.
    counts = by_subject.count()
    shown = ((counts > 1).sum() >= MIN_SUBJECTS) | ((counts > 0).mean() >= 0.5)
    fixed = [name for name, is_fixed in zip(names, shown & ~changes, strict=True) if is_fixed]
    if fixed := [name for name in fixed if not matches(name, [*options.domains])]:
        others, every = [name for name in names if name not in fixed], as_argument(list(names))
        covariates = as_argument([*options.covariates, *fixed])
        lines = [
            f"No features are named, and in {table.name} these never change within a subject, like "
            f"a covariate or a copy of the label: {listing(fixed)}.",
            f"To leave them out, give --data.features {as_argument(others)}" * bool(others),
            f"To adjust for them, give --data.covariates {covariates}"
            * bool(others and not options.name_column),
            f"To model them, give --data.features {every}",
        ]
        raise InputError("\n".join(filter(None, lines)))


def declared_domains(options: DataOptions, features: list[str]) -> dict[str, DomainOptions]:
    """What the user stated in data.domains, by feature."""
    declared = {}
    for name, stated in options.domains.items():
        if matches(name, [*options.covariates, *options.varying_covariates]):
            continue
        found = matches(name, features)
        if len(found) != 1:
            raise InputError(
                f"data.domains names '{name}', which is not a feature or a covariate. "
                f"The features are: {listing(features)}."
            )
        if not -15 <= (stated.decimals or 0) <= 15:
            raise InputError(f"The decimals of '{name}' in data.domains must be -15 to 15.")
        declared[features[found[0]]] = stated
    return declared
