"""Spectral penalties on one unfolding, or on several unfoldings side by side.

The *trace norm*, or nuclear norm, ``‖·‖_*`` is the sum of a matrix's singular values. A *point* is
the list of dense arrays that a convex problem optimizes: one tensor, or several that are coupled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..tensors.spectra import singular_values
from .penalties import Nuclear, Penalty
from .thresholding import Thresholder

_ROUNDING = 1e-12  # the error of `singular_values`, as a share of the largest


@dataclass(frozen=True)
class TraceNorm:
    """``weight * ‖[A_mode, B_mode, ...]‖_*``, for some of the arrays that make up a point.

    With one array this is the mode-wise penalty of Signoretto, Tran Dinh, De Lathauwer and Suykens,
    *Learning with tensors*, and with more it is their joint penalty. Solvers keep each norm's copy
    of the point as a matrix, and read or write it through `views`, so nothing is ever unfolded.

    Parameters
    ----------
    weight
        The factor on the norm. Zero marks arrays that carry no penalty.
    mode
        The mode that becomes the rows. The arrays must agree in its size.
    shapes
        The shape of each array, by its position in the point.
    penalty
        The function of each singular value, where it is not the nuclear norm's.

    Examples
    --------
    >>> point = [np.full((1, 2, 2), 1.5), np.full((1, 1), 4.0)]
    >>> joint = TraceNorm(1.0, mode=0, shapes={0: (1, 2, 2), 1: (1, 1)})
    >>> joint.value(point)
    5.0
    >>> joint.prox(point, step=2.5)[1]
    array([[2.]])
    """

    weight: float
    mode: int
    shapes: dict[int, tuple[int, ...]]
    penalty: Penalty = Nuclear()

    @property
    def convex(self) -> bool:
        """Whether it is known to be convex, which a subclass of `Nuclear` need not be."""
        return self.penalty._is_nuclear_norm

    def zeros(self) -> np.ndarray:
        """Return a zero matrix for this norm's copy, in the memory order nearest to the arrays'."""
        first = next(iter(self.shapes.values()))
        rows = first[self.mode]
        columns = sum(math.prod(shape) for shape in self.shapes.values()) // rows
        is_last_mode = self.mode == len(first) - 1
        return np.zeros((rows, columns), order="F" if is_last_mode else "C")

    def views(self, matrix: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each array's position, and its part of `matrix` as a writable view in its shape."""
        start = 0
        for position, shape in self.shapes.items():
            others = shape[: self.mode] + shape[self.mode + 1 :]
            stop = start + math.prod(others)
            # The rows go back from the first axis to that of `mode`.
            axes = (*range(1, self.mode + 1), 0, *range(self.mode + 1, len(shape)))
            yield position, matrix[:, start:stop].reshape(len(matrix), *others).transpose(axes)
            start = stop

    def matrix(self, point: Sequence[np.ndarray]) -> np.ndarray:
        """Return a new matrix that holds the unfoldings of the point's arrays side by side."""
        matrix = self.zeros()
        for position, view in self.views(matrix):
            view[...] = point[position]
        return matrix

    def value(self, point: Sequence[np.ndarray]) -> float:
        """Return the weighted penalty at a point."""
        if self.weight == 0:
            return 0.0
        values = singular_values(self.matrix(point))
        if not self.convex:  # a penalty that is steep at zero would magnify rounding errors
            values[values < _ROUNDING * values[0]] = 0.0
        return self.of_spectrum(values)

    def of_spectrum(self, values: np.ndarray) -> float:
        """Return the weighted penalty, from the matrix's singular values, largest first."""
        return self.weight * float(np.sum(self.penalty.value(values))) if len(values) else 0.0

    def prox(self, point: Sequence[np.ndarray], step: float) -> list[np.ndarray]:
        """Return the minimiser of ``step * value(x) + ½‖x - point‖²``."""
        matrix = Thresholder(self.penalty)(self.matrix(point), step * self.weight)
        shrunk = dict(self.views(matrix))
        return [shrunk.get(position, array) for position, array in enumerate(point)]
