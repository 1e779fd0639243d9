"""Following the options that a refusal proposes."""

import re
import shlex

import pytest

from pfm_lightning import InputError
from pfm_lightning.cli.main import parse
from pfm_lightning.config.data import DataOptions
from pfm_lightning.config.settings import build
from pfm_lightning.ingest.reading import read_training


def read(source, **changes):
    given = {"subject": "id", "time": "t", "features": ["y"]} | changes
    return read_training(source, build(DataOptions, given, "data"))[:2]


def proposed(source, cause, **changes):
    """The options with each remedy that ends a line of the refusal, as a shell would pass it on."""
    with pytest.raises(InputError, match=cause) as refusal:
        read(source, **changes)
    found = re.findall(r"^.*--data\.(\w+) (.*)$", str(refusal.value), re.MULTILINE)
    return [
        changes | {key: parse("fit", [f"--data.{key}", *shlex.split(value)])[1].data.as_dict()[key]}
        for key, value in found
    ]
