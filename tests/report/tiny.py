"""A small cohort with awkward names, and a quick fit."""

import re
import warnings
from html import unescape

import numpy as np
import pandas as pd

from pfm_lightning import PanelFlow, PanelWarning

MARKUP = "<b>$x_{</b>"


def cohort(subjects, seed, visits=5):
    """`weight` rises from 70 to 80, and is 10 higher in arm b. It sorts after `MARKUP`."""
    rng = np.random.default_rng(seed)
    owners = np.arange(subjects).repeat(visits)
    day = rng.uniform(100, 300, len(owners))
    level, noise = rng.normal(size=(subjects, 2))[owners], rng.normal(size=(len(owners), 2))
    return pd.DataFrame(
        {
            "id": owners,
            "day": day,
            "weight": 65 + day / 20 + 10 * (owners % 2) + 4 * level[:, 0] + noise[:, 0],
            MARKUP: level[:, 1] + noise[:, 1],
            "arm": np.where(owners % 2, f"b{MARKUP}", "a"),
        }
    )


def fit(table, data=None, **arguments):
    model = PanelFlow(
        data=data,
        gaussian={"max_steps": 16},
        flow={"max_steps": 50, "patience": 0, "check_every": 25},
        kernel={"max_steps": 8},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PanelWarning)
        return model.fit(table, "id", "day", **arguments)


def words(path):
    """The text of a page."""
    body = path.read_text(encoding="utf-8").split("<body>")[1]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", body)).split())
