"""A second table, with one row a subject, joined to the visits."""

import warnings

import numpy as np
import pandas as pd

from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.categories import key_of, read_categories
from pfm_lightning.io.names import counted, listing
from pfm_lightning.io.table import Column, Table, annotated


def _keys(column: Column) -> pd.Series:
    found = read_categories(column)
    return pd.Series(np.array([*map(key_of, found.levels), None], dtype=object)[found.codes])


def joined(visits: Table, subjects: Table) -> pd.DataFrame:
    """The visits with the covariates, label and outcome that `subjects` has."""
    options, frame = visits.options, visits.frame.copy(deep=False)
    if options.subject is None:
        raise InputError("Set data.subject: the column of ids by which the two tables are joined.")
    if not (names := list(filter(subjects.has, options.subject_columns))):
        raise InputError(
            f"No column of {subjects.name} is a covariate, the label or an outcome of the model. "
            f"Its columns are: {listing(subjects.headers, 40)}."
        )
    listed = subjects.column(options.subject, "the subject")
    ids, wanted = _keys(listed).dropna(), _keys(visits.column(options.subject, "the subject"))
    if (again := ids.duplicated()).any():
        raise listed.error(again.idxmax(), "is there twice. Give one row a subject.")
    rows = np.append(ids.index, -1)[pd.Index(ids).get_indexer(wanted)]
    if len(absent := wanted[rows < 0].dropna().unique()):
        if (rows < 0).all():
            raise InputError(
                f"No id is in both tables: {visits.name} has {listing(absent, 3)}, and "
                f"{subjects.name} has {listing(ids.tolist(), 3)}. Spell them alike."
            )
        whom = f"{counted(len(absent), 'subject')}: {listing(absent, 10)}"
        warnings.warn(f"There is no row in {subjects.name} for {whom}.", PanelWarning, stacklevel=2)
    labels, sources = dict(visits.origin.get("labels", {})), {}
    for name in names:
        column = subjects.column(name, "a subject's column")
        cells = column.cells.reset_index(drop=True).reindex(rows)
        if visits.has(name):
            own = visits.column(name, "a subject's column")
            ours, theirs = _keys(own).to_numpy(), _keys(column).reindex(rows).to_numpy()
            if (differ := pd.notna(ours) & pd.notna(theirs) & (ours != theirs)).any():
                raise own.error(differ.argmax(), f"differs from {subjects.name}. Keep it in one.")
            mixed = np.where(pd.isna(ours), cells.astype(object), own.cells.astype(object))
            frame.isetitem(
                visits.position(name, "a subject's column"), pd.Series(mixed).infer_objects().array
            )
        else:
            frame[name] = cells.array
            labels[name] = column.value_labels
            sources[name] = subjects.name
    unseen = len(subjects) - len(np.unique(rows[rows >= 0]))
    note = f"From {subjects.name}: {listing(names)}."
    note += f" {counted(unseen, 'row')} of it had no visit." * bool(unseen)
    return annotated(frame, visits.frame, note, labels=labels, joined=sources)
