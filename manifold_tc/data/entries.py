"""The interface to the observed entries, wherever they are kept.

Entries are held in parts, each of which is `Observations`: one part on this machine, or many on a
cluster. A cost, a gradient or a count is a sum over the entries, so `total` computes it on each
part and adds the results. Code that reaches the entries only through `total` runs unchanged on a
cluster.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from .._former_names import FormerNames
from .axes import Axes

T = TypeVar("T")
E = TypeVar("E", bound="Entries")

#: The key in `Entries.cache` of a dense mask of the observed cells, where there is one.
KNOWN_CELLS = "known cells"


class _Rows(Protocol):
    """What the sums below need of a part."""

    shape: tuple[int, ...]
    indices: np.ndarray
    values: np.ndarray
    cache: dict[Hashable, Any]


class Entries(FormerNames, ABC):
    """Observed entries, held in one or more parts that are each `Observations`."""

    _former_names = ("axes", "cache", "hold", "sort_order", "sum_over_parts")

    shape: tuple[int, ...]
    #: The names and labels of the modes.
    _axes: Axes
    #: What `cached` keeps, such as sparse layouts.
    _cache: dict[Hashable, Any]

    @property
    def _is_complex(self) -> bool:
        """Whether the values are complex. Those on a cluster never are."""
        return False

    def _require_real(self, what: str, remedy: str = "") -> None:
        """Refuse complex values. `what` is the subject of the error's first sentence."""
        if self._is_complex:
            remedy = remedy or "Treat the real and imaginary parts separately."
            raise ValueError(f"{what} needs real numbers, and these values are complex. {remedy}")

    @abstractmethod
    def __len__(self) -> int:
        """The number of entries."""

    @abstractmethod
    def split(self: E, fraction: float, seed: int = 0) -> tuple[E, E]:
        """A random partition, with `fraction` of the entries in the second part."""

    @abstractmethod
    def _sum_over_parts(self, function: Callable[..., T], *args: object) -> T:
        """How this kind of entries computes `total`."""


def total(entries: Entries, function: Callable[..., T], *args: object) -> T:
    """Add up ``function(part, *args)`` over the parts of the entries.

    Parameters
    ----------
    entries : Entries
    function : callable
        Defined at module level. It returns a number, an array, or nested tuples and lists of them.
    *args
        The same for each part. On a cluster they are pickled and sent to the workers.

    Returns
    -------
    object
        The sum, element by element, in the form of one result.
    """
    return entries._sum_over_parts(function, *args)


def cached(entries: Entries, key: Hashable, build: Callable[[], T]) -> T:
    """Compute something once for these entries, so that all the fits to them share it.

    Parameters
    ----------
    entries : Entries
    key : hashable
        It must tell apart everything but the entries that the result depends on.
    build : callable
        Called without arguments, the first time.

    Returns
    -------
    object
        What `build` returned, which the caller must not change.
    """
    if key not in entries._cache:
        entries._cache[key] = build()
    return entries._cache[key]


@dataclass(frozen=True)
class Moments:
    """The mean, standard deviation and root mean square of the observed values.

    The mean of complex values is complex, and the other two are of their moduli.
    """

    mean: float
    deviation: float
    rms: float


def _power_sum(part: _Rows, centre: float, power: int) -> float:
    """The sum of ``(value − centre) ** power`` over one part."""
    return float(np.sum((part.values - centre) ** power))


def _complex_moments(part: _Rows) -> Moments:
    """Summarise complex values, which are all in one part."""
    mean, deviation = part.values.mean().item(), float(part.values.std())
    return Moments(mean, deviation, float(np.hypot(abs(mean), deviation)))


def moments(entries: Entries) -> Moments:
    """Summarise the values, in two passes so that a large offset costs no precision.

    Parameters
    ----------
    entries : Entries
        Their weights are ignored.

    Returns
    -------
    Moments
        In the units of the values. It is cached.
    """

    def build() -> Moments:
        if entries._is_complex:
            return total(entries, _complex_moments)
        mean = total(entries, _power_sum, 0.0, 1) / len(entries)
        deviation = (total(entries, _power_sum, mean, 2) / len(entries)) ** 0.5
        return Moments(mean, deviation, float(np.hypot(mean, deviation)))

    return cached(entries, "moments", build)


def _slice_counts(part: _Rows, mode: int) -> np.ndarray:
    """The number of one part's entries at each index of `mode`."""
    known = part.cache.get(KNOWN_CELLS)
    if known is not None:  # a byte for each cell is quicker to read than the indices
        cells = known.view(np.uint8).reshape(math.prod(part.shape[:mode]), part.shape[mode], -1)
        # The longer side is summed first, in the narrowest type that holds its count.
        axis = 0 if cells.shape[0] > cells.shape[2] else 2
        sums = cells.sum(axis, np.min_scalar_type(cells.shape[axis]), keepdims=True)
        return sums.sum(axis=(0, 2), dtype=np.int64)
    return np.bincount(part.indices[:, mode], minlength=part.shape[mode])


def slice_counts(entries: Entries, mode: int) -> np.ndarray:
    """Count the observations at each index of `mode`.

    Parameters
    ----------
    entries : Entries
    mode : int

    Returns
    -------
    ndarray of shape (entries.shape[mode],)
        It is cached, and must not be changed.
    """
    return cached(entries, ("counts", mode), lambda: total(entries, _slice_counts, mode))
