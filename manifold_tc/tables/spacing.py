"""The step between sorted times, and the times that it shows to be absent."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np

_SECOND = 10**6
_DAY = 86_400 * _SECOND
_MICROSECONDS = {"w": 7 * _DAY, "d": _DAY, "h": 3600 * _SECOND, "min": 60 * _SECOND}
_MICROSECONDS |= {"s": _SECOND, "ms": 1000, "us": 1}
_MONTHS = {"y": 12, "q": 3, "mo": 1}
_WORDS = {"year": "y", "yr": "y", "quarter": "q", "month": "mo", "week": "w", "day": "d"}
_WORDS |= {"hour": "h", "hr": "h", "minute": "min", "second": "s", "sec": "s"}
_PANDAS = {"MS": "mo", "ME": "mo", "M": "mo", "QS": "q", "QE": "q", "YS": "y", "YE": "y"}
_JITTER = 0.1  # of a step, by which a logger may be early or late
_LIKELIER = 4  # times as much of its span must one reading of dates cover as the other
_REGULAR = 0.6  # share of equal steps above which the longer ones are taken for outages


@dataclass(frozen=True)
class Step:
    """A number of calendar months, or else of microseconds."""

    count: int
    monthly: bool = False

    def __str__(self) -> str:
        units = _MONTHS if self.monthly else _MICROSECONDS
        unit = next(unit for unit, size in units.items() if self.count % size == 0)
        return f"{self.count // units[unit]}{unit}"

    def between(self, times: np.ndarray) -> np.ndarray:
        """How many steps lie between each of the sorted `times` and the next."""
        unit = "datetime64[M]" if self.monthly else "datetime64[us]"
        return np.diff(times.astype(unit).astype(np.int64)) / self.count


def as_step(every: object) -> Step:
    """The step that `every` spells, or that it is as a span of time."""
    count, monthly = 0.0, False
    if isinstance(every, datetime.timedelta | np.timedelta64):
        count = float(np.timedelta64(every, "us").astype(np.int64))
    elif found := re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)?\s*([A-Za-z]+)\s*", str(every)):
        word = found[2].lower()
        unit = _PANDAS.get(found[2]) or _WORDS.get(word.removesuffix("s"), word)
        monthly = unit in _MONTHS
        count = float(found[1] or 1) * (_MONTHS | _MICROSECONDS).get(unit, 0)
    if not 1 <= count < 2**62 or (monthly and count % 1):
        raise ValueError(
            f"every= must be a step such as 30s, 15min, 1h, 1d, 1w, 1mo or 1y; got {every!r}."
        )
    return Step(round(count), monthly)


def usual_step(times: np.ndarray) -> Step | None:
    """The typical step between sorted times, if there are three or more."""
    spans = Step(1).between(times)
    spans = spans[spans > 0]
    if len(spans) < 2:
        return None
    span = int(np.quantile(spans, 0.5, method="lower"))
    if span >= 28 * _DAY and not (span % (7 * _DAY) == 0 and (spans % span == 0).all()):
        return Step(round(span / (30.44 * _DAY)), True)
    if (spans == span).mean() < 0.5:  # jitter: the roundest step nearby is the one meant
        for size in _MICROSECONDS.values():
            if abs(round(span / size) * size - span) <= _JITTER * span / 2:
                return Step(round(span / size) * size)
    return Step(span)


def even_share(times: np.ndarray) -> float:
    """The share of the steps between sorted times that are the usual one."""
    step = usual_step(times)
    return 1.0 if step is None else float(np.mean(np.abs(step.between(times) - 1) <= _JITTER))


def absent_after(times: np.ndarray, step: Step) -> np.ndarray:
    """How many times are absent after each of the sorted `times` but the last."""
    return np.maximum(np.rint(step.between(times)) - 1, 0).astype(np.int64)


def absent_times(times: np.ndarray, step: Step) -> np.ndarray:
    """The times that close each longer stretch between sorted `times`, in steps from its start."""
    counts = absent_after(times, step)
    total = int(counts.sum())
    starts = np.repeat(times[:-1].astype("datetime64[us]"), counts)
    steps = (np.arange(total) - np.repeat(np.cumsum(counts) - counts, counts) + 1) * step.count
    if not step.monthly:
        return starts + steps.astype("timedelta64[us]")
    months = starts.astype("datetime64[M]")
    later = months + steps.astype("timedelta64[M]")
    day = np.timedelta64(1, "D")
    last = (later + 1).astype("datetime64[D]") - day + (starts - starts.astype("datetime64[D]"))
    if ((times + day).astype("datetime64[M]") != times.astype("datetime64[M]")).all():
        return last  # each month is named by its end
    return np.minimum(later.astype("datetime64[us]") + (starts - months), last)


def outages(times: np.ndarray) -> tuple[int, Step, np.datetime64] | None:
    """The count of absent times, their step and the time before the first, if any is absent.

    Times at no steady step have none, and neither have working days.
    """
    step = usual_step(times)
    if step is None or even_share(times) < _REGULAR:
        return None
    counts = absent_after(times, step)
    if step == Step(_DAY) and len(times) > 10 and np.is_busday(days := times.astype("M8[D]")).all():
        counts = np.maximum(np.busday_count(days[:-1], days[1:]) - 1, 0)
    if not counts.any():
        return None
    return int(counts.sum()), step, times[int(np.argmax(counts > 0))]


def likelier(readings: list[np.ndarray]) -> int | None:
    """Which of the readings of some dates is meant: the only one, or the only one without voids."""
    if len(readings) == 1:
        return 0
    first, second = (_coverage(np.unique(reading)) for reading in readings)
    if first > _LIKELIER * second:
        return 0
    return 1 if second > _LIKELIER * first else None


def _coverage(times: np.ndarray) -> float:
    step = usual_step(times)
    return 1.0 if step is None else len(times) / (len(times) + absent_after(times, step).sum())
