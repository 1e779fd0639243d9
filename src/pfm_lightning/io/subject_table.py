"""A second table, with one row a subject, joined to the visits."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.categories import read_categories
from pfm_lightning.io.choice import chosen, failures, holds, where_flag
from pfm_lightning.io.names import counted, listing, matches
from pfm_lightning.io.table import Column, Table, annotated


def _keys(column: Column) -> pd.Series:
    return pd.Series(read_categories(column).keys(), dtype=object)


def _spelling(name: str, subjects: Table) -> str:
    """An event time has an underscore added if the visits use its name, as ADaM's AVAL."""
    renamed = name == subjects.options.event_time and not subjects.has(name)
    return name.removesuffix("_") if renamed else name


def _twice(visits: Table, subjects: Table) -> str:
    """The complaint of a repeated id, with the choice of a parameter if that tells rows apart."""
    name = "PARAMCD"
    found = read_categories(subjects.column(name)).levels if subjects.has(name) else []
    if len(found) < 2:
        return "is there twice. Give one row a subject, or choose rows with data.where."
    measured: list[Any] = []
    if visits.has(name):
        measured = read_categories(visits.take(chosen(visits)).column(name)).levels
        measured = [
            level for level in measured if matches(level, visits.options.features or [])
        ] or measured
    return (
        f"has a row for each of {listing(found)} in '{name}'. Keep one of them, as with "
        f"{where_flag(visits.options, {name: [*measured, found[0]]})}"
    )


def joined(visits: Table, subjects: Table) -> pd.DataFrame:
    """The visits with the covariates, label and outcome that `subjects` has."""
    options, frame = visits.options, visits.frame.copy(deep=False)
    if options.subject is None:
        raise InputError("Set data.subject: the column of ids by which the two tables are joined.")
    spellings = {name: _spelling(name, subjects) for name in options.subject_columns}
    names = [name for name, spelling in spellings.items() if subjects.has(spelling)]
    # A subject whom only this table rules out has its visits set aside by the same columns.
    flags = [name for name in options.where if subjects.has(name) and not visits.has(name)]
    if not names + flags:
        raise InputError(
            f"No column of {subjects.name} is a covariate, the label or an outcome of the model. "
            f"Its columns are: {listing(subjects.headers, 40)}."
        )
    listed = subjects.column(options.subject, "the subject")
    ids, wanted = _keys(listed).dropna(), _keys(visits.column(options.subject, "the subject"))
    kept = ids[chosen(subjects)[ids.index]]
    if (again := kept.duplicated()).any():
        raise listed.error(again.idxmax(), _twice(visits, subjects.take(kept.index)))
    failed = failures(subjects)
    ruled_out = np.any([np.zeros(len(subjects), bool), *(failed[name] for name in flags)], axis=0)
    ids = pd.concat([kept, ids[ruled_out[ids.index]]]).drop_duplicates()
    rows = np.append(ids.index, -1)[pd.Index(ids).get_indexer(wanted)]
    if len(absent := wanted[(rows < 0) & chosen(visits)].dropna().unique()):
        if not len(ids) and options.where:
            shared = [name for name in options.where if subjects.has(name)]
            raise InputError(
                f"data.where keeps no row of {subjects.name}. It applies to both tables, so list "
                f"the values of {listing(shared)} that you want from either."
            )
        if (rows < 0).all():
            raise InputError(
                f"No id is in both tables: {visits.name} has {listing(absent, 3)}, and "
                f"{subjects.name} has {listing(ids.tolist(), 3)}. Spell them alike."
            )
        whom = f"{counted(len(absent), 'subject')}: {listing(absent, 10)}"
        warnings.warn(f"There is no row in {subjects.name} for {whom}.", PanelWarning, stacklevel=2)
    labels, sources = dict(visits.origin.get("labels", {})), {}
    for name in dict.fromkeys(names + flags):
        column = subjects.column(spellings.get(name, name), "a subject's column")
        cells = column.cells.reset_index(drop=True).reindex(rows)
        if visits.has(name):
            written = visits.column(name, "a subject's column")
            ours, theirs = _keys(written).to_numpy(), _keys(column).reindex(rows).to_numpy()
            if (
                differ := pd.notna(ours) & pd.notna(theirs) & (ours != theirs) & chosen(visits)
            ).any():
                raise written.error(
                    differ.argmax(), f"differs from {subjects.name}. Keep it in one."
                )
            mixed = np.where(pd.isna(ours), cells.astype(object), written.cells.astype(object))
            frame.isetitem(
                visits.position(name, "a subject's column"), pd.Series(mixed).infer_objects().array
            )
        else:
            frame[name] = cells.array
            labels[name] = column.value_labels
            sources[name] = subjects.name
    met = {
        name: [
            value for value in values if holds(subjects.column(name, "data.where"), [value]).any()
        ]
        for name, values in options.choices.items()
        if subjects.has(name)
    }
    unseen = len(np.setdiff1d(np.flatnonzero(chosen(subjects)), rows))
    note = f"From {subjects.name}: {listing(names + flags)}."
    note += f" {counted(unseen, 'row')} of it had no visit." * bool(unseen)
    others = len(subjects) - chosen(subjects).sum()
    note += f" data.where rules out {counted(others, 'row')} of it." * bool(others)
    return annotated(frame, visits.frame, note, labels=labels, joined=sources, chosen=met)
