"""Every task on a mixed design with further options: does any crash, or give an absurd number?"""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness.settings import Settings
from benchmarks.harness.store import Cell, Measures
from benchmarks.known_truth.mixed_design import draw_mixed_design
from benchmarks.methods.panel_flow import configure
from pfm_lightning import InputError, PanelFlow

NAME, STATES = "every-task", ["home", "ward", "hospice", "abroad"]


def varied(seed: int) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The table, its roles and the `data` options."""
    table, roles, *_ = draw_mixed_design(seed)
    rng, table, data = np.random.default_rng([seed, 6]), table.reset_index(drop=True), {}
    ids, features = table["id"].to_numpy(), [*roles["features"]]
    chosen = dict(
        zip(("state", "total", "site", "weight", "empty", "age"), rng.random(6) < 0.5, strict=True)
    )
    if chosen["state"]:
        leanings = rng.normal(size=(ids.max() + 1, count := rng.integers(3, 5)))[ids]
        table["state"] = np.array(STATES)[
            (1.5 * leanings + rng.gumbel(size=(len(ids), count))).argmax(1)
        ]
    if chosen["total"]:
        steps = pd.Series(rng.poisson(rng.gamma(2, 0.6, ids.max() + 1)[ids]))
        table["total"], data["domains"] = (
            steps.groupby(ids).cumsum(),
            {"total": {"monotone": "increasing"}},
        )
    features += [name for name in ("state", "total") if chosen[name]]
    if chosen["site"]:
        table["site"], roles["cluster"] = ids % int(rng.integers(4, 12)), "site"
    if chosen["weight"]:
        table["weight"], data["weight"] = rng.uniform(0.5, 2, ids.max() + 1)[ids], "weight"
    if chosen["age"]:
        table["age"], roles["covariates"] = (
            rng.normal(60, 9, ids.max() + 1).round(1)[ids],
            ["arm", "age"],
        )
    for name in features[1:] if chosen["empty"] else ():
        table[name] = table[name].mask(rng.random(len(ids)) < rng.uniform(0, 0.4))
    return table, roles | {"features": features}, data


def run(cells: Sequence[Cell], settings: Settings) -> Iterator[Measures]:
    (cell,) = cells
    table, roles, data = varied(cell.seed)
    training, test = table[table["id"] % 5 > 1], table[table["id"] % 5 <= 1]
    with warnings.catch_warnings(action="ignore"):
        try:
            model = configure(cell.method, cell.seed, settings, data=data)
            model.fit(training, "id", "time", **roles)
        except InputError as error:
            yield {"refused": str(error), "absurd": []}
            return
        yield {"refused": "", "absurd": [*_absurdities(model, training, test, roles)]}


def _absurdities(
    model: PanelFlow, training: pd.DataFrame, test: pd.DataFrame, roles: dict[str, Any]
) -> Iterator[str]:
    names = [name for name in roles["features"] if name != "state"]
    real = training[names].astype(str).apply(lambda x: pd.to_numeric(x.str.lstrip("<"), "coerce"))
    times, early = [0.0, 6.0, 1.2 * training["time"].max()], test[test["time"] < 5]
    drawn = model.sample(500, follow_up=True, missing=True, seed=0)
    mean, chart = model.mean(times), model.centiles(times, by="arm")
    bands, draws = model.bands(early, times[1:], seed=0), model.complete(early, times, 5, seed=0)
    long = [drawn.melt(value_vars=names, var_name="feature"), chart]
    long += [mean.rename(columns={"estimate": "value"}), bands.rename(columns={"median": "value"})]
    for task, found in zip(("sample", "centiles", "mean", "bands"), long, strict=True):
        cells = found[found["feature"].isin(names)].dropna(subset=["value"] * (task == "sample"))
        low, high = (cells["feature"].map(end) for end in (real.min(), real.max()))
        if not cells["value"].between(low - 2 * (high - low), high + 2 * (high - low)).all():
            yield task
    shares = mean[mean["feature"].str.startswith("state")].groupby("time")["estimate"].sum()
    found = {
        "shares": np.allclose(shares, 1),
        "errors": mean["standard_error"].between(0, 2 * np.ptp(real.dropna().to_numpy())).all(),
        "contrast": model.contrast("arm", 1, 0, times[1:])["estimate"].notna().all(),
        "effects": model.effects()["estimate"].notna().any(),
        "z": all(model.z_scores(test, each).std().max() < 2 for each in (False, True)),
        "density": np.isfinite(model.log_likelihood(test)).all(),
        "states": "state" not in drawn or set(drawn["state"].dropna()) <= set(STATES),
        "totals": "total" not in drawn
        or (
            drawn.groupby("id")["total"].diff().min()
            >= 0
            <= draws.groupby(["id", "draw"])["total"].diff().min()
        ),
        "classes": "label" not in roles or np.allclose(model.predict_proba(test).sum(axis=1), 1),
        "risk": "event" not in roles
        or model.risk(early, 4, [8], level=0.9)["risk"].between(0, 1).all(),
    }
    if test["id"].nunique() >= 10:
        audit = model.audit(drawn, training, test)
        found["copies"] = not audit.disclosure["replicas"]["too_many"]
        with tempfile.TemporaryDirectory() as folder:
            audit.save(Path(folder, "audit.html"))
    yield from (name for name, sensible in found.items() if not sensible)
