from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfm_lightning.config.data import DataOptions, DomainOptions
from pfm_lightning.ingest.panels import read_visits_until
from pfm_lightning.ingest.reading import read_targets, read_training, read_visits
from pfm_lightning.io import categories, numbers
from pfm_lightning.io.single_precision import as_typed
from tests.ingest.tables import assert_same

pytestmark = pytest.mark.filterwarnings("error::pfm_lightning.PanelWarning")

IDS = np.arange(12).repeat(3)
TYPED = pd.DataFrame({"id": IDS, "t": np.tile([0.1, 0.3, 0.7], 12), "y": np.arange(64, 100) / 10})
TYPED = TYPED.assign(grade=np.tile([0.1, 0.4, 0.9, 0.1], 9), dose=(1 + IDS % 2 * 2) / 10)
SINGLE = TYPED.astype(dict.fromkeys(["t", "y", "grade", "dose"], np.float32))
OPTIONS = DataOptions(
    subject="id", time="t", covariates=["dose"], categorical=["dose"], missing={"y": [9.9]}
)
WRITERS = {
    "stata": lambda path: SINGLE.to_stata(path, write_index=False),
    "parquet": SINGLE.to_parquet,
    "15 digits": lambda path: SINGLE.astype(float).to_csv(path, index=False, float_format="%.15g"),
    "8 digits": lambda path: SINGLE.astype(float).to_csv(path, index=False, float_format="%.8g"),
}


@given(st.lists(st.integers(-999_999, 999_999), min_size=1), st.integers(0, 8))
def test_six_digits_come_back(wholes, decimals):
    typed = np.array(wholes) / 10**decimals
    assert as_typed(typed.astype(np.float32).astype(float)).tolist() == typed.tolist()


def test_other_numbers_stay():
    noise = np.random.default_rng(0).normal(size=2000)
    for own in (noise, noise.round(8), np.float32(noise), np.linspace(0, 1, 11), np.r_[:999] / 512):
        assert as_typed(own.astype(float)).tolist() == own.tolist()


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_of_float32_reads_as_it_was_typed(kind, tmp_path):
    WRITERS[kind](tmp_path / "table")
    schema, panel, _ = read_training(tmp_path / "table", OPTIONS)
    assert_same(panel, read_training(TYPED, OPTIONS)[1])
    assert np.isnan(panel.values).sum() == 1
    assert len(read_visits_until(SINGLE, schema, schema.axis.to_model([0.3])[0])[0].times) == 24


def test_times_that_nobody_typed_are_still_met():
    table = TYPED.assign(t=np.tile(np.float32([0, 1 / 12, 1 / 3]), 12))
    table = table.assign(y=np.float32(np.append(np.sqrt(np.arange(35)), 99.9)))
    options = DataOptions(subject="id", time="t", features=["dose", "grade", "y"], missing=[99.9])
    schema, panel, _ = read_training(table, options)
    assert np.isnan(panel.values).sum() == 1
    assert len(read_visits_until(table, schema, schema.axis.to_model([1 / 12])[0])[0].times) == 24
    assert np.isin(read_targets([1 / 12, 1 / 3], schema, panel).times, panel.times).all()


def test_a_schema_that_holds_float32_still_reads_its_table(monkeypatch):
    with monkeypatch.context() as earlier:
        for module in (numbers, categories):
            earlier.setattr(module, "as_typed", lambda values: values)
        grades = {"grade": DomainOptions(levels=sorted(set(SINGLE.grade.tolist())))}
        schema, panel, _ = read_training(SINGLE, replace(OPTIONS, domains=grades))
    assert 0.1 not in schema.covariates[0].levels
    later = read_visits(SINGLE, schema)
    assert later.covariates.tolist() == panel.covariates.tolist()
    assert later.values[:, 0].tolist() == panel.values[:, 0].tolist()
