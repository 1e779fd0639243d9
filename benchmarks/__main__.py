"""Every table in turn, the README's last. The options are those of any one table."""

import sys

from benchmarks import (
    ablation,
    adjusted_effects,
    analyses,
    charts,
    classification,
    completion,
    contrasts,
    dropout,
    effects,
    events,
    every_task,
    headlines,
    intensive_care,
    kinds,
    leave_one_out,
    mixed_designs,
    random_cohorts,
    shapes,
    simulation,
    speed,
    study,
    study_designs,
    synthetic_tables,
    tables,
    trials,
)
from benchmarks.known_truth.designs import FAMILIES

_MODULES = (
    kinds,
    completion,
    dropout,
    contrasts,
    events,
    classification,
    charts,
    tables,
    simulation,
)
_MODULES += (trials, effects, shapes, mixed_designs, intensive_care, speed, ablation, study)
_MODULES += (
    analyses,
    study_designs,
    adjusted_effects,
    synthetic_tables,
    every_task,
    leave_one_out,
    headlines,
)
TABLES = [*map(random_cohorts.family_table, FAMILIES), *(module.TABLE for module in _MODULES)]

if __name__ == "__main__":
    raise SystemExit(max([table.main(sys.argv[1:]) for table in TABLES]))
