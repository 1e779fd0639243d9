import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError
from pfm_lightning.config.settings import resolve
from pfm_lightning.ingest.reading import read_training


def read(cells, flags=None, **stated):
    table = pd.DataFrame({"id": range(len(cells)), "time": range(len(cells)), "y": cells})
    options = {"subject": "id", "time": "time", "features": ["y"]}
    options |= {"domains": {"y": stated}} if stated else {}
    data = resolve("default", 0, {"data": options}).data
    schema, panel, _ = read_training(table.assign(flag=flags), data)
    return schema, panel.values[:, 0].tolist(), panel.sides[:, 0].tolist()


def test_limits_are_read_from_the_cells():
    _, values, sides = read(["<50", "< 400", ">750000", "61.5", "≤20", ">=1e6"])
    assert values == [50, 400, 750000, 61.5, 20, 1e6]
    assert sides == [-1, -1, 1, 0, -1, 1]


@pytest.mark.parametrize("flags", [[-1, 0, 1, None, 0], ["<", "", ">", None, "="]])
def test_limits_are_read_from_a_flag_column(flags):
    assert read([1.5, 2, 9, 4, 5], flags, censored="flag")[2] == [-1, 0, 1, 0, 0]


@pytest.mark.parametrize("cell", ["<", "<LOD", "5<", "<>5"])
def test_other_text_is_refused(cell):
    with pytest.raises(InputError, match=cell):
        read(["1.5", "2", cell, "4", "5"])


@pytest.mark.parametrize(
    "words", [("no", "yes"), ("N", "Y"), ("none", "high"), ("unaffected", "Positive")]
)
def test_of_two_words_the_one_for_absence_is_the_lower(words):
    assert read(np.array(words)[[1, 0, 0, 1, 1]])[1] == [1, 0, 0, 1, 1]


def test_declared_and_ordered_levels_keep_their_order():
    levels, cells = ["none", "mild", "severe"], ["severe", "none", "mild", "none", "mild"]
    assert read(cells, levels=levels)[1] == [2, 0, 1, 0, 1]
    assert read(pd.Categorical(cells, levels, ordered=True))[1] == [2, 0, 1, 0, 1]
    with pytest.raises(InputError, match=r"severe.* is not a level"):
        read(cells, levels=levels[:2])


def test_too_many_categories_get_a_message_that_says_what_to_do():
    with pytest.raises(InputError, match=r"takes 13 values.*Merge rare ones"):
        read([f"colour {letter}" for letter in "abcdefghijklm"])
