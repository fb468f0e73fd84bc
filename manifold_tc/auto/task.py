"""What a member is given: the entries, what is known about them, and a way to be scored.

Everything here is frozen but the clock. Values are in standard units (see `data/units.py`).

- `Shown` is all that a model may look at when it predicts: the fitted entries, or new ones.
- `Task` adds what a member needs to learn: the hold-out, the periods, and the earlier results.
- A *pilot* fit learns from the training entries, and is scored on the held-out ones. The *refit*
  learns from all the entries, with the settings that the pilot chose, and has no hold-out.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..data.entries import Entries
from ..data.observations import Observations
from ..data.units import Units
from ..intervals.split import Split
from ..intervals.surroundings import Survey
from ..solvers.driver import Control
from ..tensors.factored import FactoredTensor
from ..terms.losses import Loss

if TYPE_CHECKING:
    from .detect.periods import Season
    from .member import Fitted

#: A held-out error below this, in standard deviations of the data, counts as none.
EXACT = 1e-6
# Below this error, smoothing and blending have nothing to add.
_SETTLED = 100 * EXACT
# An array of all the cells is affordable if it is small, or in proportion to the entries.
_SMALL_CELLS = 200_000
_CELLS_PER_ENTRY = 100
_MOST_CELLS = 40_000_000


def is_dense_enough(entries: Entries) -> bool:
    """Tell whether an array of all the cells costs little more to hold than the entries."""
    in_proportion = max(_SMALL_CELLS, _CELLS_PER_ENTRY * len(entries))
    return math.prod(entries.shape) <= min(in_proportion, _MOST_CELLS)


@dataclass(frozen=True, eq=False)
class Roles:
    """What each mode of the tensor stands for.

    Attributes
    ----------
    ordered : tuple of int
        The modes along which neighbours are alike: time, space or wavelength.
    time : int or None
        The one among them that runs as time does.
    variables : int or None
        The mode whose slices may be different quantities, as the columns of a table are.
    growing : int
        The mode along which new data may have another length: time, or else the rows.
    """

    ordered: tuple[int, ...] = ()
    time: int | None = None
    variables: int | None = None
    growing: int = 0


@dataclass(frozen=True, eq=False)
class Shown:
    """The entries that a model predicts from. There may be none.

    Attributes
    ----------
    entries : Observations
        Sorted, in standard units.
    roles : Roles
    start : int or None
        The position of the first slice along the growing mode, among the fitted slices: 0 for
        the fitted data, and any integer for other times. None for independent samples, each of
        which must get the same prediction whatever the others are.
    days : ndarray or None
        If the time mode has dates, the days from the first fitted time to each of these.
    fills : mapping
        The predictions that earlier members made from the same entries, by their names. It holds
        at least those that a model lists in its `needs`.
    """

    entries: Observations
    roles: Roles
    start: int | None = 0
    days: np.ndarray | None = None
    fills: Mapping[str, FactoredTensor] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return self.entries.shape

    @property
    def cells(self) -> int:
        """The number of its cells."""
        return math.prod(self.shape)

    @cached_property
    def grid(self) -> np.ndarray:
        """The entries as a read-only dense array, with NaN in the gaps."""
        values = np.full(self.shape, np.nan)
        values[tuple(self.entries.indices.T)] = self.entries.values
        values.flags.writeable = False
        return values

    @cached_property
    def known(self) -> np.ndarray:
        """The mask of the cells that have an entry."""
        return ~np.isnan(self.grid)

    @property
    def domain(self) -> np.ndarray:
        """A mask that broadcasts, of where a cell with no entry is a gap and not land."""
        where = self.entries._axes.where
        return np.ones((1,) * len(self.shape), bool) if where is None else where

    @property
    def positions(self) -> np.ndarray:
        """The position of each slice of the growing mode, among the fitted ones."""
        return (self.start or 0) + np.arange(self.shape[self.roles.growing])

    def with_fills(self, fills: Mapping[str, FactoredTensor]) -> Shown:
        """Give the same entries other `fills`, without building their dense forms again."""
        result = replace(self, fills=fills)
        built = {name: vars(self)[name] for name in ("grid", "known") if name in vars(self)}
        vars(result).update(built)
        return result


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


@dataclass(frozen=True, eq=False)
class Holdout:
    """The entries that a pilot fit has not seen.

    Attributes
    ----------
    indices : ndarray of shape (m, K)
    values : ndarray of shape (m,)
        In the standard units of the whole search, also for a member that a warp wraps.
    weights : ndarray of shape (m,)
        Of mean 1. They make these entries count as the real gaps with like surroundings do.
    groups : ndarray of int, shape (m,)
        A number that an entry shares with those that err with it, such as the rest of its run.
    in_holes : ndarray of bool, shape (m,)
        Whether an entry lies under a moved copy of real gaps. The others are scattered.
    back : callable
        From a member's (m,) predictions to the units of `values`. A warp sets it.
    """

    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    in_holes: np.ndarray
    back: Callable[[np.ndarray], np.ndarray] = _unchanged

    def errors(self, fill: FactoredTensor) -> np.ndarray:
        """Return the (m,) errors of a fill."""
        return self.back(fill._values_at(self.indices)) - self.values

    def size(self, errors: np.ndarray) -> float:
        """Return the weighted root mean square of (m,) errors, or infinity if one is NaN."""
        with np.errstate(over="ignore", invalid="ignore"):
            size = math.sqrt(np.mean(self.weights * errors**2))
        return size if math.isfinite(size) else math.inf

    def score(self, fill: FactoredTensor) -> float:
        """Return the held-out error of a fill."""
        return self.size(self.errors(fill))

    def clearly_beats(self, one: Fitted, other: Fitted, margin: float) -> bool:
        """Whether `one` errs less than `other`, by `margin` standard errors over the groups."""
        gains = self.weights * (other.errors**2 - one.errors**2)
        by_group = np.bincount(self.groups, gains - gains.mean())
        return bool(gains.sum() > margin * math.sqrt(by_group @ by_group))


@dataclass
class Clock:
    """When the work in hand must end. Without the user's limit or Ctrl-C, it never must.

    A member that catches KeyboardInterrupt, to return what it has, sets `interrupted`.
    """

    deadline: float = math.inf
    cut_short: bool = False
    interrupted: bool = False

    def expired(self) -> bool:
        """Whether to stop now. A true answer is remembered, for the result's status."""
        late = time.monotonic() > self.deadline
        self.cut_short |= late
        return late or self.interrupted


@dataclass(frozen=True, eq=False)
class Task:
    """One problem for the members to solve.

    Attributes
    ----------
    shown : Shown
        The entries to learn from, with the fills of all the `results`.
    units : Units
        What turned the user's values into standard ones.
    holdout : Holdout or None
        None in a refit.
    control : Control
        For the seed, the progress bar and the checkpoint.
    clock : Clock
    seasons : tuple of Season
        The periods along time that lower the held-out error, shortest first.
    results : mapping
        What the earlier members of the plan gave, by their names. A refit has those of the pilot.
    loss : Loss or None
        The loss that the user asked for.
    hole_share : float
        The share of the real gaps that lie in runs, clouds or empty fibres, and not scattered.
    survey, split : Survey, and Split or None
        What is measured around a gap, and the hold-out with those measures, for blends.
    """

    shown: Shown
    units: Units
    holdout: Holdout | None
    control: Control
    clock: Clock
    seasons: tuple[Season, ...] = ()
    results: Mapping[str, Fitted] = field(default_factory=dict)
    loss: Loss | None = None
    hole_share: float = 0.0
    survey: Survey = field(default_factory=Survey)
    split: Split | None = None

    @property
    def entries(self) -> Observations:
        """The entries to learn from."""
        return self.shown.entries

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return self.shown.shape

    @property
    def cells(self) -> int:
        """The number of its cells."""
        return self.shown.cells

    @property
    def roles(self) -> Roles:
        """What each mode stands for."""
        return self.shown.roles

    @property
    def held(self) -> Holdout:
        """The hold-out, for code that only a pilot fit reaches."""
        assert self.holdout is not None
        return self.holdout

    @property
    def is_dense(self) -> bool:
        """Whether an array of all the cells costs little more to hold than the entries."""
        return is_dense_enough(self.entries)

    @property
    def best_error(self) -> float:
        """The least held-out error of a single member so far."""
        errors = [result.error for result in self.results.values() if result.member.is_candidate]
        return min(errors, default=math.inf)

    @property
    def baseline_error(self) -> float:
        """The held-out error of simple means, which are the first member."""
        return next(iter(self.results.values())).error

    @property
    def settled(self) -> bool:
        """Whether only an exact fit could still do better."""
        return self.best_error < _SETTLED

    def error_of(self, name: str) -> float:
        """Return the held-out error of an earlier member, or infinity if it has no result."""
        return self.results[name].error if name in self.results else math.inf

    def with_result(self, result: Fitted) -> Task:
        """Return this task with one more result, in place of any of the same name."""
        others = {name: old for name, old in self.results.items() if name != result.name}
        results = {**others, result.name: result}
        shown = self.shown.with_fills({**self.shown.fills, result.name: result.fill})
        return replace(self, shown=shown, results=results)

    def best_of(self, candidates: Iterable[Fitted], patience: int | None = None) -> Fitted | None:
        """Draw candidates until the time is up, and return the one of least held-out error.

        With a `patience`, it also stops after so many in a row have brought no gain.
        """
        best = None
        failures = 0
        for candidate in candidates:
            failures += 1
            if best is None or candidate.error < best.error:
                best = candidate
                failures = 0
            if self.clock.expired() or failures == patience:
                break
        return best
