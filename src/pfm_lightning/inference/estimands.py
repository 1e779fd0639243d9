"""What is asked of the means: of whom and when, summarised how, and compared on which scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pfm_lightning.arrays import Floats, Mask
from pfm_lightning.data.groups import Group
from pfm_lightning.data.schema import Schema
from pfm_lightning.errors import InputError
from pfm_lightning.inference.intervals import Estimates
from pfm_lightning.inference.linear import Means
from pfm_lightning.inference.means import bounds_of
from pfm_lightning.io.names import listing

SUMMARIES = ("average", "area", "slope")
SCALES = ("difference", "ratio", "odds_ratio")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")


@dataclass(frozen=True)
class Estimand:
    """The mean of one group or the contrast of two, at model `times` or `since` one.

    `plan` [T, v] has time-varying covariates. Those that nothing sets stay as they were observed in
    each group, unless it is `adjusted` for them or sets another. An unordered feature has one
    mean too few, so its `last` category is asked for apart.
    """

    groups: Sequence[Group]
    times: Floats
    since: float | None = None
    summary: str | None = None
    scale: str = "difference"
    plan: Floats | None = None
    adjusted: bool = False
    last: bool = False

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        if self.summary is not None:
            check_choice("summary", self.summary, SUMMARIES)
        if self.summary in ("area", "slope") and not np.ptp(self.times):
            raise InputError(f"The {self.summary} takes at least two different times.")
        if self.scale != "difference" and (self.since is not None or self.summary == "slope"):
            what = "slopes" if self.summary == "slope" else "changes since a time"
            raise InputError(
                f"The {self.scale} of two {what} has no meaning, since either may be zero or "
                "negative. Use the difference, or compare the means themselves."
            )
        if (self.scale, self.summary) == ("odds_ratio", "area"):
            raise InputError("An area is no probability, so it has no odds. Use the average.")

    @property
    def all_times(self) -> Floats:
        return self.times if self.since is None else np.append(self.times, self.since)

    @property
    def leans(self) -> bool:
        """Whether it is a mean or a sum of them, with nothing subtracted."""
        return len(self.groups) == 1 and self.since is None and self.summary != "slope"

    def powers(self, schema: Schema) -> Floats | None:
        """[p] if it `leans`: a count's variance grows as its mean, an amount's as the square."""
        amounts = [not domain.integer and domain.upper is None for domain in schema.domains]
        return 1.0 + np.array(amounts) if self.leans else None

    def averages(self, schema: Schema) -> int:
        """The most that its correction may have `averaged`."""
        plan = pd.DataFrame(self.plan)
        if (plan.nunique() > 1).any():
            return 0
        sets = plan.notna().any(axis=None) or any(
            c.name in self.groups[0].covariates for c in schema.varying
        )
        return 1 if sets or self.adjusted else 2

    def at(self, kept: Mask) -> "Estimand":
        """At only some of its times."""
        return replace(
            self, times=self.times[kept], plan=None if self.plan is None else self.plan[kept]
        )

    def weights(self, schema: Schema) -> Floats:
        """[R, ·] of the means at `all_times`, in each row of the result."""
        each = np.eye(len(self.times))
        if self.since is not None:
            each = np.column_stack([each, -np.ones(len(each))])
            each[self.times == self.since] = 0
        if self.summary is None:
            return each
        times = self.times * (schema.axis.stop - schema.axis.start)
        shares = np.full(len(times), 1 / len(times))
        if self.summary == "area":
            shares = np.convolve(np.diff(times), [0.5, 0.5])
        elif self.summary == "slope":
            shares = (times - times.mean()) / times.var() / len(times)
        return shares[None] @ each

    def of(self, schema: Schema, each: Sequence[Means]) -> Means:
        """From `each` group's means at `all_times`. Ratios are logs."""
        found = [self._linked(group.combined(self.weights(schema))) for group in each]
        return found[0] - found[1] if found[1:] else found[0]

    def _linked(self, found: Means) -> Means:
        if self.scale == "difference":
            return found
        below, above = gaps(found, self.scale)
        below, above = (np.where((below > 0) & (above > 0), gap, np.nan) for gap in (below, above))
        logs = np.log(below / above if self.scale == "odds_ratio" else below)
        return found.through(logs, 1 / below + 1 / above)

    def as_asked(self, found: Estimates) -> Estimates:
        """Back from the logs."""
        if self.scale == "difference":
            return found
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([found.estimate, found.lower, found.upper])
        errors = ratio * found.standard_error
        return replace(found, estimate=ratio, standard_error=errors, lower=lower, upper=upper)

    def unsuited(self, schema: Schema) -> dict[str, str]:
        """The features that cannot be compared on this scale, each with the reason."""
        if self.scale == "difference":
            return {}
        found = dict.fromkeys(schema.constants, "it never varies")
        for name, domain in zip(schema.features, schema.domains, strict=True):
            (lower, upper), coding = bounds_of(domain), schema.codings.get(name)
            if self.scale == "odds_ratio":
                if not domain.binary and (lower, upper) != (0, 1):
                    found[name] = "it is neither yes/no nor a share between 0 and 1"
            elif lower < 0:
                found[name] = "it can be negative"
            elif (domain.binary and lower) or (coding and len(coding.levels) > 2):
                found[name] = "its values are codes, which have no true zero"
        return {name: found[name] for name in schema.columns if name in found}


def gaps(found: Means, scale: str) -> tuple[Floats, Floats]:
    """[R, p] how far the means are from the lower and the upper end of a ratio's `scale`."""
    if scale == "ratio":
        return found.value, np.full(found.value.shape, np.inf)
    return found.value - found.bounds[..., 0], found.bounds[..., 1] - found.value
