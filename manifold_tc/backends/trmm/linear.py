"""Conjugate gradients on long vectors, with the vector updates fused."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from ...kernels.runtime import even_bounds, kernel, run_chunks

Array = np.ndarray


@kernel
def _advance(
    start: int,
    stop: int,
    size: float,
    direction: Array,
    image: Array,
    solution: Array,
    residual: Array,
) -> float:
    squares = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        solution[i] += size * direction[i]
        left = residual[i] - size * image[i]
        residual[i] = left
        squares += left * left
    return squares


@kernel
def _turn(start: int, stop: int, momentum: float, residual: Array, direction: Array) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        direction[i] = residual[i] + momentum * direction[i]


class ShiftedSolver:
    """Solves ``(I + A) x = b`` for a positive semidefinite A, and can go on to more digits.

    `apply(v, out)` writes ``(I + A) v``. As no eigenvalue is below 1, the squared residual bounds
    the error in `energy`, which rises to bᵀx. There is no preconditioner: a diagonal one smears
    the many eigenvalues at 1, and takes more iterations.
    """

    def __init__(
        self, apply: Callable[[Array, Array], None], right: Array, guess: Array | None = None
    ) -> None:
        self._apply = apply
        self._image = np.empty_like(right)
        self._bounds = even_bounds(len(right), 6.0, most=16)
        self.solution, self.residual, self.energy = np.zeros_like(right), right.copy(), 0.0
        self._floor = 1e-30 * float(right @ right)
        if guess is not None and guess.any():
            apply(guess, self._image)
            # The best multiple of the guess is never worse than zero.
            size = float(guess @ right) / float(guess @ self._image)
            self.solution += size * guess
            self.residual -= size * self._image
            self.energy = size * float(guess @ right)
        self._direction = self.residual.copy()
        self._squares = float(self.residual @ self.residual)

    def refine(self, accuracy: float, deadline: float = math.inf, limit: int = 20_000) -> bool:
        """Iterate until the relative error is `accuracy`. False if a limit came first."""
        for count in range(limit):
            if self._squares <= max(accuracy**2 * self.energy, self._floor):
                return True
            if count >= 10 and time.monotonic() > deadline:
                break
            self._apply(self._direction, self._image)
            size = self._squares / float(self._direction @ self._image)
            vectors = self._direction, self._image, self.solution, self.residual
            squares = sum(run_chunks(_advance, self._bounds, size, *vectors))
            self.energy += size * self._squares
            momentum, self._squares = squares / self._squares, squares
            run_chunks(_turn, self._bounds, momentum, self.residual, self._direction)
        return False
