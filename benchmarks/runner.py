"""Compute the cells that a store lacks."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterable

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
    scale,
    synthetic_study,
    timings,
    trial_contrast,
    two_class,
    untidy_tables,
)
from benchmarks.harness.settings import Settings
from benchmarks.harness.simulated import Design
from benchmarks.harness.store import Cell, Store

EXPERIMENTS = {
    module.NAME: module.run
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
    )
}
STACKED_METHODS, STACK_SIZE = ("paper", "moment-loss", "vae"), 10

log = logging.getLogger("benchmarks")


def compute(cells: Iterable[Cell], store: Store, settings: Settings) -> list[Cell]:
    """Run and store the missing cells. A failure is logged and returned; the rest still run."""
    done, failed = store.read(), []
    pending = [cell for cell in cells if cell not in done]
    log.info("%d cells to compute", len(pending))
    for batch in batches(pending):
        started = time.process_time()
        try:
            found = list(EXPERIMENTS[batch[0].experiment](batch, settings))
        except Exception:
            log.exception("Failed: %s", batch)
            failed += batch
            continue
        seconds = round((time.process_time() - started) / len(batch), 1)
        for cell, measures in zip(batch, found, strict=True):
            store.add(cell, measures | {"cpu_seconds": seconds})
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
