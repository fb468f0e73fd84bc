"""How "sgd" and "adam" turn a batch's gradient into a direction.

Adam averages the gradients (*momentum*), and divides by the root of their mean squares. Entries
have a meaning of their own only where the metric is the arrays' dot product. There it divides entry
by entry, between two projections, which is a positive definite map of the tangent space. On any
other manifold, or part of a product, it divides by one number. Kingma and Ba, *Adam: a method for
stochastic optimization*. Bécigneul and Ganea, *Riemannian adaptive optimization methods*.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..manifolds.product import PRODUCTS
from ..manifolds.support import TangentVector
from ..problems.riemannian import RiemannianProblem, has_dot_metric
from .iterates import Point, Tangent, transported

#: The weight of the past in the mean of the gradients.
_MOMENTUM = 0.9
#: The same for their squares. Shorter than the usual 0.999, as an epoch may have few steps.
_SQUARES_MEMORY = 0.99
#: Added to the mean squares, which are about 1, so that an entry without a gradient has a scale.
_LEAST_SQUARE = 1e-12


class PlainDirections:
    """Stochastic gradient descent: the direction is the batch's gradient."""

    def __init__(self, problem: RiemannianProblem) -> None:
        self._problem = problem

    def update(self, point: Point, gradient: Tangent, norm: float) -> Tangent:
        """Give the direction to go against. `norm` is the mean norm of the last few gradients."""
        return gradient

    def scaled(self, point: Point, tangent: Tangent) -> Tangent:
        """Apply the scaling that the directions have."""
        return tangent

    def forget_momentum(self) -> None:
        """Start afresh, as after a step that is taken back."""


class AdamDirections(PlainDirections):
    """Adam: the direction is the mean of recent gradients, scaled by their mean squares."""

    def __init__(self, problem: RiemannianProblem) -> None:
        super().__init__(problem)
        manifold = problem.manifold
        # The items of a product inside another are flat, so only the outer one can be taken apart.
        parts = getattr(manifold, "manifolds", ())
        self._has_parts = isinstance(manifold, PRODUCTS) and not any(
            isinstance(part, PRODUCTS) for part in parts
        )
        self._parts: list[Manifold] = list(parts) if self._has_parts else [manifold]
        self._squares: list[Any] = [0.0] * len(self._parts)
        self._count = 0
        self._mean: Tangent | None = None
        self._mean_at: Point = None

    def update(self, point: Point, gradient: Tangent, norm: float) -> Tangent:
        self._update_squares(point, (1 / norm) * gradient)
        if self._mean is None:
            self._mean = (1 - _MOMENTUM) * gradient
        else:
            past = transported(self._problem, self._mean_at, point, self._mean)
            self._mean = _MOMENTUM * past + (1 - _MOMENTUM) * gradient
        self._mean_at = point
        return self.scaled(point, self._mean)

    def scaled(self, point: Point, tangent: Tangent) -> Tangent:
        result = []
        items = zip(self._parts, self._items(point), self._items(tangent), strict=True)
        for (part, x, vector), squares in zip(items, self._squares, strict=True):
            if has_dot_metric(part):
                result.append(part.projection(x, vector / np.sqrt(squares + _LEAST_SQUARE)))
            else:
                result.append(vector * (1 / math.sqrt(squares + _LEAST_SQUARE)))
        return TangentVector(result) if self._has_parts else result[0]

    def forget_momentum(self) -> None:
        self._mean = None

    def _update_squares(self, point: Point, unit: Tangent) -> None:
        """Average in a gradient that is scaled to a norm near 1, so a far start leaves no trace."""
        self._count += 1
        weight = max(1 / self._count, 1 - _SQUARES_MEMORY)
        dimension = int(self._problem.manifold.dim)
        items = zip(self._parts, self._items(point), self._items(unit), strict=True)
        for index, (part, x, vector) in enumerate(items):
            if has_dot_metric(part):
                squares = np.abs(vector) ** 2
            else:
                squares = abs(part.norm(x, vector)) ** 2 / max(int(part.dim), 1)
            self._squares[index] += weight * (dimension * squares - self._squares[index])

    def _items(self, value: Any) -> Any:
        """One item of a point or a tangent vector for each part."""
        return value if self._has_parts else [value]
