"""Placing new times on a fitted time axis.

A *position* counts the fitted times in rising order, and goes on past both ends. Where the fitted
times have a steady step, a new time's position is its number of steps from them, so times that
are absent leave empty positions. Otherwise the model took its times as consecutive, and the new
ones are too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.axes import Axes
from ..data.dates import without_zone
from ..data.labels import coordinates_of, show
from ..data.messages import DataWarning, warn

#: A step may differ from the usual one by this share, as months and loggers' clocks do.
_JITTER = 0.15
#: The fitted times have a steady step if this share of their steps are the usual one.
_STEADY_SHARE = 0.9
#: Fewer new times than this show no step of their own.
_FEWEST_FOR_STEP = 4


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The fitted times.

    Attributes
    ----------
    ranks : ndarray of int
        The position of each fitted slice.
    times : ndarray or None
        Their dates, durations or numbers in rising order, if they have such labels.
    step : float or None
        The usual distance between them, in the unit of `_on_line`.
    is_steady : bool
        Whether nearly all distances are that one.
    """

    ranks: np.ndarray
    times: np.ndarray | None = None
    step: float | None = None
    is_steady: bool = False

    @classmethod
    def of(cls, axes: Axes, mode: int) -> TimeAxis:
        """Read the times along one mode of the fitted axes."""
        labels = axes.typed(mode)
        if labels is None or labels.dtype.kind not in "iufmM" or (labels != labels).any():
            return cls(np.arange(axes.shape[mode]))
        order = np.argsort(labels, kind="stable")
        ranks, times = np.argsort(order), labels[order]
        spans = np.diff(_on_line(times, times[0]))
        if not (spans > 0).any():
            return cls(ranks, times)
        step = float(np.median(spans[spans > 0]))
        is_usual = np.abs(spans / step - 1) <= _JITTER
        return cls(ranks, times, float(spans[is_usual].mean()), is_usual.mean() >= _STEADY_SHARE)

    def __len__(self) -> int:
        return len(self.ranks)

    def placing(self, axes: Axes, mode: int) -> np.ndarray | None:
        """Return the labels along a mode of new data, if they are times of the fitted kind.

        Numbers that count from 0 are not: a frame gets those when nobody has labelled its rows.
        """
        labels = axes.typed(mode)
        if self.times is None or labels is None:
            return None
        kinds = {labels.dtype.kind, self.times.dtype.kind}
        if len(kinds) > 1 and not kinds <= set("iuf"):
            return None
        if (labels != labels).any():
            raise ValueError(f"A time is missing in {axes.title(mode)}. Drop its row.")
        counts_from_zero = labels.dtype.kind in "iu" and (labels == np.arange(len(labels))).all()
        return None if counts_from_zero else labels

    def positions(self, labels: np.ndarray) -> np.ndarray:
        """Return a distinct position for each of some `placing` labels, in any order."""
        assert self.times is not None
        order = np.argsort(labels, kind="stable")
        fitted, new = (_on_line(times, self.times[0]) for times in (self.times, labels[order]))
        exact = np.interp(new, fitted, np.arange(len(fitted)))
        if self.step is not None:
            exact += (new - new.clip(fitted[0], fitted[-1])) / self.step
        else:
            exact += np.sign(new - fitted[0]) * len(fitted)
        if self.is_steady and self._has_step(new, labels[order]):
            # Each span is rounded by itself, so that uneven months do not add up to a slip.
            steps = np.rint(np.diff(exact)).clip(1)
        else:
            steps = np.ones(len(new) - 1)
        positions = np.empty(len(new), np.int64)
        positions[order] = np.rint(exact[0]) + np.append(0, np.cumsum(steps))
        return positions

    def _has_step(self, new: np.ndarray, labels: np.ndarray) -> bool:
        """Tell whether sorted new times can lie on the fitted grid. Warn if they cannot."""
        assert self.step is not None
        spans = np.diff(new) / self.step
        if len(new) < _FEWEST_FOR_STEP or np.median(spans) >= 1 - _JITTER:
            return True
        at = int(np.argmin(spans))
        fact = (
            f"The new times lie closer together than the fitted ones, as {show(labels[at])} and "
            f"{show(labels[at + 1])} do. Each is taken as one fitted step after the last."
        )
        remedy = "Resample them to the fitted step, or fit again."
        warn(DataWarning(fact, remedy, code="other-time-step"))
        return False

    def labels(self, wanted: np.ndarray, known: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """Give a time to each of the `wanted` positions.

        New times `given` at the positions `known` are kept, and so are the fitted ones. Others are
        interpolated between these, or follow them at the usual step.
        """
        assert self.times is not None
        places, times = np.arange(len(self)), self.times
        if given is not None:
            kept = (places < known.min()) | (places > known.max())
            places, times = np.append(places[kept], known), np.append(times[kept], given)
            order = np.argsort(places)
            places, times = places[order], times[order]
        line = np.interp(wanted, places, _on_line(times, times[0]))
        line += (wanted - wanted.clip(places[0], places[-1])) * (self.step or 1.0)
        if times.dtype.kind in "mM":
            return times[0] + np.rint(line).astype("timedelta64[us]")
        return times[0] + line


def warn_if_one_lacks_zone(fitted: Axes, mode: int, new: Axes, own: int) -> None:
    """Warn if local times meet times with no zone, along `mode` of the fit and `own` of `new`."""
    ours, theirs = _is_off_utc(fitted, mode), _is_off_utc(new, own)
    if (ours is None and theirs) or (theirs is None and ours):
        zoned, plain = ("new", "fitted") if ours is None else ("fitted", "new")
        fact = f"The {zoned} times have a time zone. The {plain} ones have none, and count as UTC."
        warn(DataWarning(fact, "Give both a zone, or neither.", code="other-time-zone"))


def _is_off_utc(axes: Axes, mode: int) -> bool | None:
    """Tell whether a mode's last time is off UTC. None stands for a label with no zone."""
    labels = axes.along(mode)
    if labels is None or labels.dtype.kind not in "UM":
        return False
    text = str(labels[-1])
    if without_zone(text) == text:
        return None
    clock, instant = (coordinates_of([own], axes.date_order) for own in (without_zone(text), text))
    return bool(np.any(clock != instant))


def _on_line(times: np.ndarray, origin: np.generic) -> np.ndarray:
    """Return the distances of times from an origin as floats: microseconds, unless numbers."""
    if times.dtype.kind in "mM":
        unit = f"{times.dtype.kind}8[us]"
        return (times.astype(unit) - origin.astype(unit)).astype(np.float64)
    return times.astype(np.float64) - np.float64(origin)
