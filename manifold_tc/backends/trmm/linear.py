"""Preconditioned conjugate gradients on long vectors, with the vector updates fused."""

from __future__ import annotations

import math
import time

import numpy as np

from ...kernels.runtime import even_bounds, kernel, run_chunks
from .system import Inverse, System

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
    scales: Array,
) -> tuple[float, float]:
    """Take the step, and leave the scaled residual in `image`."""
    squares = product = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        solution[i] += size * direction[i]
        left = residual[i] - size * image[i]
        scaled = scales[i] * left
        residual[i], image[i] = left, scaled
        squares += left * left
        product += left * scaled
    return squares, product


@kernel
def _turn(start: int, stop: int, momentum: float, scaled: Array, direction: Array) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        direction[i] = scaled[i] + momentum * direction[i]


class ShiftedSolver:
    """Solves ``(I + A) x = b`` for a positive semidefinite A, and can go on to more digits.

    As no eigenvalue is below 1, the squared residual bounds the error in `energy`, which rises to
    bᵀx. The preconditioned residual bounds nothing, so it is never the reason to stop.
    """

    def __init__(
        self, system: System, inverse: Inverse, right: Array, guess: Array | None = None
    ) -> None:
        self._system, self._inverse = system, inverse
        self._image, self._direction = np.zeros_like(right), np.zeros_like(right)
        self._bounds = even_bounds(len(right), 8.0, most=16)
        self.solution, self.residual, self.energy = np.zeros_like(right), right.copy(), 0.0
        self._floor = 1e-30 * float(right @ right)
        self._squares, self._product, size = 0.0, math.inf, 0.0
        if guess is not None:
            self._direction[:] = guess
            system(guess, self._image)
            # The best multiple of the guess is never worse than zero.
            along = float(guess @ right)
            size = along / (float(guess @ self._image) or math.inf)
            self.energy = size * along
        self._step(size)

    def refine(self, accuracy: float, deadline: float = math.inf, limit: int = 20_000) -> bool:
        """Iterate until the relative error is `accuracy`. False if a limit came first."""
        for count in range(limit):
            if self._squares <= max(accuracy**2 * self.energy, self._floor):
                return True
            if count >= 10 and time.monotonic() > deadline:
                break
            self._new_direction()
            self._system(self._direction, self._image)
            size = self._product / float(self._direction @ self._image)
            self.energy += size * self._product
            self._step(size)
        return False

    def _step(self, size: float) -> None:
        """Move along the direction."""
        vectors = self._direction, self._image, self.solution, self.residual, self._inverse.scales
        sums = run_chunks(_advance, self._bounds, size, *vectors)
        self._squares, self._scaled = (math.fsum(column) for column in zip(*sums, strict=True))

    def _new_direction(self) -> None:
        product = self._scaled + self._inverse.solve_blocks(self.residual, self._image)
        run_chunks(_turn, self._bounds, product / self._product, self._image, self._direction)
        self._product = product
