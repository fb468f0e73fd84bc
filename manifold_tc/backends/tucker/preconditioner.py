"""The preconditioner of the Tucker problem.

If the modes were sampled independently, the expected Gauss–Newton operator would weigh each cell
by a product of one number for each of its slices. That operator can be inverted on the tangent
space in closed form, with matrices no larger than a factor.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...manifolds.support import TangentVector
from ...manifolds.tucker import FixedRankTucker
from ...manifolds.tucker_metric import CoreMetric
from ...tensors.dense import unfold
from ...tensors.tucker_algebra import multiply_all

Arrays = Sequence[np.ndarray]


class Scaling:
    """The operator ``c · D_1 ⊗ ⋯ ⊗ D_K`` on the tangent space, which has a closed inverse.

    ``c`` is the mean curvature over the whole tensor, and the diagonal ``D_k`` holds each
    slice's share of it. In the factors ``D_k^(1/2) U_k`` this is the manifold's own metric. So it
    undoes both the core's conditioning and the skew of the sampling.

    Parameters
    ----------
    point : sequence of arrays
        ``[core, U_1, …, U_K]``.
    by_slice : sequence of arrays
        For each mode, the sum of the working weights over each slice.
    reg : float
    count : int
        The number of entries.

    Attributes
    ----------
    level : float
        ``c``, with the ridge.
    shares : list of arrays
        The diagonal of each ``D_k``.
    inverse_grams : list of arrays
        The inverse of each ``U_kᵀ D_k U_k``.
    model_norm : float
        The tensor's norm under the operator: about its norm on the observed entries.
    halves : list of arrays
        For each mode, ``H`` with ``H Hᵀ`` the inverse Gram matrix of the core's unfolding, when the
        other modes are weighted.
    """

    def __init__(self, point: Arrays, by_slice: Arrays, reg: float, count: int) -> None:
        self.point = point
        mass = float(by_slice[0].sum())
        data = mass / math.prod(float(len(sums)) for sums in by_slice)
        self.level = data + reg
        # Half an entry more in each slice keeps an empty one from dividing by zero.
        self.shares = [
            (data * (sums + 0.5 * mass / count) * (len(sums) / mass) + reg) / self.level
            for sums in by_slice
        ]
        core, *factors = point
        roots = [
            np.linalg.cholesky((u.T * share) @ u).T
            for u, share in zip(factors, self.shares, strict=True)
        ]
        self.inverse_grams = [np.linalg.inv(root.T @ root) for root in roots]
        weighted = multiply_all(core, roots)
        self.model_norm = math.sqrt(self.level) * float(np.linalg.norm(weighted))
        inverse_roots = CoreMetric(weighted).inverse_roots
        self.halves = [root.T @ half for root, half in zip(roots, inverse_roots, strict=True)]

    def solve(self, manifold: FixedRankTucker, tangent: Arrays) -> TangentVector:
        """Apply the inverse of the operator to a tangent vector."""
        core, *factors = self.point
        metric = manifold.core_metric(core)
        result = [multiply_all(tangent[0], self.inverse_grams)]
        for mode, u in enumerate(factors):
            root, half = metric.roots[mode], self.halves[mode]
            # The Euclidean gradient in this factor, times `half`, has one part within the
            # factor's span, which comes from the core's change, and one outside it.
            inside = unfold(tangent[0], mode) @ metric.unfoldings[mode].T @ half
            partial = tangent[mode + 1] @ root @ (root.T @ half) + u @ inside
            # Divide by D_k, and take off what the step in the core has already covered.
            change = partial / self.shares[mode][:, None] - u @ (self.inverse_grams[mode] @ inside)
            result.append(change @ half.T)
        return manifold.to_tangent_space(self.point, result) / self.level
