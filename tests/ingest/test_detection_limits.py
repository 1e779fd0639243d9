"""However a standard marks a limit, it reads as <5 or >15 in the cell does."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.ingest.reading import read_visits
from tests.ingest.remedies import proposed, read
from tests.ingest.tables import assert_same

pytestmark = pytest.mark.filterwarnings("error::pfm_lightning.PanelWarning")

KEYS = pd.DataFrame({"id": np.arange(15).repeat(4), "t": np.tile(np.arange(4), 15)})
Y = pd.Series(np.random.default_rng(0).uniform(1, 18, 60).round(2))
LOW, HIGH = Y < 5, Y > 15
FLOORED, CLIPPED = Y.clip(lower=5), Y.clip(5, 15)
BELOW = Y.astype(str).mask(LOW, "<5")
BOTH = BELOW.mask(HIGH, ">15")
OPERATORS = np.select([LOW, HIGH], [4171756, 4172704], 4172703)

TABLES = {
    "SDTM": (BOTH, {"LBSTRESN": Y.mask(LOW | HIGH), "LBSTRESC": BOTH}),
    "SDTM, imputed": (BELOW, {"PCSTRESN": Y.mask(LOW, 2.5), "PCSTRESC": BELOW}),
    "SDTM, as collected": (BELOW, {"lbstresn": Y.mask(LOW), "lborres": BELOW}),
    "SDTM, in words": (
        BELOW,
        {"PCSTRESN": Y.mask(LOW), "PCSTRESC": BELOW.mask(LOW, "BLQ"), "PCLLOQ": 5},
    ),
    "ADaM": (BELOW, {"AVAL": Y.mask(LOW), "AVALC": BELOW}),
    "OMOP": (BOTH, {"value_as_number": CLIPPED, "operator_concept_id": OPERATORS}),
    "CENS": (BOTH, {"DV": CLIPPED, "CENS": 1 * LOW - HIGH}),
    "CENS of another name than DV": (BELOW, {"conc": FLOORED, "CENS": 1 * LOW, "EVID": 0}),
    "BLQ at the limit": (BELOW, {"DV": FLOORED, "BLQ": 1 * LOW, "MDV": 1 * LOW}),
    "BLQ with LLOQ": (BELOW, {"DV": Y.mask(LOW), "BQL": np.where(LOW, "Y", ""), "LLOQ": 5}),
}


def assert_reads_as(table, cells, **options):
    assert_same(read(table, **options)[1], read(KEYS.assign(y=cells))[1])


@pytest.mark.parametrize(("cells", "columns"), TABLES.values(), ids=TABLES)
def test_a_standards_limits_are_read_in_either_layout_and_in_later_tables(cells, columns, tmp_path):
    table, value = KEYS.assign(**columns), next(iter(columns))
    table.to_csv(path := tmp_path / "visits.csv", index=False, sep=";", decimal=",")
    assert_reads_as(table, cells, features=[value])
    assert_reads_as(path, cells, features=[value])
    assert_reads_as(table.assign(test="y"), cells, name_column="test", value_column=value)
    schema, panel = read(table, features=[value])
    assert_same(read_visits(table, schema), panel)


def test_cens_means_below_where_it_is_declared_too_and_is_no_feature():
    table = KEYS.assign(y=CLIPPED, CENS=1 * LOW - HIGH)
    assert_reads_as(table, BOTH, domains={"y": {"censored": "CENS"}})
    assert_reads_as(table.rename(columns={"y": "DV"}), BOTH, features=None)


def test_a_cens_outside_nonmem_is_asked_about_unless_it_is_of_whole_subjects():
    table = KEYS.assign(y=FLOORED, cens=1 * LOW)
    assert_reads_as(table, FLOORED, **proposed(table, "may mark detection limits")[1])
    assert_reads_as(table.assign(cens=table.id % 2), FLOORED)


@pytest.mark.parametrize("stand_in", [0, 2.5, np.nan])
def test_a_limit_that_the_table_does_not_have_is_asked_for(stand_in):
    table = KEYS.assign(DV=Y.mask(LOW, stand_in), BLQ=1 * LOW, MDV=1 * LOW)
    with pytest.raises(InputError, match=r"does not say what that limit is.*--data\.lloq"):
        read(table, features=["DV"])
    assert_reads_as(table, BELOW, features=["DV"], lloq={"DV": 5})
    (omit,) = proposed(table, "take MDV out of data.where", features=["DV"], where={"MDV": 0})
    assert_reads_as(table, Y.mask(LOW), **omit)


def test_a_limit_in_another_unit_is_not_taken():
    units = {"LBORRESU": "mg/L", "LBSTRESU": "nmol/L"}
    with pytest.raises(InputError, match="does not say what that limit is"):
        read(KEYS.assign(LBSTRESN=Y.mask(LOW), LBORRES=BELOW, **units), features=["LBSTRESN"])


def test_flags_in_another_convention_have_to_be_declared():
    flagged = {"domains": {"y": {"censored": "flag"}}}
    table = KEYS.assign(y=FLOORED, flag=1 * LOW)
    below, above = proposed(table, "such rows have the lowest values", **flagged)
    assert_reads_as(table, BELOW, **below)
    assert_reads_as(table, BELOW.mask(LOW, ">5"), **above)
    table = KEYS.assign(y=CLIPPED, flag=LOW + 2 * HIGH)
    proposed(table, "'flag' has 2", **flagged)
    assert_reads_as(table, BOTH, **flagged, limit_codes={1: "below", 2: "above"})
