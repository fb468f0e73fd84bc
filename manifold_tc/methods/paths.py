"""The two ways in which every search moves a weight: along a path, and by a walk.

A *path* goes from strong regularisation to weak, each fit starting from the one before. A *walk*
starts from a good weight, and multiplies it by a constant factor for as long as that helps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar


class Scored(Protocol):
    """A candidate that has been fitted, and scored on held-out data."""

    @property
    def error(self) -> float: ...


C = TypeVar("C")
T = TypeVar("T", bound=Scored)


def beats(one: Scored, other: Scored, gain: float = 0.0) -> bool:
    """Whether `one` has a lower error than `other`, by more than the share `gain`."""
    return one.error < (1 - math.copysign(gain, other.error)) * other.error


def warm_started(
    attempt: Callable[[C, T | None], T], candidates: Iterable[C], start: T | None = None
) -> Iterator[T]:
    """`attempt(candidate, start)` for each candidate, where `start` is the result before."""
    for candidate in candidates:
        yield (start := attempt(candidate, start))


@dataclass
class Path(Generic[T]):
    """Early stopping along a path.

    Attributes
    ----------
    miss : callable
        How much a candidate that fails to beat the best counts towards `patience`, given both.
        A path can begin on a plateau, where the model fits little but the mean; there it is 0.
    gain : float
        The share of the best error that a candidate must remove to beat it.
    simplest : bool
        Whether a smaller gain leaves the earlier, simpler candidate as the best.
    """

    miss: Callable[[T, T], float]
    gain: float = 0.0
    simplest: bool = False
    patience: float = 2
    best: T | None = None

    def follow(self, trials: Iterable[T]) -> T:
        """Take `trials` until the misses in a row use up the patience, and return the best."""
        misses = 0.0
        for trial in trials:
            if self.best is None or beats(trial, self.best, self.gain):
                self.best, misses = trial, 0.0
            else:
                misses += self.miss(trial, self.best)
                if not self.simplest and beats(trial, self.best):
                    self.best = trial
            if misses >= self.patience:
                break
        assert self.best is not None
        return self.best


def walk(
    best: T,
    move: Callable[[T, float], T | None],
    factors: tuple[float, float],
    most: int,
) -> T:
    """Move by the first of `factors` up to `most` times; if that never helps, by the second.

    `move(best, factor)` gives the candidate at `factor` times the weight if it is better, and
    None if it is not.
    """
    first = best
    for factor in factors:
        for _ in range(most):
            if (moved := move(best, factor)) is None:
                break
            best = moved
        if best is not first:
            break
    return best
