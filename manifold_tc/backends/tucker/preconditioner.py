"""The preconditioner of the Tucker problem."""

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
        core, *factors = self.point
        metric = manifold.core_metric(core)
        result = [multiply_all(tangent[0], self.inverse_grams)]
        for mode, u in enumerate(factors):
            root, half = metric.roots[mode], self.halves[mode]
            inside = unfold(tangent[0], mode) @ metric.unfoldings[mode].T @ half
            partial = tangent[mode + 1] @ root @ (root.T @ half) + u @ inside
            change = partial / self.shares[mode][:, None] - u @ (self.inverse_grams[mode] @ inside)
            result.append(change @ half.T)
        return manifold.to_tangent_space(self.point, result) / self.level
