"""The map between the user's times and model time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.errors import InputError

# Coarse enough to absorb the rounding of a change of units: 0.3 s in ten years.
_STEPS = 2.0**30
# How far beyond the fitted range a model answers, as a share of it. One whose curves do not go on
# still takes the new subjects who were followed a little longer.
REACH, REACH_IF_HELD = 0.5, 0.05
_NEAR, _FEW_VISITS = 1 / 8, 3
_DAY = np.timedelta64(86_400_000_000, "us")
_EPOCH = np.datetime64("1970-01-01", "us")


def as_stamps(times: pd.Series) -> NDArray[Any]:
    """Times without gaps as an array: integers, floats, datetime64, or Timestamps if zoned."""
    if pd.api.types.is_integer_dtype(times):
        return times.to_numpy(dtype=np.int64)
    return times.to_numpy()


def are_dates(stamps: NDArray[Any]) -> bool:
    return stamps.dtype.kind not in "iuf"


def zone_of(stamps: NDArray[Any]) -> str | None:
    """A name of the stamps' time zone that pandas can read back."""
    if stamps.dtype != object or not len(stamps):
        return None
    try:
        return str(pd.Timestamp(0, tz=str(stamps[0].tz)).tz)
    except (KeyError, ValueError):
        return "UTC"


def instants(stamps: NDArray[Any]) -> NDArray[Any]:
    """Stamps in a form that sorts and subtracts quickly; zoned dates become UTC."""
    if stamps.dtype == object:
        stamps = pd.to_datetime(stamps, utc=True).tz_localize(None).to_numpy()
    return stamps.astype("datetime64[us]") if are_dates(stamps) else stamps


def elapsed(stamps: NDArray[Any], origins: NDArray[Any]) -> Floats:
    """Time since `origins`, in days for dates."""
    difference = instants(stamps) - instants(origins)
    return difference / _DAY if are_dates(stamps) else difference.astype(np.float64)


def since_first(stamps: NDArray[Any], owners: Ints) -> Floats:
    """Time since the earliest stamp of each owner."""
    points = instants(stamps)
    return elapsed(points, pd.Series(points).groupby(owners).transform("min").to_numpy())


def as_numbers(stamps: NDArray[Any]) -> Floats:
    """Numbers as they are, and dates as days since 1970."""
    return elapsed(stamps, np.array([_EPOCH])) if are_dates(stamps) else stamps.astype(np.float64)


@dataclass(frozen=True)
class TimeAxis:
    """Model time is 0 at `start` and 1 at `stop`.

    Attributes:
        start: The earliest training time: a number, days since 1970, or elapsed time if relative.
        stop: The latest training time.
        dates: The training times were dates.
        relative: Time counts from each subject's first visit, in days for dates.
        zone: The time zone of the training dates, if they had one.
        day_first: Whether training dates such as 01/02/2024 had the day first, if that is known.
        single: Everyone had one visit at one time, which is the middle of a narrow range.
    """

    start: float
    stop: float
    dates: bool = False
    relative: bool = False
    zone: str | None = None
    day_first: bool | None = None
    single: bool = False

    def __post_init__(self) -> None:
        if not -np.inf < self.start < self.stop < np.inf:
            raise ValueError("the time range is empty")

    @property
    def calendar(self) -> bool:
        """Whether a place on this axis is a date, not a number."""
        return self.dates and not self.relative

    def to_model(self, stamps: Any) -> Floats:
        """Model times of numbers or dates. On a relative axis, numbers are elapsed time."""
        stamps = np.asarray(stamps)
        if stamps.size and are_dates(stamps) != self.calendar:
            raise InputError(
                f"This model needs times as {'dates' if self.calendar else 'numbers'}."
            )
        if self.calendar and self.zone is not None and stamps.dtype.kind == "M":
            local = pd.DatetimeIndex(stamps).tz_localize(
                self.zone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_forward"
            )
            stamps = local.tz_convert(None).to_numpy()
        return self.scale(as_numbers(stamps))

    def scale(self, numbers: Floats) -> Floats:
        """Model times of numbers in the units of `start` and `stop`."""
        return np.round((numbers - self.start) / (self.stop - self.start) * _STEPS) / _STEPS + 0.0

    def from_model(self, times: Any) -> NDArray[Any]:
        """The numbers or dates at model times; elapsed time on a relative axis."""
        times = np.asarray(times, dtype=np.float64)
        return self.from_numbers((1 - times) * self.start + times * self.stop)

    def from_numbers(self, numbers: Floats) -> NDArray[Any]:
        """The same for numbers in the units of `start` and `stop`."""
        if not self.calendar:
            return numbers
        dates = _EPOCH + np.round(numbers * 86_400_000).astype("timedelta64[ms]")
        if self.zone is None:
            return dates
        zoned = pd.DatetimeIndex(dates.ravel(), tz="UTC").tz_convert(self.zone)
        return zoned.to_numpy().reshape(dates.shape)

    def text(self, time: float) -> str:
        """One model time in the user's terms, briefly."""
        (stamp,) = self.from_model([time])
        if self.calendar:
            return str(pd.Timestamp(stamp).date())
        return f"{stamp * (abs(stamp) > 1e-8 * (self.stop - self.start)):z.5g}"

    def exact_text(self, time: float) -> str:
        """The shortest number that is read back as a visit's model `time`."""
        (number,) = self.from_model([time])
        rounded = np.array([float(f"{number:.{digits}e}") for digits in range(17)])
        return f"{rounded[np.abs(self.scale(rounded) - time).argmin()]:.15g}"

    def _brief(self, number: float) -> str:
        """With the digits that tell a thousandth of the range apart."""
        decimals = max(3 - int(np.floor(np.log10(self.stop - self.start))), 0)
        return f"{round(number, decimals) + 0.0:.15g}"

    def describe(self) -> str:
        """The fitted range in the user's terms."""
        if self.single:
            return f"only {self.text(0.5)}"
        ends = self.from_model([0.0, 1.0])
        if self.calendar:
            stamps = (pd.Timestamp(end).replace(microsecond=0) for end in ends)
            return " to ".join(str(stamp).removesuffix(" 00:00:00") for stamp in stamps)
        unit = " days" if self.dates else ""
        since = f"{unit} after each subject's first visit" if self.relative else ""
        return f"{self._brief(ends[0])} to {self._brief(ends[1])}{since}"


def unvisited_stretches(times: Floats) -> tuple[tuple[float, float], ...]:
    """The stretches of model time that have hardly a visit within an eighth of the range."""
    padded = np.pad(np.sort(times), _FEW_VISITS, constant_values=(-np.inf, np.inf))
    starts, ends = padded[:-_FEW_VISITS] + _NEAR, padded[_FEW_VISITS:] - _NEAR
    stretches: list[tuple[float, float]] = []
    for start, end in zip(
        starts[starts < ends].clip(0, 1), ends[starts < ends].clip(0, 1), strict=True
    ):
        if stretches and start <= stretches[-1][1]:
            start = stretches.pop()[0]
        stretches.append((round(float(start), 3), round(float(end), 3)))
    return tuple(stretch for stretch in stretches if stretch[0] < stretch[1])
