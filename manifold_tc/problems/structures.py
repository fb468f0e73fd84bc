"""How one array holds the parts of a composite problem, and which norms act on them.

Users and `minimize` see a *point*, which is one array. The splitting solvers see its *parts*, a
list of arrays. The overlapped norm has one part, penalised in every mode. The latent norm has a
part for each mode, and their sum is the model. Tomioka and Suzuki, *Convex tensor decomposition via
structured Schatten norm regularization*. `levels` maps each penalised mode to the weight of its
norm.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..tensors.dense import unfold
from ..tensors.factored import FactoredTensor
from ..tensors.spectra import column_basis, hosvd
from ..tensors.tucker import TuckerTensor
from ..tensors.unfoldings import Unfolding, UnfoldingSum
from ..terms.penalties import Nuclear, Penalty
from ..terms.trace_norms import TraceNorm

Parts = list[np.ndarray]
Shape = tuple[int, ...]
_NUCLEAR = Nuclear()


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Put arrays end to end.

    Parameters
    ----------
    arrays : sequence of ndarray

    Returns
    -------
    ndarray
        One new vector, with each array in C order.
    """
    return np.concatenate([array.ravel() for array in arrays])


def split_like(vector: np.ndarray, shapes: Sequence[Shape]) -> Parts:
    """Undo `joined`.

    Parameters
    ----------
    vector : ndarray
    shapes : sequence of tuple

    Returns
    -------
    list of ndarray
        Views of the vector, one in each shape.
    """
    parts = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(vector[start:stop].reshape(shape))
        start = stop
    return parts


class Structure:
    """Arrays of any `shapes`, end to end in one vector.

    A part that no norm covers gets one of weight 0, since a splitting solver needs a copy of it.
    """

    #: The shape of the tensor that the parts add up to, if they do.
    shape: Shape | None = None

    def __init__(self, shapes: Sequence[Shape], norms: Sequence[TraceNorm]) -> None:
        self.shapes = list(shapes)
        self.norms = list(norms)
        for at, shape in enumerate(shapes):
            if not any(at in norm.shapes for norm in norms):
                self.norms.append(TraceNorm(0.0, 0, {at: shape}))
        #: The number of norms on each part.
        self.counts = [sum(at in norm.shapes for norm in self.norms) for at in range(len(shapes))]

    def unpacked(self, vector: np.ndarray) -> Parts:
        """Views of the parts in a vector that holds them end to end."""
        return split_like(vector, self.shapes)

    def parts(self, point: np.ndarray) -> Parts:
        """The arrays that make up a point."""
        return self.unpacked(point)

    def point(self, parts: Parts) -> np.ndarray:
        """The inverse of `parts`."""
        return joined(parts)

    def tensor(self, point: np.ndarray) -> FactoredTensor:
        """The model, without loss."""
        raise NotImplementedError("These arrays stand for no single tensor.")

    def point_from(self, tensor: FactoredTensor) -> np.ndarray:
        """A point whose model is `tensor`."""
        return self.shared(tensor.to_dense())

    def shared(self, dense: np.ndarray) -> np.ndarray:
        """The point whose parts are equal, and add up to `dense`."""
        return self.point([dense / len(self.shapes)] * len(self.shapes))


class OverlappedStructure(Structure):
    """One tensor, with a norm on each mode in `levels`. A point is the dense tensor."""

    def __init__(self, shape: Shape, levels: Mapping[int, float], penalty: Penalty = _NUCLEAR):
        self.shape = shape
        super().__init__([shape], [TraceNorm(w, k, {0: shape}, penalty) for k, w in levels.items()])

    def parts(self, point: np.ndarray) -> Parts:
        return [point]

    def point(self, parts: Parts) -> np.ndarray:
        return parts[0]

    def tensor(self, point: np.ndarray) -> TuckerTensor:
        return hosvd(point)


class LatentStructure(Structure):
    """A sum of tensors with a norm on one mode each. A point stacks them along a first axis."""

    shape: Shape

    def __init__(self, shape: Shape, levels: Mapping[int, float], penalty: Penalty = _NUCLEAR):
        self.shape = shape
        norms = [TraceNorm(w, k, {k: shape}, penalty) for k, w in levels.items()]
        super().__init__([shape] * len(shape), norms)

    def parts(self, point: np.ndarray) -> Parts:
        return list(point)

    def point(self, parts: Parts) -> np.ndarray:
        return np.stack(parts)

    def tensor(self, point: np.ndarray) -> UnfoldingSum:
        """The sum of the parts, each factored in its own mode. Those that are zero are left out."""
        terms = []
        for mode, part in enumerate(point):
            if part.any():
                matrix = unfold(part, mode)
                left = column_basis(matrix)
                terms.append(Unfolding(mode, left, matrix.T @ left))
        return UnfoldingSum(self.shape, tuple(terms))

    def point_from(self, tensor: FactoredTensor) -> np.ndarray:
        return tensor._split_by_mode()
