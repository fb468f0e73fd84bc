"""The penalty of a CP model, and the rescalings of its factors that lower it.

    (reg/2) Σ_k ‖A_k‖² + Σ_k tr(W_kᵀ L_k W_k)

``A_k`` is the factor of mode k, and ``W_k`` is the model's unfolding along that mode. ``L_k`` is
the weighted Laplacian of a graph on the mode's slices, which pulls neighbours together.

A graph's term needs no dense tensor. It is the sum of the elementwise product of ``A_kᵀ L_k A_k``
with the Gram matrices ``A_jᵀ A_j`` of the other factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

Factors = Sequence[np.ndarray]

_COMPLEX_STEP = 1e-40  # no difference is taken, so it can lie far below rounding
_GRAM_FLOOR = 1e-6  # of the traces, added to Gram matrices so that they have inverses


@dataclass(frozen=True, eq=False)
class CPPenalty:
    """A ridge on the factors, and graphs on some modes. Its methods take the list of factors.

    Attributes
    ----------
    reg : float
        The weight of the ridge.
    laplacians : dict
        For each mode that has a graph, its Laplacian times the graph's weight.
    exempt : frozenset of int
        The modes without a ridge. On a fixed factor it would be a constant, which could be large
        enough to hide the rest of the cost in its rounding.
    """

    reg: float
    laplacians: dict[int, sparse.csr_array] = field(default_factory=dict)
    exempt: frozenset[int] = frozenset()

    def value(self, factors: Factors) -> float:
        """The penalty."""
        ridged = [factor for mode, factor in enumerate(factors) if mode not in self.exempt]
        value = 0.5 * self.reg * float(squared_norms(ridged).sum()) if self.reg else 0.0
        for mode, laplacian in self.laplacians.items():
            roughness = factors[mode].T @ (laplacian @ factors[mode])
            value += float(np.sum(roughness * gram_product(factors, without={mode})))
        return value

    def shared(self, factors: Factors, mode: int) -> np.ndarray:
        """The Hessian, in any one row of a factor, of the graphs on the other modes."""
        rank = factors[0].shape[1]
        result = np.zeros((rank, rank))
        for other, laplacian in self.laplacians.items():
            if other != mode:
                roughness = factors[other].T @ (laplacian @ factors[other])
                result = result + 2 * roughness * gram_product(factors, without={mode, other})
        return result

    def gradient(self, factors: Factors) -> list[np.ndarray]:
        """The gradient in each factor."""
        parts = [(0.0 if k in self.exempt else self.reg) * a for k, a in enumerate(factors)]
        if not self.laplacians:
            return parts
        for mode, factor in enumerate(factors):
            parts[mode] = parts[mode] + factor @ self.shared(factors, mode)
            if mode in self.laplacians:
                others = gram_product(factors, without={mode})
                parts[mode] += 2 * self.laplacians[mode] @ factor @ others
        return parts

    def hessian(self, factors: Factors, tangent: Factors) -> list[np.ndarray]:
        """The derivative of `gradient` along `tangent`."""
        if not self.laplacians:
            return self.gradient(tangent)
        # The gradient is a polynomial, so a tiny imaginary step differentiates it exactly.
        step = _COMPLEX_STEP
        moved = [factor + 1j * step * part for factor, part in zip(factors, tangent, strict=True)]
        return [part.imag / step for part in self.gradient(moved)]


def squared_norms(factors: Factors) -> np.ndarray:
    """The squared norm of each column, with one row for each mode."""
    return np.array([np.einsum("ir,ir->r", a, a, dtype=np.float64) for a in factors])


def gram_product(factors: Factors, without: set[int]) -> np.ndarray:
    """The elementwise product of ``AᵀA`` over the factors, leaving some modes out."""
    rank = factors[0].shape[1]
    product = np.ones((rank, rank))
    for mode, factor in enumerate(factors):
        if mode not in without:
            # In double precision, and complex for the imaginary step of `CPPenalty.hessian`.
            precise = factor.astype(np.result_type(factor, np.float64), copy=False)
            product = product * (precise.T @ precise)
    return product


def balance(factors: Factors) -> None:
    """Rescale in place to the least ``Σ_k ‖A_k‖²`` that leaves the tensor as it is.

    Each of a component's columns gets the geometric mean of their norms.
    """
    norms = np.sqrt(squared_norms(factors))
    common = np.prod(norms ** (1 / len(factors)), axis=0)
    # A column on its way to zero would pass through denormal numbers, which are slow.
    alive = common > np.finfo(factors[0].dtype).eps ** (2 / len(factors)) * common.max()
    for factor, norm in zip(factors, norms, strict=True):
        factor *= np.divide(common, norm, out=np.zeros_like(norm), where=alive).astype(factor.dtype)


def balance_matrices(left: np.ndarray, right: np.ndarray) -> None:
    """Mix a matrix's two factors in place, to the least ``‖left‖² + ‖right‖²``.

    Any ``left T`` and ``right T⁻¹``, for a symmetric T, give the same matrix ``left rightᵀ``. The
    least norm comes with the T that makes their Gram matrices equal.
    """
    first, second = gram_product([left], without=set()), gram_product([right], without=set())
    floor = _GRAM_FLOOR * (np.trace(first) + np.trace(second)) * np.eye(len(first))
    if not floor.any():
        return
    # T² is the geometric mean of the inverse of one Gram matrix and the other.
    root, inverse_root = _roots(first + floor)
    middle = _roots(root @ (second + floor) @ root)[0]
    change, inverse = _roots(inverse_root @ middle @ inverse_root)
    left[:], right[:] = left @ change, right @ inverse


def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square root of a positive definite matrix, and its inverse."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**0.5) @ vectors.T, (vectors * values**-0.5) @ vectors.T
