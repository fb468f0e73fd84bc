"""The two ways in which a search moves: along a path, and by a walk.

A *path* goes from simple models to flexible ones, such as from a strong weight to a weak one, and
stops early once the held-out error has ceased to fall. A *walk* starts from a good weight, and
multiplies it by a constant factor for as long as that helps. Both take any candidates that have an
`error`, so the estimators use them too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Protocol, TypeVar


class Scored(Protocol):
    """A candidate that has been fitted, and scored on held-out data."""

    @property
    def error(self) -> float: ...


C = TypeVar("C")
T = TypeVar("T", bound=Scored)


def beats(one: Scored, other: Scored, gain: float = 0.0) -> bool:
    """Tell whether `one` has a lower error than `other`, by more than the share `gain`.

    The share is of the error's size, since a user's loss can be negative.
    """
    return one.error < (1 - math.copysign(gain, other.error)) * other.error


def warm_started(
    attempt: Callable[[C, T | None], T], candidates: Iterable[C], start: T | None = None
) -> Iterator[T]:
    """Fit candidates lazily, each from the result of the one before.

    Parameters
    ----------
    attempt : callable
        ``attempt(candidate, start)`` fits and scores one candidate.
    candidates : iterable
    start : optional
        The start of the first.

    Yields
    ------
    Each result of `attempt`.
    """
    for candidate in candidates:
        start = attempt(candidate, start)
        yield start


class Path(Generic[T]):
    """Early stopping along a path: it ends once the misses in a row use up the patience.

    Parameters
    ----------
    miss : callable, optional
        ``miss(trial, best)`` is how much a candidate that fails to beat the best counts towards
        `patience`; by default 1. It can be 0 on a plateau, where models fit little but the mean.
    gain : float
        The share of the best error that a candidate must remove to beat it.
    simplest : bool
        Whether a smaller gain leaves the earlier, simpler candidate as the best.
    patience : float
    best : optional
        The candidate to beat, if there is one already.
    """

    def __init__(
        self,
        miss: Callable[[T, T], float] | None = None,
        gain: float = 0.0,
        simplest: bool = False,
        patience: float = 2,
        best: T | None = None,
    ) -> None:
        self._miss = miss
        self.gain = gain
        self.simplest = simplest
        self.patience = patience
        self.misses = 0.0
        if best is not None:
            self.best = best

    @property
    def ended(self) -> bool:
        """Whether the misses in a row have used up the patience."""
        return self.misses >= self.patience

    def miss(self, trial: T) -> float:
        """Return how much `trial`, which has failed to beat the best, counts as a miss."""
        return 1 if self._miss is None else self._miss(trial, self.best)

    def replaces_best(self, trial: T) -> bool:
        """Tell whether `trial` becomes the best although it has gained less than `gain`."""
        return not self.simplest and beats(trial, self.best)

    def add(self, trial: T) -> None:
        """Take the next candidate: update the best, and count the misses."""
        if not hasattr(self, "best") or beats(trial, self.best, self.gain):
            self.best = trial
            self.misses = 0.0
            return
        self.misses += self.miss(trial)
        if self.replaces_best(trial):
            self.best = trial

    def follow(self, trials: Iterable[T]) -> T:
        """Take `trials` until the path has ended, and return the best."""
        self.misses = 0.0
        for trial in trials:
            self.add(trial)
            if self.ended:
                break
        return self.best


def walk(
    best: T,
    move: Callable[[T, float], T | None],
    factors: tuple[float, float],
    most: int,
) -> T:
    """Move a weight by one factor for as long as that helps; if it never does, by the other.

    Parameters
    ----------
    best
        The candidate to start from.
    move : callable
        ``move(best, factor)`` returns the candidate at `factor` times the weight if it is
        better, and None if it is not.
    factors : (float, float)
        One above 1 and one below, the likelier first.
    most : int
        The most moves in one direction.

    Returns
    -------
    The last candidate that was better, or `best` itself.
    """
    first = best
    for factor in factors:
        for _ in range(most):
            moved = move(best, factor)
            if moved is None:
                break
            best = moved
        if best is not first:
            break
    return best
