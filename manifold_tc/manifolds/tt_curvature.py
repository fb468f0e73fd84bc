"""The Riemannian Hessian on tensor trains, from derivatives in the cores.

The symbols are those of `tt_frame`: left-orthogonal cores ``U_k``, and their changes ``D_k``.

Along any curve ``c``, ``⟨Hess f[c'], c'⟩ = (f∘c)'' − ⟨grad f, c''⟩``. Take the curve with cores
``U_k + t D_k − t² U_k D_kᵀ D_k / 2``, which stay left-orthogonal, and write ``W_k`` for the parts
of the gradient. Then ``c''`` has a term for each pair of cores. Since ``U_kᵀ D_k = U_kᵀ W_k = 0``,
a pair meets only the ``W_k`` at its first core, so two sweeps sum all pairs.

The result includes the Weingarten map of Psenka and Boumal, *Second-order optimization for
tensors with fixed tensor-train rank*, which is how the gradient's normal part enters.
"""

from __future__ import annotations

import numpy as np

from ..tensors.dense import adjoint
from ..tensors.tt_algebra import Cores, from_left, from_right, tall, wide
from .tt_frame import Frame


class Curvature:
    """The part of the Hessian that the point and the first derivatives settle.

    A trust-region solver takes many Hessian products at one point, so this is found only once.

    Parameters
    ----------
    frame : Frame
        The point.
    partials : list of arrays
        The cost's partial derivatives in ``frame.left``.
    """

    def __init__(self, frame: Frame, partials: Cores) -> None:
        self._frame = frame
        self._gradient = frame.gradient(partials)
        # For each core, the cost's slope as the core's columns stretch away from orthonormal.
        self._stretches = [np.zeros((1, 1))]
        later = np.zeros((1, 1))  # the partials after a bond, contracted with the cores there
        for mode in reversed(range(1, len(partials))):
            u, before = frame.left[mode], frame.left[mode - 1]
            gathered = frame.horizontal(partials[mode], mode) + from_right(u, later)
            later = wide(gathered) @ adjoint(wide(u))
            # Zero for a function of the tensor alone, but not for one that relies on orthogonal
            # cores, such as the last core's norm.
            stretch = adjoint(tall(before)) @ tall(partials[mode - 1]) - later
            self._stretches.insert(0, (stretch + adjoint(stretch)) / 2)

    def hessian(self, products: Cores, changes: Cores) -> list[np.ndarray]:
        """Return the Riemannian Hessian times a tangent vector, as changes of ``frame.left``.

        `changes` are the vector's ``D_k``, and `products` the derivatives along it of the cost's
        partial derivatives.
        """
        frame, gradient = self._frame, self._gradient
        partials = list(products)
        later = np.zeros((1, 1))  # the changes after a bond, contracted with the cores there
        for mode in reversed(range(len(partials))):
            u = frame.left[mode]
            change = changes[mode]
            root = frame.roots[mode]
            partials[mode] = (
                partials[mode]
                - from_right(gradient[mode], later)
                - from_right(change, self._stretches[mode])
            )
            later = wide(from_right(u, later)) @ adjoint(wide(u))
            later += wide(from_right(u, root)) @ adjoint(wide(from_right(change, root)))
        result = frame.gradient(partials)
        earlier = np.zeros((1, 1))  # the changes before a bond, contracted with the W_k there
        for mode, u in enumerate(frame.left):
            passed = from_left(earlier, u)
            result[mode] -= frame.horizontal(passed, mode)
            here = adjoint(tall(changes[mode])) @ tall(gradient[mode])
            earlier = here + adjoint(tall(u)) @ tall(passed)
        return result
