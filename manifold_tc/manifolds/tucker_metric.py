"""The weights that a Tucker core gives to changes of its factors."""

from __future__ import annotations

import numpy as np

from ..tensors.dense import unfold

# Singular values of a core below this fraction of the largest are treated as equal to it.
_SMALLEST_SINGULAR_VALUE = 1e-12


class CoreMetric:
    """The Gram matrices ``Γ_k = G_k G_kᵀ`` of a core, held as square roots.

    Working through the roots loses digits in proportion to the core's condition number,
    where ``Γ_k`` itself would lose them in proportion to its square.
    """

    def __init__(self, core: np.ndarray) -> None:
        self.unfoldings = [unfold(core, mode).copy() for mode in range(core.ndim)]
        self.roots, self.inverse_roots = [], []
        for unfolding in self.unfoldings:
            vectors, values, _ = np.linalg.svd(unfolding, full_matrices=False)
            values = np.maximum(values, _SMALLEST_SINGULAR_VALUE * values[0] or 1.0)
            self.roots.append(vectors * values)
            self.inverse_roots.append(vectors / values)

    def divide(self, matrix: np.ndarray, mode: int) -> np.ndarray:
        """``matrix Γ⁻¹``."""
        return matrix @ self.inverse_roots[mode] @ self.inverse_roots[mode].T
