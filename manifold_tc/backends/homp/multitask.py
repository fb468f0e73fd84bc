"""Multilinear multitask regression, as a problem for the pursuit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...terms.data import DataTerm
from ...terms.designs import TaskDesign
from .layout import PairTree
from .problem import PursuitProblem


class MultitaskProblem(PursuitProblem):
    """``Σ_i weights_i · loss(⟨x_i, w_task(i)⟩, y_i) + (reg/2) Σ_t ‖w_t‖²``.

    The vectors ``w_t`` are the fibres of a tensor of CP rank at most `rank`, and the second
    sum runs over the tasks that have a sample.
    """

    def __init__(self, data: DataTerm, rank: int, reg: float) -> None:
        design = data.measurement
        assert isinstance(design, TaskDesign)
        super().__init__(data, PairTree(design.support, design.shape), rank)
        self.reg, self._design = reg, design
        self._matrix = design.matrix[:, self.tree.order]
        self._adjoint = self._matrix.T.tocsr()
        self._squares = self._adjoint.power(2)

    def moved(
        self, entries: np.ndarray, lengths: Sequence[float] = (), lines: Sequence[np.ndarray] = ()
    ) -> tuple[np.ndarray, float, np.ndarray]:
        for length, line in zip(lengths, lines, strict=True):
            entries = entries + length * line
        measured = self._measured(entries)
        cost = self.data.cost(measured) + 0.5 * self.reg * float(entries @ entries)
        return entries, cost, self._adjoint @ self.data.derivative(measured) + self.reg * entries

    def diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        diagonal = self._squares @ curvatures + self.reg
        return np.maximum(diagonal, 1e-12 * diagonal.max())  # a feature may vanish in a task

    def hessian_times(self, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._adjoint @ (curvatures * self._measured(direction)) + self.reg * direction

    def lipschitz(self, entries: np.ndarray) -> float:
        return super().lipschitz(entries) + self.reg

    def _measured(self, entries: np.ndarray) -> np.ndarray:
        return self._matrix @ entries

    def _hessian_norm(self, curvatures: np.ndarray) -> float:
        return self._design.squared_norm(curvatures)
