"""What the manifolds share: tangent vectors in parts, seeded draws and a small cache."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

Seed = int | np.random.Generator | np.random.SeedSequence | None
T = TypeVar("T")

_GLOBAL_GENERATOR_LOCK = threading.Lock()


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
    """The arrays, in lists of a `kind` that nest as those of `template` do."""
    if isinstance(template, list | tuple):
        return kind([nested(part, arrays, kind) for part in template])
    return next(arrays)


class Recent(Generic[T]):
    """Remember a function's results for the last few sets of arrays.

    Arrays are compared by content, so changing one in place is safe.
    """

    def __init__(self, function: Callable[..., T], size: int = 4) -> None:
        self._function = function
        self._size = size
        self._results: list[tuple[list, T]] = []

    def __call__(self, *arrays: np.ndarray) -> T:
        key = [(array.shape, array.tobytes()) for array in arrays]
        for known, result in self._results:
            if known == key:
                return result
        result = self._function(*arrays)
        self._results = [(key, result), *self._results[: self._size - 1]]
        return result


def draw(method: Callable[..., T], rng: np.random.Generator, *args: Any) -> T:
    """Call any manifold's ``random_point`` or ``random_tangent_vector`` reproducibly.

    pymanopt's own manifolds can only use NumPy's global generator, so it is seeded for the
    call and then put back as it was.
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
    """Other arrays that stand for the same point, where the manifold knows of any."""
    return manifold._rotated(point, rng) if hasattr(manifold, "_rotated") else point
