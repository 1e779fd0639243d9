"""Compute the cells that a store lacks."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable

from benchmarks.experiments import (
    adjusted_effects,
    covariate_effects,
    dropout_trial,
    event_risk,
    every_task,
    held_out_subject,
    hidden_visit,
    informative_dropout,
    mixed_design,
    mixed_kinds,
    one_class,
    past_the_range,
    random_cohort,
    random_trial,
    reference_chart,
    registry,
    scale,
    schedule_only,
    shape,
    small_classes,
    study_design,
    synthetic_study,
    synthetic_table,
    timings,
    trial_analysis,
    trial_contrast,
    two_class,
    two_processes,
    untidy_tables,
    wide_classes,
    wide_records,
)
from benchmarks.harness.settings import Settings
from benchmarks.harness.simulated import Design
from benchmarks.harness.stamp import stamp
from benchmarks.harness.store import Cell, Skipped, Store

_MODULES = {
    module.NAME: module
    for module in (
        one_class,
        two_class,
        hidden_visit,
        small_classes,
        mixed_kinds,
        held_out_subject,
        schedule_only,
        untidy_tables,
        timings,
        scale,
        random_cohort,
        mixed_design,
        dropout_trial,
        trial_contrast,
        random_trial,
        trial_analysis,
        study_design,
        adjusted_effects,
        covariate_effects,
        shape,
        event_risk,
        informative_dropout,
        synthetic_study,
        registry,
        wide_records,
        wide_classes,
        two_processes,
        reference_chart,
        past_the_range,
        synthetic_table,
        every_task,
    )
}
EXPERIMENTS = {name: module.run for name, module in _MODULES.items()}
STACKED_METHODS, STACK_SIZE = ("paper", "moment-loss", "vae"), 10

log = logging.getLogger("benchmarks")


def _cpu_seconds() -> float:
    """Some experiments measure in a process of their own, so children count too."""
    used = os.times()
    return used.user + used.system + used.children_user + used.children_system


def compute(cells: list[Cell], store: Store, settings: Settings, again: bool = False) -> list[Cell]:
    """Run and store what is missing and, `again`, what has another stamp than a result has now.

    A failure is logged and returned; the rest run.
    """
    done, failed, now = store.read(), [], stamp()
    pending = [c for c in cells if c not in done or (again and done[c] | now != done[c])]
    log.info("%d cells to compute", len(pending))
    for batch in batches(pending):
        started = _cpu_seconds()
        try:
            found = list(EXPERIMENTS[batch[0].experiment](batch, settings))
        except Skipped as reason:
            log.warning("Skipped %s: %s.", " ".join(map(str, batch[0][:3])), reason)
            continue
        except Exception:
            log.exception("Failed: %s", batch)
            failed += batch
            continue
        seconds = round((_cpu_seconds() - started) / len(batch), 1)
        for cell, measures in zip(batch, found, strict=True):
            store.add(cell, measures | {"cpu_seconds": seconds} | now)
            log.info("%s %s %s seed %d: %.1f s", *cell, seconds)
    return failed


def batches(cells: Iterable[Cell]) -> list[list[Cell]]:
    """Cells whose networks can be stacked go together, as do mmrm's; any other goes alone."""
    groups = defaultdict(list)
    for cell in cells:
        if cell.method in STACKED_METHODS and cell.experiment in (one_class.NAME, two_class.NAME):
            groups[cell.experiment, cell.method, Design.named(cell.data).features].append(cell)
        elif cell.method in STACKED_METHODS and cell.experiment in (shape.NAME, schedule_only.NAME):
            groups[cell[:3]].append(cell)
        elif cell.method == "mmrm":
            # R takes longer to start than to fit.
            groups[cell.method].append(cell)
        else:
            groups[cell].append(cell)
    return [
        group[start : start + STACK_SIZE]
        for group in groups.values()
        for start in range(0, len(group), STACK_SIZE)
    ]
