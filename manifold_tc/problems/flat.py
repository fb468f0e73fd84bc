"""A smooth `Problem` whose point is a number or some arrays, as a problem on a manifold.

The manifold is the flat space of those arrays. Through it, the Riemannian solvers run on a user's
own `Problem`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from ..manifolds.support import nested
from ..tensors.factored import FactoredTensor
from .base import Problem
from .points import as_direction, leaves, moved
from .riemannian import RiemannianProblem


def as_riemannian(problem: Problem, start: Any) -> RiemannianProblem:
    """View a smooth problem as one on a manifold.

    Parameters
    ----------
    problem : Problem
        It must have `Trait.SMOOTH`.
    start : point
        Any of its points, which shows the shapes of the arrays.

    Returns
    -------
    RiemannianProblem
        It has the same points. A problem that is on a manifold already is returned as it is.
    """
    if isinstance(problem, RiemannianProblem):
        return problem
    return _OnArrays(problem, start)


class _Arrays(Manifold):
    """The flat space of arrays that nest and are shaped like those of a point."""

    def __init__(self, point: Any) -> None:
        super().__init__("Space of arrays", sum(map(np.size, leaves(point))))

    def inner_product(self, point: Any, first: Any, second: Any) -> float:
        return sum(np.vdot(a, b).real for a, b in zip(leaves(first), leaves(second), strict=True))

    def norm(self, point: Any, tangent: Any) -> float:
        return np.sqrt(self.inner_product(point, tangent, tangent))

    def projection(self, point: Any, vector: Any) -> Any:
        return vector

    to_tangent_space = projection

    def retraction(self, point: Any, tangent: Any) -> Any:
        return moved(point, tangent, 1.0)

    def transport(self, source: Any, target: Any, tangent: Any) -> Any:
        return tangent

    def zero_vector(self, point: Any) -> Any:
        return nested(point, (0.0 * array for array in leaves(point)))

    def random_point(self) -> Any:
        raise NotImplementedError  # the problem gives the start

    def random_tangent_vector(self, point: Any) -> Any:
        raise NotImplementedError  # and the random directions


class _OnArrays(RiemannianProblem):
    """A flat problem as the Riemannian solvers see it. Its points stay as they are."""

    def __init__(self, problem: Problem, start: Any) -> None:
        super().__init__(_Arrays(start))
        self._problem = problem

    def initial_point(self, seed: int = 0) -> Any:
        return self._problem.initial_point(seed)

    def cost(self, point: Any) -> float:
        return float(self._problem.cost(point))

    def riemannian_gradient(self, point: Any) -> Any:
        # A copy, since the solvers keep gradients and the problem may write each into one array.
        return as_direction(self._problem.gradient(point)) * 1.0

    def riemannian_hessian(self, point: Any, tangent: Any) -> Any:
        return as_direction(self._problem.hessian(point, tangent)) * 1.0

    def _random_direction(self, point: Any, rng: np.random.Generator) -> Any:
        return as_direction(self._problem._random_direction(point, rng))

    def tensor(self, point: Any) -> FactoredTensor:
        return self._problem.tensor(point)
