"""What has two readings stops a fit, and each proposed option gives its reading."""

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.ingest.reading import read_visits
from tests.ingest.remedies import proposed, read
from tests.ingest.tables import assert_same

pytestmark = pytest.mark.filterwarnings("error::pfm_lightning.PanelWarning")

IDS, ROWS = np.arange(20).repeat(4), np.arange(80)
CLEAN = pd.DataFrame({"id": IDS, "t": ROWS % 4, "y": np.random.default_rng(0).normal(size=80)})
ENDS = CLEAN.assign(end=3 + IDS / 8, status=IDS % 2)
EVENTS = {"event_time": "end", "event": "status"}


def assert_reads_as(table, options, expected, ignore=(), **roles):
    assert_same(read(table, **options)[1], read(expected, **roles)[1], ignore)


@pytest.mark.parametrize("word", ["none", "None", "NIL", "-"])
def test_a_word_for_nothing_among_numbers(word):
    counts = CLEAN.assign(y=ROWS % 7)
    table = counts.assign(y=counts.y.astype(str).replace("0", word))
    zero, missing = proposed(table, "may mean 0")
    assert_reads_as(table, zero, counts)
    assert_reads_as(table, missing, counts[counts.y > 0])


def test_none_stays_a_category_and_a_dash_among_amounts_is_missing():
    table = CLEAN.assign(dose=np.array(["none", "10", "20"])[IDS % 3])
    with pytest.raises(InputError, match=r"(?s)may mean 0.*data\.categorical"):
        read(table, covariates=["dose"])
    assert read(table, covariates=["dose"], categorical=["dose"])[0].covariate_width == 3
    assert_reads_as(CLEAN.assign(y=CLEAN.y.astype(str).mask(IDS == 3, "-")), {}, CLEAN[IDS != 3])


@pytest.mark.parametrize("words", [("ill", "well"), ("high", "normal"), ("n", "s"), ("no", "off")])
def test_two_words_without_a_plain_yes_or_no(words):
    second = 1 * (ROWS % 3 == 0)
    table = CLEAN.assign(y=np.array(words)[second])
    for options, values in zip(proposed(table, "the yes"), (second, 1 - second), strict=True):
        assert_reads_as(table, options, CLEAN.assign(y=values))


@pytest.mark.parametrize("pair", [("Censored", "death"), ("no", "yes"), ("N", "Y"), ("", "death")])
def test_a_clear_censoring_word_needs_no_option(pair):
    assert_reads_as(ENDS.assign(status=np.array(pair)[ENDS.status]), EVENTS, ENDS, **EVENTS)


def test_letter_case_and_a_full_stop_do_not_part_a_status_an_answer_or_a_measurement():
    def shouted(words):
        return pd.Series(words).mask(ROWS % 3 == 0, np.char.upper(words))

    status, answers = np.array(["censored", "death"]), np.array(["no", "yes"])
    table = ENDS.assign(status=shouted(status[IDS % 2]), y=shouted(answers[ROWS % 2]))
    assert_reads_as(table, EVENTS, ENDS.assign(y=ROWS % 2), **EVENTS)
    layout = {"features": None, "name_column": "test", "value_column": "y"}
    assert_reads_as(CLEAN.assign(test=np.where(ROWS == 5, "crp.", "crp")), layout, CLEAN)


@pytest.mark.parametrize("pair", [("Alive", "dead"), (1, 2), ("a", "b"), ("no event", "stroke")])
@pytest.mark.parametrize("blank", [False, True])
def test_a_status_without_a_clear_censoring_value(pair, blank):
    status = pd.Series(np.array(pair)[ENDS.status]).mask(blank & (IDS == 0))
    table = ENDS.assign(status=status)
    censored, *_, competing = proposed(table, "means censored", **EVENTS)
    assert_reads_as(table, censored, ENDS, **EVENTS)
    assert read(table, **competing)[0].kinds == pair
    proposed(table, "means censored", **EVENTS, censoring_codes=["mistyped"])


@pytest.mark.parametrize("name", ["censored", "is_alive"])
def test_a_status_whose_name_says_the_opposite(name):
    table = ENDS.assign(**{name: 1 - ENDS.status})
    one, zero = proposed(table, "means censored", event_time="end", event=name)
    assert_reads_as(table, one, ENDS, **EVENTS)
    assert_reads_as(table, zero, ENDS.assign(status=1 - ENDS.status), **EVENTS)


@pytest.mark.parametrize("divisor", [4.35, 30.44, 1 / 12])
def test_event_times_in_another_unit(divisor):
    table = ENDS.assign(end=ENDS.end * divisor)
    with pytest.raises(InputError, match=r"another clock.*data\.event_time_divisor"):
        read(table, **EVENTS)
    assert_reads_as(table, EVENTS | {"event_time_divisor": divisor}, ENDS, **EVENTS)


def test_event_times_from_another_origin_or_long_after_the_visits():
    (same,) = proposed(late := ENDS.assign(end=ENDS.end + 60), "another origin", **EVENTS)
    assert read(late, **same)[1].outcomes[0, 1] == 21
    cut_short = ENDS[(ENDS.status == 0) | (ENDS.t < 2)]
    proposed(cut_short, "another origin", **EVENTS)


def at_two_sites(name, delay=0):
    second = IDS >= 14
    clean = CLEAN.assign(t=CLEAN.t + delay * second, arm=IDS % 3 > 0)
    return clean, clean.assign(id=IDS - 14 * second, **{name: np.where(second, "B", "A")})


@pytest.mark.parametrize(
    ("name", "delay", "roles"),
    [("site", 0, {}), ("SITEID", 0.5, {"covariates": ["arm"]}), ("Zentrum", 0, {})],
)
def test_ids_that_start_again_at_each_site(name, delay, roles):
    clean, table = at_two_sites(name, delay)
    apart, together = proposed(table, "If ids start again", **roles)
    panel = read(table, **apart)[1]
    assert panel.ids[[0, -1]].tolist() == ["A/0", "B/5"]
    names = table[name] + "/" + table.id.astype(str)
    assert_same(panel, read(clean.assign(id=names), **roles)[1])
    assert_same(read(table.assign(id=names), **apart)[1], panel)
    assert len(read(table, **together | {"covariates": []})[1]) == 14


def test_such_ids_are_named_beside_a_label_and_joined_to_a_subject_table():
    table = at_two_sites("site")[1]
    with pytest.raises(InputError, match=r"data\.subject_within"):
        read(table, label="arm")
    pair = table.drop(columns="arm"), table[["id", "site", "arm"]].drop_duplicates()
    roles = {"label": "arm", "subject_within": "site"}
    assert_reads_as(pair, roles, table, **roles)
    for lacking in (ROWS == 5, ROWS >= 0):
        with pytest.raises(InputError, match="whose row this is"):
            read(table.assign(site=table.site.mask(lacking)), subject_within="site")


def test_two_eyes_and_subjects_who_move_are_one_subject():
    eyes = pd.concat([CLEAN.assign(eye="left"), CLEAN.assign(eye="right", y=-CLEAN.y)])
    assert read(eyes)[1].counts.tolist() == [8] * 20
    assert_reads_as(CLEAN.assign(site=(IDS < 5) & (CLEAN.t > 1)), {}, CLEAN)


def test_a_missing_time_varying_covariate():
    whole, roles = CLEAN.assign(dose=10 * (CLEAN.t > IDS % 3)), {"varying_covariates": ["dose"]}
    unchanged = whole.groupby("id").dose.diff() == 0
    table = whole.assign(dose=whole.dose.mask(unchanged))
    carry, omit = proposed(table, "without this time-varying covariate", **roles)
    assert_reads_as(table, carry, whole, **roles)
    assert_reads_as(table, omit, whole[~unchanged], **roles)
    schema, panel = read(whole, **roles)
    with pytest.raises(InputError, match="without this time-varying covariate"):
        read_visits(table, schema)
    # Another row of the same visit may have the value.
    apart = pd.concat([whole.drop(columns="dose"), whole.drop(columns="y")], ignore_index=True)
    assert_same(read(apart, **roles)[1], panel)


def test_repeats_that_nothing_pairs():
    visits = pd.concat([CLEAN.assign(run=1), CLEAN.assign(run=2, y=CLEAN.y + 1)])
    visits = visits.assign(z=-visits.y)
    table = visits.melt(["id", "t", "run"]).sample(frac=1, random_state=0)
    both = {"features": ["y", "z"]}
    layout = both | {"name_column": "variable", "value_column": "value"}
    table = table.rename(columns={"run": "rep"})
    paired, unpaired = proposed(table, "which values belong together", **layout)
    assert_reads_as(table, paired, visits.drop(columns="run"), **both)
    assert np.isnan(read(table, **unpaired)[1].values).sum(axis=1).tolist() == [1] * 320
    assert len(read(table, **layout | {"features": ["y"]})[1].times) == 160


@pytest.mark.parametrize("once", [False, True])
def test_an_unnamed_feature_that_never_changes(once):
    table = CLEAN.assign(code=pd.Series(IDS % 2).mask(once & (CLEAN.t > 0)))
    out, adjusted, modelled = proposed(table, "never change.*code", features=None)
    assert_reads_as(table, out, CLEAN)
    assert_reads_as(table, adjusted, table, covariates=["code"])
    for options in (modelled, {"features": None, "domains": {"code": {"levels": [0, 1]}}}):
        assert read(table, **options)[0].features == ("code", "y")
    assert read(table[table.t == 0], features=None)[0].features == ("code", "y")
