"""A preconditioner for Tucker or CP completion plus a term that is stiff in a factor.

In one factor ``U``, the data's Hessian is about ``V ↦ D V C``: ``D`` is diagonal, and ``C`` is the
Gram matrix of the rest of the model. A smoothness or graph term's is ``V ↦ A V B``. Their sum is
diagonal in the eigenvectors of the pencils ``(A, D)`` and ``(B, C)``, and its inverse replaces that
block of the data's preconditioner. ``A``, ``B`` and ``D`` are read off Hessian products.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..manifolds.support import TangentVector
from ..problems.base import model_at
from ..problems.points import PointCache
from ..problems.sums import RiemannianSum
from ..tensors.cp import CPTensor
from ..tensors.tucker import TuckerTensor

Arrays = Sequence[np.ndarray]
Operator = Callable[[np.ndarray], np.ndarray]

_MOST_ROWS = 2000  # A is dense, and is diagonalised once
_STIFF = 1.0  # the term's curvature over the data's, from which the block is worth replacing
_MOST_SPREAD = 1e10  # of the curvatures in one column; beyond it, the least is rounding
_MISFIT = 0.5  # the relative error of ``A V B`` at which it is no guide


def preconditioner_for(problem: RiemannianSum, start: Arrays) -> Callable[[Arrays, Arrays], Arrays]:
    """The first part's preconditioner, amended in the factors where the term is stiff."""
    model = model_at(problem, start)
    if not isinstance(model, TuckerTensor | CPTensor):
        return problem.preconditioner
    tucker = isinstance(model, TuckerTensor)
    factors = (_Factor(problem, index, tucker) for index in range(tucker, len(start)))
    stiff = [factor for factor in factors if factor.probe(start)]
    if not stiff:
        return problem.preconditioner
    inverses = PointCache(lambda point: {factor.index: factor.inverse(point) for factor in stiff})

    def precondition(point: Arrays, tangent: Arrays) -> TangentVector:
        blocks = inverses(point)
        rest = TangentVector(0 * part if k in blocks else part for k, part in enumerate(tangent))
        result = TangentVector(problem.preconditioner(point, rest))
        for index, inverse in blocks.items():
            result[index] = inverse(tangent[index])
        return result

    return precondition


class _Factor:
    """The block of the Hessian that belongs to one array of the point."""

    def __init__(self, problem: RiemannianSum, index: int, tucker: bool) -> None:
        self.problem, self.index, self.tucker = problem, index, tucker

    def probe(self, point: Arrays) -> bool:
        """Diagonalise ``(A, D)`` if the term is stiff here and has that form; say whether it is."""
        rows, rank = point[self.index].shape
        rng = np.random.default_rng(0)
        trial = rng.standard_normal((rows, rank))
        image = self._term(point, trial)
        if not (rank < rows <= _MOST_ROWS and np.vdot(trial, image) > 0):
            return False
        half = self._whitening(point)
        # The data's Hessian couples no two rows of a factor, so one product weighs them all.
        row = half.sum(axis=1) / np.sqrt(rank)
        change = self._alone(point, np.tile(row, (rows, 1)))
        weights = self.problem.base.euclidean_hessian(point, change)[self.index] @ row
        if not weights.mean() > 0:
            return False
        scale = np.maximum(weights, 1e-3 * weights.mean())[:, None] ** -0.5
        whitened = scale * trial @ half
        if np.vdot(whitened, self._term(point, whitened)) < _STIFF * trial.size / rank:
            return False
        left = self._left(point, trial, image)
        if left is None:
            return False
        values, vectors = np.linalg.eigh(scale * left * scale.T)
        self.values, self.vectors = values.clip(0), scale * vectors
        return bool(values[-1] > 0)

    def inverse(self, point: Arrays) -> Operator:
        """The block's inverse at a point, from a gradient's part to a step's."""
        vectors, factor, half = self.vectors, point[self.index], self._whitening(point)
        rank = factor.shape[1]
        # B, from its products with the stiffest eigenvectors of A.
        leading = vectors[:, -rank:] / np.sqrt(self.values[-rank:].clip(1e-6 * self.values[-1]))
        right = half.T @ leading.T @ self._term(point, leading) @ half
        ratios, rotation = np.linalg.eigh((right + right.T) / 2)
        columns = half @ rotation
        stiffness = 1 + np.outer(self.values, ratios.clip(0))
        gains = 1 / np.maximum(stiffness, stiffness[-1] / _MOST_SPREAD)
        if not self.tucker:
            return lambda part: vectors @ (gains * (vectors.T @ part @ columns)) @ columns.T
        # The metric is C itself, and each column of a step must be orthogonal to the factor.
        lowered, normals = np.linalg.inv(columns).T, vectors.T @ factor
        weighted = gains.T[:, :, None] * normals
        multipliers = np.linalg.inv(normals.T @ weighted) @ weighted.transpose(0, 2, 1)

        def solve(part: np.ndarray) -> np.ndarray:
            load = vectors.T @ (part @ lowered)
            load -= normals @ np.einsum("jri,ij->rj", multipliers, load)
            step = vectors @ (gains * load) @ columns.T
            return step - factor @ (factor.T @ step)

        return solve

    def _left(self, point: Arrays, trial: np.ndarray, image: np.ndarray) -> np.ndarray | None:
        """``A``, or None if ``A V B`` does not give `image` for `trial`."""
        (rows, rank), x = trial.shape, trial[:, 0]
        right = np.array([x @ self._term(point, np.outer(x, unit)) for unit in np.eye(rank)])
        undo, units = np.linalg.pinv(right), np.eye(rows, rows + -rows % rank)
        blocks = np.hsplit(units, units.shape[1] // rank)
        left = np.hstack([self._term(point, block @ undo) for block in blocks])[:, :rows]
        left = (left + left.T) / 2
        misfit = np.linalg.norm(left @ trial @ right - image)
        return left * np.trace(right) if misfit <= _MISFIT * np.linalg.norm(image) else None

    def _whitening(self, point: Arrays) -> np.ndarray:
        """``H`` with ``Hᵀ C H = I``."""
        if self.tucker:
            return self.problem.manifold.core_metric(point[0]).inverse_roots[self.index - 1]
        gram = np.prod([a.T @ a for k, a in enumerate(point) if k != self.index], axis=0)
        values, vectors = np.linalg.eigh(gram)
        return vectors / np.sqrt(values.clip(1e-8 * values[-1] or 1.0))

    def _term(self, point: Arrays, change: np.ndarray) -> np.ndarray:
        return self.problem.derivatives(point).hessian(self._alone(point, change))[self.index]

    def _alone(self, point: Arrays, change: np.ndarray) -> list[np.ndarray]:
        return [change if k == self.index else np.zeros(a.shape) for k, a in enumerate(point)]
