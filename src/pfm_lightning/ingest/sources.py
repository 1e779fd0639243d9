"""Where the training table comes from."""

from dataclasses import replace
from typing import Any

from pfm_lightning.config.data import DataOptions
from pfm_lightning.errors import InputError
from pfm_lightning.io.files import read_rdataset
from pfm_lightning.io.names import matches
from pfm_lightning.simulation import Simulation


def training_source(table: Any, options: DataOptions) -> tuple[Any, DataOptions, Simulation | None]:
    """The table or path to read, the options to read it by, and the simulation behind it.

    A `table` that is given goes before whatever `options` name.
    """
    source, options, simulation = (table, options, None) if table is not None else _named(options)
    if options.subject_table is not None and not isinstance(source, tuple):
        source = source, options.subject_table
    taken = [options.time, options.value_column, *(options.features or ())]
    if isinstance(source, tuple) and matches(options.event_time, [*filter(None, taken)]):
        options = replace(options, event_time=f"{options.event_time}_")
    return source, replace(options, subject_table=None), simulation


def _named(options: DataOptions) -> tuple[Any, DataOptions, Simulation | None]:
    named = [f"data.{key}" for key in ("path", "rdataset", "simulate") if getattr(options, key)]
    if len(named) != 1:
        found = f"{' and '.join(named)} are both set" if named else "No table is given"
        raise InputError(f"{found}. Set exactly one of data.path, data.rdataset and data.simulate.")
    if options.simulate is None:
        return options.path or read_rdataset(str(options.rdataset)), options, None
    design = options.simulate
    simulation = Simulation(design.features, design.scores, design.classes)
    columns = replace(
        options,
        subject="id",
        time="time",
        features=simulation.feature_names,
        label="label" if design.classes > 1 else None,
    )
    return simulation.table(design.subjects, design.seed), columns, simulation
