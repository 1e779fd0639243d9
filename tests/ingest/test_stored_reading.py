"""A saved model reads later tables as it read its own."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelFlow, PanelWarning
from pfm_lightning.cli.main import main
from pfm_lightning.data.schema import Schema
from pfm_lightning.ingest.reading import read_visits
from tests.ingest.remedies import read
from tests.ingest.tables import assert_same

IDS, ROWS = np.arange(20).repeat(4), np.arange(80)
TABLE = pd.DataFrame({"id": IDS, "t": ROWS % 4, "y": 1.0 + ROWS % 7})
STACKED = pd.concat([TABLE.assign(n=n, rep=r, y=TABLE.y + r) for n in "ab" for r in (1, 2)])
LAYOUT = {"features": None, "name_column": "n", "value_column": "y"}
GAPS = TABLE.assign(dose=np.where(ROWS % 2, np.nan, ROWS % 3))
ENDS = TABLE.assign(end=30 * (3 + IDS), dead=IDS % 2)
LOW = 1 * (TABLE.y < 2)
DECLARED = [
    (TABLE.replace({"y": {1.0: "none"}}), {"zeros": ["none"]}),
    (GAPS, {"varying_covariates": ["dose"], "varying_gaps": {"dose": "carry"}}),
    (GAPS[1:], {"varying_covariates": ["dose"], "varying_gaps": {"dose": "omit"}}),
    (TABLE.assign(id=IDS % 10, site=IDS // 10), {"subject_within": "site"}),
    (STACKED, LAYOUT | {"replicate": "rep"}),
    (STACKED, LAYOUT | {"unpaired": True}),
    (ENDS, {"event_time": "end", "event": "dead", "event_time_divisor": 30}),
    (TABLE.assign(BLQ=LOW), {"lloq": {"y": 2}}),
    (TABLE.assign(f=LOW), {"domains": {"y": {"censored": "f"}}, "limit_codes": {1: "below"}}),
]


@pytest.mark.parametrize(("table", "options"), DECLARED)
def test_what_was_declared_is_saved(table, options):
    schema, panel = read(table, **options)
    assert Schema.from_dict(schema.to_dict()) == schema
    assert_same(read_visits(table, schema, outcomes=True), panel)


def test_a_later_table_may_have_an_encoding_of_its_own(checkout, tmp_path, capsys):
    folder, path = checkout / "tests/model/formats/3-default", tmp_path / "new.csv"
    visits = pd.read_csv(folder / "visits.csv").query("id == 0").assign(id="Łódź")
    visits.to_csv(path, index=False, encoding="cp1250")
    model = PanelFlow.load(folder)
    with pytest.raises(InputError, match=r"data\.encoding"):
        model.log_likelihood(path)
    assert list(model.set_params(data__encoding="cp1250").log_likelihood(path).index) == ["Łódź"]
    assert main(["classify", str(folder), str(path), "--data.encoding", "cp1250"]) == 0
    assert "Łódź" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16"])
def test_the_training_tables_encoding_does_not_garble_a_later_one(tmp_path, encoding):
    table, path = TABLE.assign(id=[f"Łódź {i:02}" for i in IDS]), tmp_path / "visits.csv"
    table.to_csv(path, index=False, encoding=encoding)
    schema, panel = read(path, encoding=encoding)
    table.to_csv(path, index=False)
    with pytest.warns(PanelWarning, match=f"is UTF-8 text.*data.encoding is {encoding}"):
        assert_same(read_visits(path, schema), panel)
    assert panel.ids[0] == "Łódź 00"


def test_a_model_of_format_3_reads_what_it_read(checkout):
    folder = checkout / "tests/model/formats/3-default"
    model, visits = PanelFlow.load(folder), pd.read_csv(folder / "visits.csv").query("id < 4")
    changes = visits.drug.mask(visits.groupby("id").drug.diff() == 0)
    written = visits.assign(drug=changes, level=visits.level.fillna("none"))
    assert np.allclose(model.log_likelihood(written), model.log_likelihood(visits))
    with pytest.raises(InputError, match="DTYPE"):
        model.log_likelihood(written.assign(DTYPE="LOCF"))
    with pytest.raises(InputError, match="before the subject's first value"):
        model.log_likelihood(visits.assign(drug=visits.drug.shift()))


@pytest.mark.slow
def test_synthetic_event_times_are_in_the_tables_unit():
    table = ENDS.assign(end=30 * (3 + IDS / 10), y=np.random.default_rng(0).normal(size=80))
    model = PanelFlow(data={"event_time_divisor": 30}, flow={"max_steps": 0})
    model.fit(table, "id", "t", ["y"], event_time="end", event="dead")
    assert 90 <= model.sample(50, follow_up=True, seed=0).end.median() <= 150
