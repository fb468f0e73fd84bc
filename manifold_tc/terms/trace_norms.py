"""Spectral penalties on one unfolding, or on several unfoldings side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..tensors.spectra import singular_values
from .penalties import Nuclear, Penalty
from .thresholding import Thresholder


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
        return type(self.penalty) is Nuclear

    def zeros(self) -> np.ndarray:
        """A matrix for this norm's copy, laid out as nearly like the arrays as it can be."""
        first = next(iter(self.shapes.values()))
        rows = first[self.mode]
        columns = sum(math.prod(shape) for shape in self.shapes.values()) // rows
        return np.zeros((rows, columns), order="F" if self.mode == len(first) - 1 else "C")

    def views(self, matrix: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each array's position, and its part of ``matrix`` as a writable view of its shape."""
        start = 0
        for position, shape in self.shapes.items():
            others = shape[: self.mode] + shape[self.mode + 1 :]
            stop = start + math.prod(others)
            axes = (*range(1, self.mode + 1), 0, *range(self.mode + 1, len(shape)))
            yield position, matrix[:, start:stop].reshape(len(matrix), *others).transpose(axes)
            start = stop

    def matrix(self, point: Sequence[np.ndarray]) -> np.ndarray:
        """A new matrix that holds the unfoldings."""
        matrix = self.zeros()
        for position, view in self.views(matrix):
            view[...] = point[position]
        return matrix

    def value(self, point: Sequence[np.ndarray]) -> float:
        """The weighted norm."""
        if self.weight == 0:
            return 0.0
        values = singular_values(self.matrix(point))
        if not self.convex:  # a penalty that is steep at zero would magnify rounding errors
            values[values < 1e-12 * values[0]] = 0.0
        return self.of_spectrum(values)

    def of_spectrum(self, values: np.ndarray) -> float:
        """The same, from the singular values, largest first."""
        return self.weight * float(np.sum(self.penalty.value(values))) if len(values) else 0.0

    def prox(self, point: Sequence[np.ndarray], step: float) -> list[np.ndarray]:
        """The minimiser of ``step * value(x) + ½‖x - point‖²``."""
        matrix = Thresholder(self.penalty)(self.matrix(point), step * self.weight)
        shrunk = dict(self.views(matrix))
        return [shrunk.get(position, array) for position, array in enumerate(point)]
