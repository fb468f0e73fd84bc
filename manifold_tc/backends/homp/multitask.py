"""Multilinear multitask regression, as a problem for the pursuit.

Each task has a vector of coefficients, and tasks are indexed by several modes. Together the vectors
form a tensor ``W``, whose low rank lets tasks learn from each other. The *entries* ``w`` are those
of the tasks that have a sample. The samples see them through a sparse design matrix ``A``, so

    cost = loss(A w) + (reg/2) ‖w‖²,      Hessian = Aᵀ diag(curvatures) A + reg I.

Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank tensor learning*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...terms.data import DataTerm
from ...terms.designs import TaskDesign
from .layout import PairTree
from .problem import PursuitProblem

#: The least entry of the Hessian's diagonal, as a share of the largest. A feature may vanish in a
#: task, and the diagonal is divided by.
_LEAST_DIAGONAL = 1e-12


class MultitaskProblem(PursuitProblem):
    """``Σ_i weights_i · loss(⟨x_i, w_task(i)⟩, y_i) + (reg/2) Σ_t ‖w_t‖²``.

    The vectors ``w_t`` are the fibres of a tensor of low CP rank, and the second sum runs over the
    tasks that have a sample.

    Parameters
    ----------
    data : DataTerm
        The loss, targets and weights of the samples. Its measurement is a `TaskDesign`.
    rank : int
        The most atoms.
    reg : float
        The weight of the ridge penalty.
    """

    def __init__(self, data: DataTerm, rank: int, reg: float) -> None:
        design = data.measurement
        assert isinstance(design, TaskDesign)
        super().__init__(data, PairTree(design.support, design.shape), rank)
        self.reg = reg
        self._design = design
        self._matrix = design.matrix[:, self.tree.order]
        self._adjoint = self._matrix.T.tocsr()
        self._adjoint_squares = self._adjoint.power(2)

    def evaluate(
        self, entries: np.ndarray, lengths: Sequence[float] = (), lines: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Return ``entries + Σ lengths · lines``, with the cost and the gradient there."""
        for length, line in zip(lengths, lines, strict=True):
            entries = entries + length * line
        measured = self._measured(entries)
        cost = self.data.cost(measured) + 0.5 * self.reg * float(entries @ entries)
        gradient = self._adjoint @ self.data.derivative(measured) + self.reg * entries
        return entries, cost, gradient

    def diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        """Return the Hessian's diagonal, given the loss's curvature at each sample."""
        diagonal = self._adjoint_squares @ curvatures + self.reg
        return np.maximum(diagonal, _LEAST_DIAGONAL * diagonal.max())

    def hessian_times(self, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._adjoint @ (curvatures * self._measured(direction)) + self.reg * direction

    def lipschitz(self, entries: np.ndarray) -> float:
        return super().lipschitz(entries) + self.reg

    def _measured(self, entries: np.ndarray) -> np.ndarray:
        """Return ``A w``, the prediction for each sample."""
        return self._matrix @ entries

    def _hessian_norm(self, curvatures: np.ndarray) -> float:
        """Return the spectral norm of ``Aᵀ diag(curvatures) A``."""
        return self._design.squared_norm(curvatures)
