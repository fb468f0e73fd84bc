"""The orthogonal forms of a tensor train, in which its tangent space is simple.

With left-orthogonal cores ``U_k`` and right-orthogonal cores ``V_k``, the cores after bond ``k``
are ``U_{k+1} ⋯ U_K = T_k V_{k+1} ⋯ V_K``. A tangent vector is a change ``D_k`` of each ``U_k``
with ``U_kᵀ D_k = 0`` in all but the last. It is the sum of ``K`` mutually orthogonal tensors::

    ξ = Σ_k U_1 ⋯ U_{k−1} (D_k T_k) V_{k+1} ⋯ V_K,        ‖ξ‖² = Σ_k ‖D_k T_k‖²

Reference: Holtz, Rohwedder and Schneider, *On manifolds of tensors of fixed TT-rank*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..tensors.tt_algebra import Cores, from_left, from_right, split_left, tall, wide
from .fixed_rank import is_orthonormal, outside

# Singular values of a bond below this fraction of the largest are treated as equal to it.
_SMALLEST_SINGULAR_VALUE = 1e-12
_ONE = np.ones((1, 1))


class Frame:
    """All that the geometry needs of one point, whose cores may be in any form.

    Attributes
    ----------
    left, right : list of ndarray
        The cores ``U_k`` and ``V_k``. The last of `left` and the first of `right` are not
        orthogonal, and carry the tensor's size.
    roots, inverse_roots : list of ndarray
        ``T_k`` and ``T_k⁻ᵀ`` for each core, which are 1 for the last. Working through them loses
        digits in proportion to the condition number, where ``T_k T_kᵀ`` would lose its square.
    """

    def __init__(self, *cores: np.ndarray) -> None:
        self.left = [np.array(core, np.float64, order="C") for core in cores]
        self._gauges: list[tuple[np.ndarray, np.ndarray]] = []
        if not all(is_orthonormal(tall(core)) for core in self.left[:-1]):
            self._orthogonalise()
        self.right, self.roots, self.inverse_roots = [], [_ONE], [_ONE]
        carried = _ONE
        for core in reversed(self.left[1:]):
            matrix = wide(from_right(core, carried))
            vectors, values, rows = np.linalg.svd(matrix, full_matrices=False)
            carried = vectors * values
            values = np.maximum(values, _SMALLEST_SINGULAR_VALUE * values[0] or 1.0)
            self.right.append(rows.reshape(core.shape))
            self.roots.append(vectors * values)
            self.inverse_roots.append(vectors / values)
        self.right.append(from_right(self.left[0], carried))
        for each in (self.right, self.roots, self.inverse_roots):
            each.reverse()

    def _orthogonalise(self) -> None:
        """Find ``U_k = S_{k−1} G_k S_k⁻¹`` for the given cores ``G_k``, and keep each ``S_k``."""
        triangle = _ONE
        self._gauges.append((_ONE, _ONE))
        for mode, core in enumerate(self.left[:-1]):
            self.left[mode], triangle = split_left(from_left(triangle, core))
            # A train of lower rank has no inverse here, but must still give finite results.
            sizes = np.abs(triangle).max(axis=0)
            least = np.finfo(float).eps * np.where(sizes > 0, sizes, sizes.max())
            gauge = triangle.copy()
            np.fill_diagonal(gauge, np.maximum(triangle.diagonal(), least if least.all() else 1.0))
            self._gauges.append((gauge, np.linalg.inv(gauge)))
        self.left[-1] = from_left(triangle, self.left[-1])
        self._gauges.append((_ONE, _ONE))

    def changes_of_left(self, changes: Cores) -> Cores:
        """Changes of the given cores, as changes of `left`."""
        if not self._gauges:
            return changes
        return _between([s for s, _ in self._gauges], changes, [i for _, i in self._gauges])

    def changes_of_given(self, changes: Cores) -> Cores:
        """The inverse of `changes_of_left`."""
        if not self._gauges:
            return changes
        return _between([i for _, i in self._gauges], changes, [s for s, _ in self._gauges])

    def partials_in_left(self, partials: Cores) -> Cores:
        """Partial derivatives in the given cores, as those in `left`."""
        if not self._gauges:
            return partials
        return _between([i.T for _, i in self._gauges], partials, [s.T for s, _ in self._gauges])

    def horizontal(self, change: np.ndarray, mode: int) -> np.ndarray:
        """The part of a change of one core that meets the condition ``U_kᵀ D_k = 0``."""
        if mode == len(self.left) - 1:
            return np.array(change, np.float64)
        return outside(tall(self.left[mode]), tall(change)).reshape(change.shape)

    def divide(self, partial: np.ndarray, mode: int) -> np.ndarray:
        """``partial (T_k T_kᵀ)⁻¹``."""
        root = self.inverse_roots[mode]
        return (tall(partial) @ root @ root.T).reshape(partial.shape)

    def gradient(self, partials: Cores) -> list[np.ndarray]:
        """The tangent vector that represents partial derivatives in `left`."""
        return [
            self.horizontal(self.divide(self.horizontal(partial, mode), mode), mode)
            for mode, partial in enumerate(partials)
        ]

    def from_orthonormal(self, parts: Cores) -> list[np.ndarray]:
        """The tangent vector whose ``D_k T_k`` are nearest to these parts."""
        return [
            self.horizontal(from_right(self.horizontal(part, mode), root.T), mode)
            for mode, (part, root) in enumerate(zip(parts, self.inverse_roots, strict=True))
        ]

    def train(self, changes: Cores, plus_point: bool = False) -> list[np.ndarray]:
        """The tensor of changes of `left`, or the point plus that, as a train of twice the rank."""
        parts = [from_right(d, root) for d, root in zip(changes, self.roots, strict=True)]
        if plus_point:
            parts[-1] = parts[-1] + self.left[-1]
        cores = [np.concatenate([self.left[0], parts[0]], axis=2)]
        for u, part, v in zip(self.left[1:-1], parts[1:-1], self.right[1:-1], strict=True):
            rows, size, columns = u.shape
            core = np.zeros((2 * rows, size, 2 * columns))
            core[:rows, :, :columns], core[:rows, :, columns:] = u, part
            core[rows:, :, columns:] = v
            cores.append(core)
        return [*cores, np.concatenate([parts[-1], self.right[-1]])]

    def project_train(self, cores: Cores) -> list[np.ndarray]:
        """The tangent vector nearest to a train of any rank."""
        overlaps = [_ONE]
        for core, v in zip(cores[:0:-1], self.right[:0:-1], strict=True):
            overlaps.append(wide(from_right(core, overlaps[-1])) @ wide(v).T)
        parts, before = [], _ONE
        for core, u, after in zip(cores, self.left, reversed(overlaps), strict=True):
            core = from_left(before, core)
            parts.append(from_right(core, after))
            before = tall(u).T @ tall(core)
        return self.from_orthonormal(parts)

    def project_dense(self, array: np.ndarray) -> list[np.ndarray]:
        """The tangent vector nearest to a dense tensor."""
        bases = [_ONE]
        for v in self.right[:0:-1]:
            bases.append(wide(from_right(v, bases[-1])))
        parts = []
        for u, after in zip(self.left, reversed(bases), strict=True):
            array = array.reshape(-1, after.shape[1])
            parts.append((array @ after.T).reshape(u.shape))
            array = tall(u).T @ array
        return self.from_orthonormal(parts)

    def aligned(self, cores: Cores) -> list[np.ndarray]:
        """A left-orthogonal train of the same rank, with its bonds rotated to lie nearest."""
        result, rotation, overlap = [], _ONE, _ONE
        for core, u in zip(cores[:-1], self.left, strict=False):
            core = from_left(rotation.T, core)
            overlap = tall(core).T @ tall(from_left(overlap, u))
            left, values, right = np.linalg.svd(overlap)
            # Only its direction matters, and it shrinks at every core when the trains differ.
            rotation, overlap = left @ right, (right.T * (values / (values[0] or 1.0))) @ right
            result.append(from_right(core, rotation))
        return [*result, from_left(rotation.T, cores[-1])]


def _between(
    before: Sequence[np.ndarray], cores: Cores, after: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Each core times a matrix of the bond before it and one of the bond after it."""
    triples = zip(before[:-1], cores, after[1:], strict=True)
    return [from_right(from_left(a, core), b) for a, core, b in triples]
