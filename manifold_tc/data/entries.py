"""The interface to the observed entries, wherever they are kept.

Code that reaches the entries only through `total` runs unchanged on a cluster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from .axes import Axes

T = TypeVar("T")
E = TypeVar("E", bound="Entries")


class _Rows(Protocol):
    """What the sums below need of a part."""

    shape: tuple[int, ...]
    indices: np.ndarray
    values: np.ndarray


class Entries(ABC):
    """Observed entries, held in one or more parts that are each `Observations`."""

    shape: tuple[int, ...]
    #: Internal: the names and labels of the modes.
    axes: Axes
    #: Internal: what `cached` keeps, such as sparse layouts.
    cache: dict[Hashable, Any]

    @abstractmethod
    def __len__(self) -> int:
        """The number of entries."""

    @abstractmethod
    def split(self: E, fraction: float, seed: int = 0) -> tuple[E, E]:
        """A random partition, with `fraction` of the entries in the second part."""

    @abstractmethod
    def sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        """Internal: how this kind of entries computes `total`."""


def total(entries: Entries, function: Callable[..., T], *args: object) -> T:
    """The sum of `function(part, *args)` over the parts.

    `function` is defined at module level, and returns a number, an array, or nested tuples
    and lists of them, which add element by element.
    """
    return entries.sum_over_parts(function, *args)


def cached(entries: Entries, key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, kept with the entries so that the fits of a path share it."""
    if key not in entries.cache:
        entries.cache[key] = build()
    return entries.cache[key]


@dataclass(frozen=True)
class Moments:
    """The mean, standard deviation and root mean square of the observed values."""

    mean: float
    deviation: float
    rms: float


def _power_sum(part: _Rows, centre: float, power: int) -> float:
    return float(np.sum((part.values - centre) ** power))


def moments(entries: Entries) -> Moments:
    """Summaries of the values, in two passes so that a large offset costs no precision."""

    def build() -> Moments:
        mean = total(entries, _power_sum, 0.0, 1) / len(entries)
        deviation = (total(entries, _power_sum, mean, 2) / len(entries)) ** 0.5
        return Moments(mean, deviation, float(np.hypot(mean, deviation)))

    return cached(entries, "moments", build)


def _slice_counts(part: _Rows, mode: int) -> np.ndarray:
    return np.bincount(part.indices[:, mode], minlength=part.shape[mode])


def slice_counts(entries: Entries, mode: int) -> np.ndarray:
    """The number of observations at each index of `mode`."""
    return cached(entries, ("counts", mode), lambda: total(entries, _slice_counts, mode))
