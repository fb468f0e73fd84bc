"""Anderson acceleration of a fixed-point iteration ``x ← T(x)``.

The next point is the combination of the latest *images* ``T(x)`` whose *residuals* ``T(x) − x``
combine to the shortest vector. A combination that lengthens the residual much is taken back.
Walker and Ni, *Anderson acceleration for fixed-point iterations*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: It keeps as many differences as hold this many numbers, within the two limits.
_ENTRIES = 4_000_000
_LEAST_DEPTH = 3
_MOST_DEPTH = 20
#: The factor by which a combination may lengthen the residual.
_MOST_RISE = 2.0
#: Ridges on the least-squares problem, relative to its matrix and to the residual.
_MATRIX_RIDGE = 1e-10
_RESIDUAL_RIDGE = 1e-6


class _Mapped(NamedTuple):
    image: np.ndarray
    residual: np.ndarray


class Anderson:
    """Called with each image in turn, of `size` numbers, it gives the point to map next."""

    def __init__(self, size: int) -> None:
        depth = min(max(_ENTRIES // size, _LEAST_DEPTH), _MOST_DEPTH)
        # Differences between successive iterations, in ring buffers.
        self._image_changes, self._residual_changes = np.empty((2, depth, size))
        self._gram = np.empty((depth, depth))  # of the residuals' changes
        self.reset()

    def reset(self) -> None:
        """Forget the past, because the map has changed."""
        self._count = 0
        self._point: np.ndarray | None = None
        self._last: _Mapped | None = None

    def __call__(self, image: np.ndarray) -> np.ndarray:
        self._point = self._next_point(image)
        return self._point

    def _next_point(self, image: np.ndarray) -> np.ndarray:
        """Extrapolate from the image of the last point, as far as the history allows."""
        if self._point is None:
            return image
        last = self._last
        self._last = new = _Mapped(image, image - self._point)
        square = float(new.residual @ new.residual)
        if last is None or square == 0:
            return image
        if self._count and not square <= _MOST_RISE**2 * (last.residual @ last.residual):
            self.reset()
            return last.image  # where the plain iteration would have gone
        used = self._remember(last, new)
        gram = self._gram[:used, :used]
        ridge = _MATRIX_RIDGE * np.trace(gram) + _RESIDUAL_RIDGE * square
        overlaps = self._residual_changes[:used] @ new.residual
        weights = np.linalg.solve(gram + ridge * np.eye(used), overlaps)
        return image - weights @ self._image_changes[:used]

    def _remember(self, last: _Mapped, new: _Mapped) -> int:
        """Store the differences in place of the oldest, and return how many are stored."""
        depth = len(self._gram)
        slot = self._count % depth
        self._count += 1
        used = min(self._count, depth)
        self._image_changes[slot] = new.image - last.image
        self._residual_changes[slot] = new.residual - last.residual
        products = self._residual_changes[:used] @ self._residual_changes[slot]
        self._gram[slot, :used] = self._gram[:used, slot] = products
        return used
