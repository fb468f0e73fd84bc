"""How far an iterate of a composite problem is from stationary, where no dual gives a gap.

Each copy ``Z_k`` comes with a multiplier ``Λ_k`` that is a subgradient of its norm there. So ``W``
is optimal if the primal residual ``Z_k − W`` and the dual residual ``∇f(W) + Σ_k Λ_k``, along the
constraints, both vanish. Neither involves the cost's value, which may be zero or have any offset.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..problems.composite import CompositeProblem
from ..problems.split import Copy, total_pulls
from ..problems.structures import Parts

#: The dual residual is measured against the multipliers, plus a share of the terms that cancel in
#: the gradient: a tiny one for rounding, or a larger one where the multipliers may all vanish.
_ROUNDING_SHARE = 1e-7
_UNPENALISED_SHARE = 1e-4
#: Under bounds or an ℓ1 term a solution may be zero while some copy only tends to it. Its size
#: then counts as this share of the problem's length.
_LEAST_SIZE = 1e-6
_NUDGE = 1e-6  # the relative move over which the curvature is measured


def relative_residuals(
    problem: CompositeProblem, parts: Parts, copies: Sequence[Copy], step: float
) -> tuple[float, float]:
    """The primal and the dual residual, each as a share of its own scale.

    The multipliers are the copies' `rest` over `step`. If either share is not finite, both are inf.
    """
    penalised = [copy for copy in copies if copy.norm.weight > 0]
    acting = [copy for copy in copies if copy.acts]
    primal = _length(view - parts[at] for c in acting for at, view in c.low_parts.items())
    size = _length(parts)
    if problem.terms:
        size += _LEAST_SIZE * problem.scales.length

    gradient = problem.smooth(parts)[1]
    pulls = total_pulls(parts, copies, step)
    dual = _length(problem.tangent([a + b for a, b in zip(gradient, pulls, strict=True)]))
    share = _ROUNDING_SHARE if penalised and problem.convex else _UNPENALISED_SHARE
    scale = _length(copy.rest for copy in acting) / step
    scale += _UNPENALISED_SHARE * sum(term.slope for term in problem.terms)
    scale += share * _cancelling_terms(problem, parts, gradient)
    if not size and problem.convex:  # at zero, the multipliers may vanish too
        scale += min((copy.norm.weight for copy in penalised), default=0.0)

    both = _share(primal, size), _share(dual, scale)
    return both if math.isfinite(sum(both)) else (math.inf, math.inf)


def _cancelling_terms(problem: CompositeProblem, parts: Parts, gradient: Parts) -> float:
    """Estimate the size of the terms that cancel in the gradient, as ``‖∇f‖ + ‖∇²f W‖``."""
    nearby = problem.smooth([(1 - _NUDGE) * part for part in parts])[1]
    hessian_term = _length(a - b for a, b in zip(gradient, nearby, strict=True)) / _NUDGE
    return _length(gradient) + (hessian_term if math.isfinite(hessian_term) else 0.0)


def _share(residual: float, scale: float) -> float:
    """``residual / scale``, where 0 / 0 is 0."""
    if residual == 0:
        return 0.0
    return residual / scale if scale else math.inf


def _length(arrays: Iterable[np.ndarray]) -> float:
    """The norm of all the arrays together."""
    return math.hypot(*(np.linalg.norm(array) for array in arrays))
