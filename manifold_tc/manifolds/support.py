"""What the manifolds share: tangent vectors in parts, seeded draws, a cache and a type check.

pymanopt's solvers add and scale tangent vectors, so one that has several arrays needs arithmetic
of its own (`TangentVector`). They also call many operations at one point, passing only its
arrays, so whatever is derived from a point is kept in a small cache (`Recent`).
"""

from __future__ import annotations

import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar, cast

import numpy as np

from ..tensors.dense import require_real

Seed = int | np.random.Generator | np.random.SeedSequence | None
T = TypeVar("T")
Operation = TypeVar("Operation", bound=Callable[..., Any])

_GLOBAL_GENERATOR_LOCK = threading.Lock()
_FLOAT = np.dtype(np.float64)
_SEQUENCES = (list, tuple)


class TangentVector(list):
    """A list of parts with the arithmetic of a vector."""

    __slots__ = ()
    # Without this, a NumPy scalar on the left would turn the list into an array.
    __array_ufunc__ = None

    def __add__(self, other: Iterable) -> TangentVector:  # type: ignore[override]
        return TangentVector([a + b for a, b in zip(self, other, strict=True)])

    def __sub__(self, other: Iterable) -> TangentVector:
        return TangentVector([a - b for a, b in zip(self, other, strict=True)])

    def __rsub__(self, other: Iterable) -> TangentVector:
        return -self + other

    def __mul__(self, scalar: Any) -> TangentVector:
        return TangentVector([part * scalar for part in self])

    def __truediv__(self, scalar: Any) -> TangentVector:
        return TangentVector([part / scalar for part in self])

    def __neg__(self) -> TangentVector:
        return TangentVector([-part for part in self])

    # A list's own in-place operators would extend and repeat it.
    __radd__ = __iadd__ = __add__  # type: ignore[assignment]
    __rmul__ = __imul__ = __mul__


def nested(template: object, arrays: Iterator[np.ndarray], kind: type = TangentVector) -> Any:
    """Arrange a flat run of arrays in the nested lists of a point or a tangent vector.

    Parameters
    ----------
    template : array, or nested lists of arrays
        Only its nesting is used.
    arrays : iterator of arrays
        One is taken for each array of `template`.
    kind : type
        The class of each list: `list` for a point.
    """
    if isinstance(template, list | tuple):
        return kind([nested(part, arrays, kind) for part in template])
    return next(arrays)


class Recent(Generic[T]):
    """Remember a function's results for the last few sets of arrays.

    Arrays are compared by content, so changing one in place is safe.

    Parameters
    ----------
    function : callable
        Takes any number of arrays. Calling the `Recent` calls it, unless the result is known.
    size : int
        How many results to keep. The one that was asked for longest ago goes first.
    """

    def __init__(self, function: Callable[..., T], size: int = 4) -> None:
        self._function = function
        self._size = size
        self._results: list[tuple[list, T]] = []

    def __call__(self, *arrays: np.ndarray) -> T:
        key = [(array.shape, array.tobytes()) for array in arrays]
        for slot in self._results:
            known, result = slot
            if known == key:
                self._results = [slot, *(other for other in self._results if other is not slot)]
                return result
        result = self._function(*arrays)
        self._results = [(key, result), *self._results[: self._size - 1]]
        return result


def draw(method: Callable[..., T], rng: np.random.Generator, *args: Any) -> T:
    """Call any manifold's ``random_point`` or ``random_tangent_vector`` reproducibly.

    pymanopt's own manifolds can only use NumPy's global generator, so it is seeded for the
    call and then put back as it was.

    Parameters
    ----------
    method : callable
        One of those two bound methods.
    rng : Generator
        The source of the draw.
    *args
        The method's own arguments: the point, for a tangent vector.
    """
    if "seed" in inspect.signature(method).parameters:
        return method(*args, seed=rng)
    with _GLOBAL_GENERATOR_LOCK:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        try:
            return method(*args)
        finally:
            np.random.set_state(state)  # noqa: NPY002


def rotated(manifold: Any, point: Any, rng: np.random.Generator) -> Any:
    """Return other arrays that stand for the same point, where the manifold knows of any.

    A cost must have the same value at both, so this lets a check find one that is not well
    defined on the manifold.

    Parameters
    ----------
    manifold : pymanopt manifold
        Any other than ours gives `point` back.
    point : array or list of arrays
    rng : Generator
        Draws the rotations.
    """
    return manifold._rotated(point, rng) if hasattr(manifold, "_rotated") else point


def type_checked(operation: Operation) -> Operation:
    """Make a manifold's method refuse complex points and vectors, unless the manifold is complex.

    A real manifold would drop their imaginary parts, or return something that is not on it.
    """

    @functools.wraps(operation)
    def checked(manifold: Any, *args: Any, **kwargs: Any) -> Any:
        if getattr(manifold, "_is_complex", False):
            return operation(manifold, *args, **kwargs)
        for argument in args:
            # Solvers call these methods in their inner loops, so the usual case must be quick.
            if getattr(argument, "dtype", None) is not _FLOAT:
                _require_real_parts(argument)
        if kwargs:
            _require_real_parts(list(kwargs.values()))
        return operation(manifold, *args, **kwargs)

    return cast(Operation, checked)


def _require_real_parts(argument: object) -> None:
    """Refuse a complex array, alone or within lists."""
    if not isinstance(argument, _SEQUENCES):
        require_real(argument, "This manifold's points and vectors")
        return
    for part in argument:
        if getattr(part, "dtype", None) is not _FLOAT:
            _require_real_parts(part)
