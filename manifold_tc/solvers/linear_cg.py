"""Preconditioned conjugate gradients for a linear system ``A x = b``.

With the residual ``r = b − A x`` and a preconditioner ``M ≈ A⁻¹``, an iteration is

    d = M r + (⟨r, M r⟩ / ⟨r, M r⟩_before) d,   α = ⟨r, M r⟩ / ⟨d, A d⟩,   x += α d,   r −= α A d

Hestenes and Stiefel, *Methods of conjugate gradients for solving linear systems*.

The caller owns the loop and ``x``, because each use has its own rule for stopping.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

#: An array of any shape, or anything else with ``+``, ``-`` and a scalar ``*``.
Vector = Any


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two real arrays of one shape."""
    return float(np.vdot(first, second))


class LinearCG:
    """The state of conjugate gradients on a symmetric positive definite system.

    Parameters
    ----------
    multiply : callable
        Gives ``A d`` for a vector ``d``. Each `advance` calls it once.
    residual : vector
        ``b − A x`` at the start. No vector is ever changed in place.
    precondition : callable, optional
        Gives ``M r``. By default ``M`` is the identity.
    inner : callable, optional
        The inner product in which ``A`` and ``M`` are symmetric.

    Attributes
    ----------
    residual : vector
        The residual after the latest step.
    direction, curvature, length : vector, float, float
        ``d``, ``⟨d, A d⟩`` and ``α`` of the latest step.

    Examples
    --------
    >>> matrix, x = np.array([[2.0, 1.0], [1.0, 3.0]]), np.zeros(2)
    >>> solver = LinearCG(lambda d: matrix @ d, np.array([4.0, 7.0]))
    >>> while solver.energy > 1e-20 and solver.advance():
    ...     x += solver.length * solver.direction
    >>> x.round(9)
    array([1., 2.])
    """

    def __init__(
        self,
        multiply: Callable[[Vector], Vector],
        residual: Vector,
        precondition: Callable[[Vector], Vector] | None = None,
        inner: Callable[[Vector, Vector], float] = dot,
    ) -> None:
        self._multiply = multiply
        self._precondition = precondition
        self._inner = inner
        self.residual = residual
        self.direction: Vector = None
        self.curvature = 0.0
        self.length = 0.0
        self._scaled: Vector = None  # M r, once it has been asked for
        self._energy = 0.0
        self._energy_before = 0.0

    @property
    def energy(self) -> float:
        """``⟨r, M r⟩``. For ``M`` near ``A⁻¹``, it is the squared error in the norm of ``A``."""
        if self._scaled is None:
            residual = self.residual
            self._scaled = self._precondition(residual) if self._precondition else residual
            self._energy = self._inner(residual, self._scaled)
        return self._energy

    def advance(self) -> bool:
        """Find the next step, ``length * direction``, which the caller adds to ``x``.

        Returns
        -------
        bool
            False if the curvature along `direction` is not positive: the system is solved, or
            ``A`` is not definite. There is then no step, and the iteration is over.
        """
        energy = self.energy
        if self.direction is None:
            self.direction = self._scaled
        else:
            self.direction = self._scaled + (energy / self._energy_before) * self.direction
        self._scaled = None  # free it before the product, which may need the memory
        image = self._multiply(self.direction)
        self.curvature = self._inner(self.direction, image)
        if not self.curvature > 0:
            return False
        self.length = energy / self.curvature
        self.residual = self.residual - self.length * image
        self._energy_before = energy
        return True
