"""The two-loop recursion of limited-memory BFGS.

L-BFGS remembers a few *pairs*: a step ``s``, and the change ``y`` of the gradient over it. Each
pair corrects an estimate ``H`` of the inverse Hessian so that ``H y = s``:

    H ← (I − s yᵀ / ⟨s, y⟩) H (I − y sᵀ / ⟨s, y⟩) + s sᵀ / ⟨s, y⟩

The recursion multiplies a vector by the result without forming it. Nocedal, *Updating quasi-Newton
matrices with limited storage*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .linear_cg import Vector, dot


class Pair(NamedTuple):
    """A step ``s``, the gradient's change ``y`` over it, and ``⟨s, y⟩``, which must be positive."""

    step: Vector
    change: Vector
    curvature: float


def inverse_hessian_times(
    vector: Vector,
    pairs: Sequence[Pair],
    first_estimate: Callable[[Vector], Vector],
    inner: Callable[[Vector, Vector], float] = dot,
) -> Vector:
    """Multiply a vector by the L-BFGS estimate of the inverse Hessian.

    Parameters
    ----------
    vector : array or tangent vector
        It is not changed. For minus the gradient, the result is the quasi-Newton step.
    pairs : sequence of Pair
        The oldest first.
    first_estimate : callable
        Multiplies a vector by the estimate that the pairs correct: a scale, or a preconditioner.
    inner : callable, optional
        The inner product.

    Returns
    -------
    array or tangent vector
        ``H vector``.
    """
    weights = []
    for pair in reversed(pairs):
        weights.append(inner(pair.step, vector) / pair.curvature)
        vector = vector - weights[-1] * pair.change
    vector = first_estimate(vector)
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        excess = weight - inner(pair.change, vector) / pair.curvature
        vector = vector + excess * pair.step
    return vector
