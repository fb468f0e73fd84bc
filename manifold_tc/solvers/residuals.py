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
_ROUNDING_SHARE, _UNPENALISED_SHARE = 1e-7, 1e-4
_NUDGE = 1e-6  # the relative move over which the curvature is measured


def relative_residuals(
    problem: CompositeProblem, parts: Parts, copies: Sequence[Copy], step: float
) -> tuple[float, float]:
    """The primal and the dual residual, each as a share of its own scale."""
    penalised = [copy for copy in copies if copy.norm.weight > 0]
    primal = _length(view - parts[at] for c in penalised for at, view in c.low_parts.items())

    gradient, pulls = problem.smooth(parts)[1], total_pulls(parts, copies, step)
    dual = _length(problem.tangent([a + b for a, b in zip(gradient, pulls, strict=True)]))
    nearby = problem.smooth([(1 - _NUDGE) * part for part in parts])[1]
    bend = _length(a - b for a, b in zip(gradient, nearby, strict=True)) / _NUDGE
    cancelling = _length(gradient) + (bend if math.isfinite(bend) else 0.0)
    share = _ROUNDING_SHARE if penalised and problem.convex else _UNPENALISED_SHARE
    scale = _length(copy.rest for copy in penalised) / step + share * cancelling
    size = _length(parts)
    if not size and problem.convex:  # where the multipliers may vanish too
        scale += min((copy.norm.weight for copy in penalised), default=0.0)
    both = _share(primal, size), _share(dual, scale)
    return both if math.isfinite(sum(both)) else (math.inf, math.inf)


def _share(residual: float, scale: float) -> float:
    return residual and (residual / scale if scale else math.inf)


def _length(arrays: Iterable[np.ndarray]) -> float:
    return math.hypot(*(np.linalg.norm(array) for array in arrays))
