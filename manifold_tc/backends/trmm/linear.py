"""Preconditioned conjugate gradients for TR-MM's inner system, on vectors as long as the entries.

It is not `solvers.linear_cg`, because its vector updates are fused, in place and threaded. That
gains nothing up to 100,000 entries, and about a fifth of a fit's time at a million. The diagonal
part of the preconditioner is applied in the same pass as the step.
"""

from __future__ import annotations

import math
import time

import numpy as np

from ...kernels.runtime import even_bounds, kernel, run_chunks
from .system import Inverse, System

Array = np.ndarray
_ROUNDING = 1e-30  # a squared residual below this share of the right side's is as good as zero
_FEWEST_STEPS = 10  # taken even after the deadline, so that the solution is of some use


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
    """Step by `size` along `direction`, whose product with the matrix is `image`, in some elements.

    `image` is then overwritten with ``scales * residual``. Returns those elements' share of
    ``‖residual‖²``, and of the residual's inner product with that scaled copy.
    """
    squares = product = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        solution[i] += size * direction[i]
        remaining = residual[i] - size * image[i]
        scaled = scales[i] * remaining
        residual[i], image[i] = remaining, scaled
        squares += remaining * remaining
        product += remaining * scaled
    return squares, product


@kernel
def _turn(start: int, stop: int, momentum: float, scaled: Array, direction: Array) -> None:
    """``direction = scaled + momentum · direction``, in some elements."""
    for i in range(np.uint64(start), np.uint64(stop)):
        direction[i] = scaled[i] + momentum * direction[i]


class ShiftedSolver:
    """Solves ``(I + A) x = b`` for a positive semidefinite A, and can go on to more digits.

    As no eigenvalue is below 1, the squared residual bounds the error in `energy`, which rises to
    bᵀx. The preconditioned residual bounds nothing, so it is never the reason to stop.

    Parameters
    ----------
    system : System
        ``system(vector, out)`` writes the product with ``I + A``.
    inverse : Inverse
        The preconditioner.
    right : array
        b.
    guess : array, optional
        A vector near the solution. The iteration starts from its best multiple.

    Attributes
    ----------
    solution, residual : arrays
        The present x, and ``b − (I + A) x``. `refine` changes them in place.
    energy : float
        ``2 bᵀx − xᵀ(I + A)x`` at the present x.
    """

    def __init__(
        self, system: System, inverse: Inverse, right: Array, guess: Array | None = None
    ) -> None:
        self._system = system
        self._inverse = inverse
        self._bounds = even_bounds(len(right), 8.0, most=16)
        self._floor = _ROUNDING * float(right @ right)
        self.solution = np.zeros_like(right)
        self.residual = right.copy()
        self.energy = 0.0
        self._direction = np.zeros_like(right)
        # Before a step, the direction's product with the matrix. After it, the scaled residual.
        self._image = np.zeros_like(right)
        # ⟨r, M r⟩ for the latest direction's residual r and the preconditioner M. Infinity makes
        # the first direction keep nothing of the guess.
        self._product = math.inf
        size = 0.0
        if guess is not None:
            self._direction[:] = guess
            system(guess, self._image)
            # The best multiple of the guess is never worse than zero.
            along = float(guess @ right)
            size = along / (float(guess @ self._image) or math.inf)
            self.energy = size * along
        self._step(size)

    def refine(self, accuracy: float, deadline: float = math.inf, limit: int = 20_000) -> bool:
        """Iterate until the relative error is `accuracy`.

        Returns False if `limit` steps or the `deadline`, a reading of `time.monotonic`, came first.
        """
        for count in range(limit):
            if self._squared_residual <= max(accuracy**2 * self.energy, self._floor):
                return True
            if count >= _FEWEST_STEPS and time.monotonic() > deadline:
                break
            self._new_direction()
            self._system(self._direction, self._image)
            size = self._product / float(self._direction @ self._image)
            self.energy += size * self._product
            self._step(size)
        return False

    def _step(self, size: float) -> None:
        """Move along the direction, and apply the preconditioner's diagonal to the new residual."""
        vectors = self._direction, self._image, self.solution, self.residual, self._inverse.scales
        squares, products = zip(*run_chunks(_advance, self._bounds, size, *vectors), strict=True)
        self._squared_residual = math.fsum(squares)
        self._diagonal_product = math.fsum(products)

    def _new_direction(self) -> None:
        """Apply the preconditioner's blocks too, and make the next conjugate direction."""
        product = self._diagonal_product + self._inverse.solve_blocks(self.residual, self._image)
        run_chunks(_turn, self._bounds, product / self._product, self._image, self._direction)
        self._product = product
