"""Studies in which a covariate does more than shift the mean in a straight line."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

KINDS = ("curve", "interaction", "spread", "crossing hazards", "nothing, 30 covariates")
VISITS = 5


class EffectStudy(NamedTuple):
    """`size` is that of what `x`, or else `arm`, does."""

    kind: str
    size: float

    @property
    def roles(self) -> dict[str, Any]:
        spare = [f"z{k}" for k in range(28)] * (self.kind == KINDS[-1])
        events = {"event_time": "end", "event": "event"} if self.kind == "crossing hazards" else {}
        return {"features": ["y"], "covariates": ["arm", "x", *spare]} | events

    @property
    def culprit(self) -> str:
        return "arm" if self.kind == "crossing hazards" else "x"

    def moments(self, arm: Any, x: Any, time: Any) -> tuple[Any, Any]:
        """The mean and the standard deviation of `y`."""
        mean = 0.2 * time + 0.1 * arm * time + 0.3 * x
        mean += self.size * {"curve": x**2, "interaction": (2 * arm - 1) * x}.get(self.kind, 0)
        return mean, np.exp(0.6 * self.size * x * (self.kind == "spread"))

    def table(self, count: int, random: np.random.Generator) -> pd.DataFrame:
        people = pd.DataFrame(random.normal(size=(count, 28))).add_prefix("z")
        people = people.assign(
            id=range(count), arm=people.index % 2, x=random.uniform(-2, 2, count)
        )
        # The hazards in the first year, and after it.
        early, late = np.where(people["arm"], [[0.7 * self.size], [0.04]], [[0.1], [0.25]])
        luck = random.exponential(size=count)
        ends = np.where(luck < early, luck / early, 1 + (luck - early) / late)
        people = people.assign(end=ends.clip(0.001, VISITS).round(3), event=1 * (ends < VISITS))
        table = people.merge(pd.DataFrame({"time": range(VISITS)}), how="cross")
        mean, spread = self.moments(table["arm"], table["x"], table["time"])
        own = 0.8 * random.normal(size=count)[table["id"]] + 0.6 * random.normal(size=len(table))
        table = table.assign(y=mean + spread * own)
        seen = (table["time"] < table["end"]) | (self.kind != "crossing hazards")
        roles = self.roles
        kept = ["id", "time", "y", *roles["covariates"], *["end", "event"] * ("event" in roles)]
        return table.loc[seen, kept]


def draw_effect_study(seed: int, kind: str) -> tuple[EffectStudy, pd.DataFrame, pd.DataFrame]:
    """The study, a table of 400 to 700 subjects, and one of further subjects."""
    random = np.random.default_rng([seed, 8, KINDS.index(kind)])
    study = EffectStudy(kind, random.uniform(0.3, 0.6))
    return study, study.table(int(random.integers(400, 701)), random), study.table(1500, random)
