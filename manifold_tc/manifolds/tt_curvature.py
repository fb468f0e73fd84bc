"""The Riemannian Hessian on tensor trains, from derivatives in the cores.

Along any curve ``c``, ``⟨Hess f[c'], c'⟩ = (f∘c)'' − ⟨grad f, c''⟩``. Take the curve with cores
``U_k + t D_k − t² U_k D_kᵀ D_k / 2``, which stay left-orthogonal, and write ``W_k`` for the parts
of the gradient. Then ``c''`` has a term for each pair of cores. Since ``U_kᵀ D_k = U_kᵀ W_k = 0``,
a pair meets only the ``W_k`` at its first core, so two sweeps sum all pairs.

The result includes the Weingarten map of Psenka and Boumal, *Second-order optimization for
tensors with fixed tensor-train rank*, which is how the gradient's normal part enters.
"""

from __future__ import annotations

import numpy as np

from ..tensors.tt_algebra import Cores, from_left, from_right, tall, wide
from .tt_frame import Frame


class Curvature:
    """The part of the Hessian that the point and the first derivatives settle."""

    def __init__(self, frame: Frame, partials: Cores) -> None:
        self._frame, self._gradient = frame, frame.gradient(partials)
        self._stretches = [np.zeros((1, 1))]
        later = np.zeros((1, 1))  # the gradient's parts after a bond, against the cores there
        for mode in reversed(range(1, len(partials))):
            u, before = frame.left[mode], frame.left[mode - 1]
            later = wide(frame.horizontal(partials[mode], mode) + from_right(u, later)) @ wide(u).T
            # Zero for a function of the tensor alone, but not for one that relies on orthogonal
            # cores, such as the last core's norm.
            stretch = tall(before).T @ tall(partials[mode - 1]) - later
            self._stretches.insert(0, (stretch + stretch.T) / 2)

    def hessian(self, products: Cores, changes: Cores) -> list[np.ndarray]:
        """The Hessian's product, from the partial derivatives' own derivatives along `changes`."""
        frame, gradient = self._frame, self._gradient
        partials = list(products)
        later = np.zeros((1, 1))  # the changes after a bond, against the cores there
        for mode in reversed(range(len(partials))):
            u, change, root = frame.left[mode], changes[mode], frame.roots[mode]
            partials[mode] = (
                partials[mode]
                - from_right(gradient[mode], later)
                - from_right(change, self._stretches[mode])
            )
            later = wide(from_right(u, later)) @ wide(u).T
            later += wide(from_right(u, root)) @ wide(from_right(change, root)).T
        result = frame.gradient(partials)
        earlier = np.zeros((1, 1))  # the changes before a bond, against the gradient's parts
        for mode, u in enumerate(frame.left):
            passed = from_left(earlier, u)
            result[mode] -= frame.horizontal(passed, mode)
            earlier = tall(changes[mode]).T @ tall(gradient[mode]) + tall(u).T @ tall(passed)
        return result
