"""Points as nested lists of arrays.

A point or a direction is a number, an array, or a list or tuple of these to any depth. The
functions here walk, move, check and remember such values, whatever their nesting.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, Generic, TypeVar

import numpy as np

from ..manifolds.support import nested

T = TypeVar("T")


def leaves(point: Any) -> Iterator[np.ndarray]:
    """Walk through a point.

    Parameters
    ----------
    point : array, or nested lists and tuples

    Yields
    ------
    ndarray
        Each item that is no list or tuple, depth first.
    """
    if isinstance(point, list | tuple):
        for part in point:
            yield from leaves(part)
    else:
        yield point


def moved(point: Any, direction: Any, size: float) -> Any:
    """``point + size * direction``, array by array."""
    if isinstance(point, list | tuple):
        parts = [moved(*pair, size) for pair in zip(point, direction, strict=True)]
        return tuple(parts) if isinstance(point, tuple) else parts
    result = point + size * direction
    if isinstance(point, np.ndarray) and np.shape(result) != point.shape:  # it was broadcast
        raise ValueError(
            f"A gradient or direction must have the shape of its point, {point.shape}; got "
            f"{np.shape(direction)}."
        )
    return result


def as_direction(value: Any) -> Any:
    """Give a plain list of arrays the ``+``, ``-`` and scalar ``*`` of a direction."""
    return nested(value, leaves(value)) if type(value) in (list, tuple) else value


def like(template: Any, point: Any) -> Any:
    """Copy a user's `point` into finite floats, or raise ValueError if it is unlike `template`.

    It must have the same nesting and shapes, and may be complex only where `template` is.
    """
    if isinstance(template, list | tuple):
        if not isinstance(point, list | tuple) or len(point) != len(template):
            raise ValueError(f"A point is a list of {len(template)} parts; got {_describe(point)}.")
        parts = [like(*pair) for pair in zip(template, point, strict=True)]
        return tuple(parts) if isinstance(template, tuple) else parts
    if not (np.isscalar(template) or isinstance(template, np.ndarray)):
        if not isinstance(point, type(template)):
            raise ValueError(f"A point is a {type(template).__name__}; got {_describe(point)}.")
        return point
    try:
        array = np.asarray(point)
    except ValueError:  # ragged
        array = np.asarray(None)
    require_real_like(template, array)
    if array.dtype.kind not in "biufc" or array.shape != np.shape(template):
        raise ValueError(
            f"Expected an array of shape {np.shape(template)}; got {_describe(point)}."
        )
    if not np.isfinite(array).all():
        raise ValueError("A point must be finite, and this one holds NaN or infinity.")
    # Indexing by () turns an array of no dimension back into a number.
    return array.astype(np.result_type(template, float), order="C")[()]


def require_real_like(template: Any, value: Any) -> None:
    """Refuse a complex point or direction where `template`, a point of the problem, is real."""
    if is_complex(value) and not is_complex(template):
        raise ValueError(
            "This problem's points are real, and a complex array was given. Pass its real part if "
            "that is meant, or use a complex manifold, such as FixedRankTT(..., dtype=complex)."
        )


def is_complex(point: Any) -> bool:
    """Whether any array or number in a point is complex."""
    numeric = (leaf for leaf in leaves(point) if isinstance(leaf, np.ndarray | Number))
    return any(map(np.iscomplexobj, numeric))


def _describe(value: object) -> str:
    """Name what a user gave, for an error message."""
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    size = f" of {len(value)}" if isinstance(value, list | tuple) else ""
    return f"a {type(value).__name__}{size}"


class PointCache(Generic[T]):
    """Remembers `compute(point)` for the current point and the one on trial.

    Points are compared by value, so changing one in place never gives a stale answer.

    Parameters
    ----------
    compute : callable
        A function of a point. Calling the cache with a point gives its result.
    size : int
        How many points to remember. The one that was asked about longest ago goes first.
    """

    def __init__(self, compute: Callable[[Any], T], size: int = 2) -> None:
        self._compute = compute
        self._size = size
        #: Copies of each point's arrays with its result, the latest first.
        self._slots: list[tuple[list[np.ndarray], T]] = []

    def __call__(self, point: Any) -> T:
        arrays = list(leaves(point))
        slots = self._slots
        for slot in slots:
            if all(map(np.array_equal, slot[0], arrays)):
                self._slots = [slot, *(other for other in slots if other is not slot)]
                return slot[1]
        self._slots = slots = slots[: self._size - 1]  # free the oldest before computing
        value = self._compute(point)
        self._slots = [([np.array(array) for array in arrays], value), *slots]
        return value

    def keep(self, count: int) -> None:
        """Forget all but the `count` points that were asked about last."""
        self._slots = self._slots[:count]
