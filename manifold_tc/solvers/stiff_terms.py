"""A preconditioner for Tucker or CP completion plus a term that is stiff in a factor.

In one factor ``U``, the data's Hessian is about ``V ↦ D V C``: ``D`` is diagonal, and ``C`` is the
Gram matrix of the rest of the model. A smoothness or graph term's is ``V ↦ A V B``. Their sum is
diagonal in the eigenvectors of the pencils ``(A, D)`` and ``(B, C)``, and its inverse replaces that
block of the data's preconditioner. ``A``, ``B`` and ``D`` are read off Hessian products.

A term is *stiff* in a factor if its curvature there exceeds the data's. The data's preconditioner
alone would then leave the sum ill-conditioned.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..manifolds.support import TangentVector
from ..problems.base import model_at
from ..problems.points import PointCache
from ..problems.sums import RiemannianSum

Arrays = Sequence[np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]

_MOST_ROWS = 2000  # A is dense, and is diagonalised once
_STIFF = 1.0  # the term's curvature over the data's, from which the block is worth replacing
_MOST_SPREAD = 1e10  # of the curvatures in one column; beyond it, the least is rounding
_MISFIT = 0.5  # the relative error of ``A V B`` at which it is no guide
_LEAST_ROW_WEIGHT = 1e-3  # of the mean, so that a row without data keeps D invertible


def preconditioner_for(problem: RiemannianSum, start: Arrays) -> Callable[[Arrays, Arrays], Arrays]:
    """Amend the base's preconditioner in the factors where the term is stiff at `start`."""
    model = model_at(problem, start)
    if model is None or not model._has_factor_matrices:
        return problem.preconditioner
    first_factor = 1 if model._has_core else 0
    blocks = (_Factor(problem, index, model._has_core) for index in range(first_factor, len(start)))
    stiff = [block for block in blocks if block.probe(start)]
    if not stiff:
        return problem.preconditioner
    inverses = PointCache(lambda point: {factor.index: factor.inverse(point) for factor in stiff})

    def precondition(point: Arrays, tangent: Arrays) -> TangentVector:
        replaced = inverses(point)
        rest = TangentVector(0 * part if k in replaced else part for k, part in enumerate(tangent))
        result = TangentVector(problem.preconditioner(point, rest))
        for index, inverse in replaced.items():
            result[index] = inverse(tangent[index])
        return result

    return precondition


class _Factor:
    """The block of the Hessian that belongs to one factor matrix, the point's array `index`.

    Beside a Tucker core the factor is orthonormal, and a step must be orthogonal to it.
    """

    def __init__(self, problem: RiemannianSum, index: int, has_core: bool) -> None:
        self.problem = problem
        self.index = index
        self.has_core = has_core

    def probe(self, point: Arrays) -> bool:
        """Diagonalise ``(A, D)`` if the term is stiff here and has that form; say whether it is."""
        rows, rank = point[self.index].shape
        rng = np.random.default_rng(0)
        sample = rng.standard_normal((rows, rank))
        image = self._term_product(point, sample)
        if not (rank < rows <= _MOST_ROWS and np.vdot(sample, image) > 0):
            return False
        whitener = self._whitening(point)
        weights = self._row_weights(point, whitener)
        if not weights.mean() > 0:
            return False
        scale = np.maximum(weights, _LEAST_ROW_WEIGHT * weights.mean())[:, None] ** -0.5
        whitened = scale * sample @ whitener
        if np.vdot(whitened, self._term_product(point, whitened)) < _STIFF * sample.size / rank:
            return False
        left = self._row_matrix(point, sample, image)
        if left is None:
            return False
        values, vectors = np.linalg.eigh(scale * left * scale.T)
        self.values = values.clip(0)
        self.vectors = scale * vectors
        return bool(values[-1] > 0)

    def _row_weights(self, point: Arrays, whitener: np.ndarray) -> np.ndarray:
        """The diagonal of ``D``. The data couple no two rows, so one product weighs them all."""
        rows, rank = point[self.index].shape
        row = whitener.sum(axis=1) / np.sqrt(rank)
        change = self._only_here(point, np.tile(row, (rows, 1)))
        return self.problem.base.euclidean_hessian(point, change)[self.index] @ row

    def inverse(self, point: Arrays) -> Operator:
        """The block's inverse at a point, from a gradient's part to a step's."""
        vectors = self.vectors
        factor = point[self.index]
        whitener = self._whitening(point)
        rank = factor.shape[1]
        # B, from its products with the stiffest eigenvectors of A.
        leading = vectors[:, -rank:] / np.sqrt(self.values[-rank:].clip(1e-6 * self.values[-1]))
        right = whitener.T @ leading.T @ self._term_product(point, leading) @ whitener
        ratios, rotation = np.linalg.eigh((right + right.T) / 2)
        columns = whitener @ rotation
        stiffness = 1 + np.outer(self.values, ratios.clip(0))
        gains = 1 / np.maximum(stiffness, stiffness[-1] / _MOST_SPREAD)
        if not self.has_core:
            return lambda part: vectors @ (gains * (vectors.T @ part @ columns)) @ columns.T
        return _orthogonal_inverse(factor, vectors, columns, gains)

    def _row_matrix(
        self, point: Arrays, sample: np.ndarray, image: np.ndarray
    ) -> np.ndarray | None:
        """Measure ``A``, or give None if ``A V B`` is far from the term's `image` of `sample`."""
        rows, rank = sample.shape
        # B, up to the factor xᵀ A x, from products with changes whose one column is x.
        x = sample[:, 0]
        right = np.array([x @ self._term_product(point, np.outer(x, e)) for e in np.eye(rank)])
        # A, so many columns at a time, from the identity padded to a multiple of the rank.
        count = math.ceil(rows / rank)
        blocks = np.hsplit(np.eye(rows, count * rank), count)
        undo = np.linalg.pinv(right)
        left = np.hstack([self._term_product(point, block @ undo) for block in blocks])[:, :rows]
        left = (left + left.T) / 2
        misfit = np.linalg.norm(left @ sample @ right - image)
        return left * np.trace(right) if misfit <= _MISFIT * np.linalg.norm(image) else None

    def _whitening(self, point: Arrays) -> np.ndarray:
        """Compute the matrix ``H`` with ``Hᵀ C H = I``."""
        if self.has_core:
            return self.problem.manifold.core_metric(point[0]).inverse_roots[self.index - 1]
        gram = np.prod([a.T @ a for k, a in enumerate(point) if k != self.index], axis=0)
        values, vectors = np.linalg.eigh(gram)
        return vectors / np.sqrt(values.clip(1e-8 * values[-1] or 1.0))

    def _term_product(self, point: Arrays, change: np.ndarray) -> np.ndarray:
        """Apply this block of the term's Hessian to a change of the factor."""
        return self.problem.derivatives(point).hessian(self._only_here(point, change))[self.index]

    def _only_here(self, point: Arrays, change: np.ndarray) -> list[np.ndarray]:
        """Extend a change of this factor to the whole point, with zeros."""
        return [change if k == self.index else np.zeros(a.shape) for k, a in enumerate(point)]


def _orthogonal_inverse(
    factor: np.ndarray, vectors: np.ndarray, columns: np.ndarray, gains: np.ndarray
) -> Operator:
    """Invert a Tucker factor's block among the steps that are orthogonal to the factor.

    `vectors` and `columns` are the eigenvectors of the two pencils, and `gains` the inverse of the
    block's diagonal in them. Lagrange multipliers keep each column of the step orthogonal.
    """
    # A Riemannian gradient is in the metric C, which this undoes.
    to_eigenbasis = np.linalg.inv(columns).T
    normals = vectors.T @ factor
    weighted = gains.T[:, :, None] * normals
    multipliers = np.linalg.inv(normals.T @ weighted) @ weighted.transpose(0, 2, 1)

    def solve(part: np.ndarray) -> np.ndarray:
        load = vectors.T @ (part @ to_eigenbasis)
        load -= normals @ np.einsum("jri,ij->rj", multipliers, load)
        step = vectors @ (gains * load) @ columns.T
        return step - factor @ (factor.T @ step)

    return solve
