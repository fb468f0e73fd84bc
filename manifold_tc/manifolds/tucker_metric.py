"""The weights that a Tucker core gives to changes of its factors.

A change ``V`` of factor ``k`` moves the tensor by ``‖V G_k‖``, where ``G_k`` is the core's
unfolding along that mode. So the Frobenius metric, written in the factors, is ``tr(V Γ_k Vᵀ)``
with ``Γ_k = G_k G_kᵀ``, and a gradient is a partial derivative times ``Γ_k⁻¹``. For complex
values, ``ᵀ`` is the conjugate transpose.
"""

from __future__ import annotations

import numpy as np

from ..tensors.dense import adjoint, unfold
from .fixed_rank import invertible


class CoreMetric:
    """The Gram matrices ``Γ_k = G_k G_kᵀ`` of a core, held as square roots.

    Working through the roots loses digits in proportion to the core's condition number,
    where ``Γ_k`` itself would lose them in proportion to its square.

    Attributes
    ----------
    unfoldings : list of arrays
        ``G_k`` for each mode.
    roots, inverse_roots : list of (r_k, r_k) arrays
        ``R_k`` with ``R_k R_kᵀ = Γ_k``, and ``R_k⁻ᵀ``.
    """

    def __init__(self, core: np.ndarray) -> None:
        self.unfoldings = [unfold(core, mode).copy() for mode in range(core.ndim)]
        self.roots, self.inverse_roots = [], []
        for unfolding in self.unfoldings:
            vectors, values, _ = np.linalg.svd(unfolding, full_matrices=False)
            values = invertible(values)
            self.roots.append(vectors * values)
            self.inverse_roots.append(vectors / values)

    def divide(self, matrix: np.ndarray, mode: int) -> np.ndarray:
        """Return ``matrix Γ⁻¹`` for an (n, r_mode) matrix."""
        return matrix @ self.inverse_roots[mode] @ adjoint(self.inverse_roots[mode])
