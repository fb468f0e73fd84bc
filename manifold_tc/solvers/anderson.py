"""Anderson acceleration of a fixed-point iteration ``x ← T(x)``.

The next point is the combination of the latest images ``T(x)`` whose residuals ``T(x) − x`` combine
to the shortest vector. A combination that lengthens the residual much is taken back.
"""

from __future__ import annotations

import numpy as np

#: It keeps as many differences as hold this many numbers, within these limits.
_ENTRIES, _SHORTEST, _LONGEST = 4_000_000, 3, 20
_RISE = 2.0  # the factor by which a residual may grow
#: Ridges on the least-squares problem, relative to its matrix and to the residual.
_MATRIX_RIDGE, _RESIDUAL_RIDGE = 1e-10, 1e-6


class Anderson:
    """Called with each image in turn, it gives the point to map next."""

    def __init__(self, size: int) -> None:
        depth = min(max(_ENTRIES // size, _SHORTEST), _LONGEST)
        self._images, self._residuals = np.empty((2, depth, size))
        self._gram = np.empty((depth, depth))
        self.reset()

    def reset(self) -> None:
        """Forget the past, because the map has changed."""
        self._count = 0
        self._point: np.ndarray | None = None
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, image: np.ndarray) -> np.ndarray:
        point, last, self._point = self._point, self._last, image
        if point is None:
            return image
        residual = image - point
        self._last, square = (image, residual), float(residual @ residual)
        if last is None or square == 0:
            return image
        if self._count and not square <= _RISE**2 * (last[1] @ last[1]):
            self.reset()
            self._point = last[0]
            return last[0]
        slot, used = self._count % len(self._gram), min(self._count + 1, len(self._gram))
        self._count += 1
        self._images[slot], self._residuals[slot] = image - last[0], residual - last[1]
        changes, gram = self._residuals[:used], self._gram[:used, :used]
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        ridge = _MATRIX_RIDGE * np.trace(gram) + _RESIDUAL_RIDGE * square
        weights = np.linalg.solve(gram + ridge * np.eye(used), changes @ residual)
        self._point = following = image - weights @ self._images[:used]
        return following
