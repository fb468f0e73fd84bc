"""What the Riemannian solvers share: a point with its gradient, and moves from it.

pymanopt's manifolds leave out some operations, and their points come in many layouts. The functions
here hide both from the solvers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem, has_dot_metric

#: Both are whatever the manifold makes them. A tangent vector has ``+``, ``-`` and a scalar ``*``.
Point = Any
Tangent = Any


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, its cost, its Riemannian gradient and that gradient's norm."""

    point: Point
    cost: float
    gradient: Tangent
    norm: float


def iterate_at(problem: RiemannianProblem, point: Point, cost: float) -> Iterate:
    """The iterate at a point whose cost is known."""
    return _iterate(problem, point, cost, problem.riemannian_gradient(point))


def _iterate(problem: RiemannianProblem, point: Point, cost: float, gradient: Tangent) -> Iterate:
    # A complex manifold may give its norm a complex type.
    return Iterate(point, cost, gradient, float(problem.manifold.norm(point, gradient).real))


def try_step(problem: RiemannianProblem, point: Point, tangent: Tangent) -> tuple[Point, float]:
    """Retract a step, and give its end and its cost: NaN if it is too long to be computed."""
    try:
        candidate = problem.manifold.retraction(point, tangent)
        return candidate, float(problem.cost(candidate))
    except (LinAlgError, OverflowError):
        return point, math.nan


def try_likely_step(
    problem: RiemannianProblem, point: Point, tangent: Tangent
) -> tuple[Point, float, Callable[[], Iterate]]:
    """Do `try_step` for a step that will probably be taken, and so will need its gradient.

    The third result is a function that gives the iterate there, and reuses the cost's work.
    """
    try:
        candidate = problem.manifold.retraction(point, tangent)
        cost, gradient = problem.cost_and_gradient(candidate)
    except (LinAlgError, OverflowError):
        candidate, cost = point, math.nan
        gradient = partial(problem.riemannian_gradient, point)
    return candidate, cost, lambda: _iterate(problem, candidate, cost, gradient())


def transported(
    problem: RiemannianProblem, source: Point, target: Point, tangent: Tangent
) -> Tangent:
    """Transport a tangent vector, or project it on a manifold that has no transport."""
    try:
        return problem.manifold.transport(source, target, tangent)
    except NotImplementedError:
        return problem.manifold.projection(target, tangent)


def for_inner_products(
    problem: RiemannianProblem, source: Point, target: Point, tangent: Tangent
) -> Tangent:
    """Transport a vector that will only be multiplied with tangent vectors at `target`.

    Where transport is an orthogonal projection, it changes no such product, and is skipped.
    """
    if has_dot_metric(problem.manifold):
        return tangent
    return transported(problem, source, target, tangent)


def projected(problem: RiemannianProblem, point: Point, vector: Tangent) -> Tangent:
    """Put a vector that has drifted a little back into the tangent space."""
    try:
        return problem.manifold.to_tangent_space(point, vector)
    except NotImplementedError:
        return transported(problem, point, point, vector)


def gradient_change(problem: RiemannianProblem, at: Iterate, tangent: Tangent) -> Tangent:
    """How the gradient changes over a step, as a tangent vector at its start."""
    moved = problem.manifold.retraction(at.point, tangent)
    return transported(problem, moved, at.point, problem.riemannian_gradient(moved)) - at.gradient


def length(problem: RiemannianProblem, point: Point, tangent: Tangent) -> float:
    """The norm of a tangent vector."""
    return math.sqrt(abs(problem.inner(point, tangent, tangent)))


def random_unit(
    problem: RiemannianProblem, point: Point, rng: np.random.Generator
) -> Tangent | None:
    """A random tangent vector of norm 1, if the manifold can draw one."""
    try:
        direction = problem._random_direction(point, rng)
    except NotImplementedError:
        return None
    norm = length(problem, point, direction)
    return (1 / norm) * direction if 0 < norm < math.inf else None


def magnitudes(value: Point | Tangent) -> list[np.ndarray]:
    """The absolute values in each numeric array, as flat real vectors.

    Points are compared through these, because retractions by the SVD flip signs at will.
    """
    if isinstance(value, np.ndarray) and value.dtype == float:  # the usual case, kept quick
        return [np.abs(value).ravel()]
    vectors = []
    for leaf in leaves(value):
        vector = np.ravel(leaf)
        if vector.dtype.kind == "c":
            vector = np.concatenate([vector.real, vector.imag])
        if vector.dtype.kind in "iuf":
            vectors.append(np.abs(vector, dtype=float))
    return vectors


def norm_of(array: np.ndarray) -> float:
    """The norm of a flat array."""
    return math.sqrt(array.dot(array))


def movement(before: Point, after: Point) -> float:
    """The largest change of any array of a point, as a share of that array."""
    pairs = zip(magnitudes(before), magnitudes(after), strict=True)
    return max((norm_of(a - b) / (norm_of(a + b) / 2 or 1.0) for a, b in pairs), default=0.0)
