"""What TR-MM knows at a point: its inner solution, its gradient and curvature, and its certificate.

A point lists one factor ``U_k`` of shape (size, rank) for each part of the model. The cost there
needs the solution z of an inner linear system, which may be solved only roughly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Factors = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The cost and its derivatives at a point, from one solve of its inner system.

    Attributes
    ----------
    dual : array
        z, which is the weighted residual at each entry.
    cost : float
        The cost. It is below the true one by at most the share `accuracy` squared.
    accuracy : float
        The relative error that was asked of the inner solve.
    gradient, tangent : lists of arrays
        The Euclidean gradient in each factor, and its projection on the manifold.
    curvatures : list of pairs of arrays
        For each factor an orthogonal ``basis`` (rank, rank) and a ``curvature`` (size, rank). The
        Hessian's block for row i is about ``basis @ diag(curvature[i]) @ basis.T``.
    """

    dual: np.ndarray
    cost: float
    accuracy: float
    gradient: list[np.ndarray]
    tangent: list[np.ndarray]
    curvatures: list[tuple[np.ndarray, np.ndarray]]

    @cached_property
    def error(self) -> float:
        """The preconditioned gradient's norm over the root of the cost, which has no unit."""
        pairs = zip(self.tangent, self.curvatures, strict=True)
        slope = sum(np.sum((part @ basis) ** 2 / curvature) for part, (basis, curvature) in pairs)
        return math.sqrt(slope / self.cost) if self.cost > 0 else 0.0

    def precondition(self, tangent: Factors) -> list[np.ndarray]:
        """Divide each row of `tangent` by its approximate block of the Hessian."""
        pairs = zip(tangent, self.curvatures, strict=True)
        return [(part @ basis / curvature) @ basis.T for part, (basis, curvature) in pairs]


@dataclass(frozen=True)
class Certificate:
    """How near a point's tensor is to the global optimum.

    Attributes
    ----------
    objective : float
        The tensor's primal objective.
    gap : float
        A bound on the share by which that exceeds the optimum over all ranks.
    mode_gaps : tuple of float
        Each part's term of the duality gap, as a share of the cost.
    """

    objective: float
    gap: float
    mode_gaps: tuple[float, ...]
