"""Compute the cells that a store lacks, or has from other code."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from benchmarks.experiments import (
    dropout_trial,
    event_risk,
    five_fold,
    held_out_subject,
    hidden_visit,
    informative_dropout,
    mixed_kinds,
    one_class,
    random_cohort,
    registry,
    scale,
    synthetic_study,
    timings,
    trial_contrast,
    two_class,
    untidy_tables,
    wide_records,
)
from benchmarks.harness.settings import Settings
from benchmarks.harness.simulated import Design
from benchmarks.harness.sources import source_of
from benchmarks.harness.store import Cell, Results, Skipped, Store
from benchmarks.methods.panel_flow import VARIANTS

_MODULES = {
    module.NAME: module
    for module in (
        one_class,
        two_class,
        hidden_visit,
        five_fold,
        mixed_kinds,
        held_out_subject,
        untidy_tables,
        timings,
        scale,
        random_cohort,
        dropout_trial,
        trial_contrast,
        event_risk,
        informative_dropout,
        synthetic_study,
        registry,
        wide_records,
    )
}
EXPERIMENTS = {name: module.run for name, module in _MODULES.items()}
# Every cell of these times the package, so none of them can be checked by computing it again.
_TIMED = (timings.NAME, scale.NAME, registry.NAME, wide_records.NAME)
_NO_MEASURES = ("source", "checked", "cpu_seconds", "fit_seconds", "picture")
STACKED_METHODS, STACK_SIZE = ("paper", "moment-loss", "vae"), 10

log = logging.getLogger("benchmarks")


def source(cell: Cell) -> str:
    """The digest of the code that would compute `cell` now."""
    ours = cell.experiment in (*_TIMED, informative_dropout.NAME) or cell.method in VARIANTS
    return source_of(_MODULES[cell.experiment].__name__.replace(".", "/") + ".py", ours)


def stale(cells: Iterable[Cell], results: Results) -> list[Cell]:
    """Those that are stored, but were neither computed nor checked with the present code."""
    stored = ((cell, results[cell]) for cell in cells if cell in results)
    return [cell for cell, m in stored if source(cell) not in (m.get("source"), m.get("checked"))]


def recheck(cells: list[Cell], store: Store, settings: Settings) -> None:
    """Keep a method's stale cells if the first of them comes out the same again."""
    results, groups = store.read(), defaultdict(list)
    for cell in stale(cells, results):
        if cell.experiment not in _TIMED:
            groups[cell.experiment, cell.method, results[cell].get("source")].append(cell)
    for (experiment, method, _), group in groups.items():
        (found,) = EXPERIMENTS[experiment](group[:1], settings)
        same = _agree(results[group[0]], found)
        log.info("%s %s: %s", experiment, method, "unchanged" if same else "changed")
        for cell in group if same else ():
            store.add(cell, results[cell] | {"checked": source(cell)})


def _agree(stored: object, found: object) -> bool:
    if isinstance(stored, dict) and isinstance(found, dict):
        names = (stored.keys() | found.keys()) - set(_NO_MEASURES)
        return all(_agree(stored.get(name), found.get(name)) for name in names)
    if isinstance(stored, list) and isinstance(found, list | tuple):
        return len(stored) == len(found) and all(map(_agree, stored, found))
    if isinstance(stored, float) and found is not None:
        return bool(np.isclose(stored, found, rtol=1e-4, atol=1e-6, equal_nan=True))
    return stored == found


def _cpu_seconds() -> float:
    """Some experiments measure in a process of their own, so children count too."""
    used = os.times()
    return used.user + used.system + used.children_user + used.children_system


def compute(cells: list[Cell], store: Store, settings: Settings) -> list[Cell]:
    """Run and store what is missing or stale. A failure is logged and returned; the rest run."""
    done, failed = store.read(), []
    outdated = set(stale(cells, done))
    pending = [cell for cell in cells if cell not in done or cell in outdated]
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
            store.add(cell, measures | {"cpu_seconds": seconds, "source": source(cell)})
            log.info("%s %s %s seed %d: %.1f s", *cell, seconds)
    return failed


def batches(cells: Iterable[Cell]) -> list[list[Cell]]:
    """Simulated cells whose networks can be stacked go together; any other goes alone."""
    groups = defaultdict(list)
    for cell in cells:
        if cell.method in STACKED_METHODS and cell.experiment in (one_class.NAME, two_class.NAME):
            groups[cell.experiment, cell.method, Design.named(cell.data).features].append(cell)
        else:
            groups[cell].append(cell)
    return [
        group[start : start + STACK_SIZE]
        for group in groups.values()
        for start in range(0, len(group), STACK_SIZE)
    ]
