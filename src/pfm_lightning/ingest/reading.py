"""Tables in, panels out: everything that the layers above read."""

from pfm_lightning.ingest.account import Account
from pfm_lightning.ingest.panels import read_points, read_visits, subject_keys
from pfm_lightning.ingest.schedules import read_schedule, read_targets
from pfm_lightning.ingest.time_lists import parse_times
from pfm_lightning.ingest.training_table import read_training

__all__ = [
    "Account",
    "parse_times",
    "read_points",
    "read_schedule",
    "read_targets",
    "read_training",
    "read_visits",
    "subject_keys",
]
