"""The orthogonal forms of a tensor train, in which its tangent space is simple.

With left-orthogonal cores ``U_k`` and right-orthogonal cores ``V_k``, the cores after bond ``k``
are ``U_{k+1} ⋯ U_K = T_k V_{k+1} ⋯ V_K``. A tangent vector is a change ``D_k`` of each ``U_k``
with ``U_kᵀ D_k = 0`` in all but the last. It is the sum of ``K`` mutually orthogonal tensors::

    ξ = Σ_k U_1 ⋯ U_{k−1} (D_k T_k) V_{k+1} ⋯ V_K,        ‖ξ‖² = Σ_k ‖D_k T_k‖²

The *given* cores ``G_k`` are the point's own arrays. If they are not left-orthogonal, they are
related to the ``U_k`` by an invertible matrix on each bond, its *gauge* ``S_k``, with
``U_k = S_{k−1} G_k S_k⁻¹``. A change that meets the condition on ``D_k`` is called *horizontal*.
For complex cores, ``ᵀ`` is the conjugate transpose.

Reference: Holtz, Rohwedder and Schneider, *On manifolds of tensors of fixed TT-rank*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..tensors.dense import adjoint, working_dtype
from ..tensors.tt_algebra import Cores, from_left, from_right, split_left, tall, wide
from .fixed_rank import invertible, is_orthonormal, outside

_ONE = np.ones((1, 1))  # the matrix on the bond beyond either end of a train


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
        self.dtype = working_dtype(*cores)
        self.left = [np.array(core, self.dtype, order="C") for core in cores]
        # S_k and its inverse for all K + 1 bonds, or nothing if the given cores are `left`.
        self._gauges: list[np.ndarray] = []
        self._inverse_gauges: list[np.ndarray] = []
        if not all(is_orthonormal(tall(core)) for core in self.left[:-1]):
            self._orthogonalise()
        self.right, self.roots, self.inverse_roots = _right_form(self.left)

    def _orthogonalise(self) -> None:
        """Make `left` left-orthogonal by a sweep of QR decompositions, and keep the gauges."""
        triangle = _ONE
        gauges = []
        for mode, core in enumerate(self.left[:-1]):
            self.left[mode], triangle = split_left(from_left(triangle, core))
            gauges.append(_nonsingular(triangle))
        self.left[-1] = from_left(triangle, self.left[-1])
        self._gauges = [_ONE, *gauges, _ONE]
        self._inverse_gauges = [_ONE, *map(np.linalg.inv, gauges), _ONE]

    def changes_of_left(self, changes: Cores) -> Cores:
        """Rewrite changes of the given cores as changes of `left`."""
        if not self._gauges:
            return changes
        return _between(self._gauges, changes, self._inverse_gauges)

    def changes_of_given(self, changes: Cores) -> Cores:
        """Rewrite changes of `left` as changes of the given cores."""
        if not self._gauges:
            return changes
        return _between(self._inverse_gauges, changes, self._gauges)

    def partials_in_left(self, partials: Cores) -> Cores:
        """Rewrite partial derivatives in the given cores as those in `left`, by the chain rule."""
        if not self._gauges:
            return partials
        before = [adjoint(inverse) for inverse in self._inverse_gauges]
        after = [adjoint(gauge) for gauge in self._gauges]
        return _between(before, partials, after)

    def horizontal(self, change: np.ndarray, mode: int) -> np.ndarray:
        """Return the part of a change of one core that meets the condition ``U_kᵀ D_k = 0``."""
        if mode == len(self.left) - 1:
            return np.array(change, self.dtype)
        return outside(tall(self.left[mode]), tall(change)).reshape(change.shape)

    def divide(self, partial: np.ndarray, mode: int) -> np.ndarray:
        """Return ``partial (T_k T_kᵀ)⁻¹``, which undoes the metric's weight on this core."""
        root = self.inverse_roots[mode]
        return (tall(partial) @ root @ adjoint(root)).reshape(partial.shape)

    def gradient(self, partials: Cores) -> list[np.ndarray]:
        """Return the Riemannian gradient, from a cost's partial derivatives in `left`."""
        # Dividing magnifies what rounding leaves inside the core, so project again.
        return [
            self.horizontal(self.divide(self.horizontal(partial, mode), mode), mode)
            for mode, partial in enumerate(partials)
        ]

    def from_orthonormal(self, parts: Cores) -> list[np.ndarray]:
        """Return the tangent vector whose ``D_k T_k`` are nearest to these parts."""
        return [
            self.horizontal(from_right(self.horizontal(part, mode), adjoint(root)), mode)
            for mode, (part, root) in enumerate(zip(parts, self.inverse_roots, strict=True))
        ]

    def train(self, changes: Cores, plus_point: bool = False) -> list[np.ndarray]:
        """Return ``ξ`` for these changes of `left`, or ``X + ξ``, as a train of twice the rank.

        Each inner core is the block matrix ``[[U_k, D_k T_k], [0, V_k]]``.
        """
        parts = [from_right(d, root) for d, root in zip(changes, self.roots, strict=True)]
        if plus_point:
            parts[-1] = parts[-1] + self.left[-1]
        cores = [np.concatenate([self.left[0], parts[0]], axis=2)]
        for u, part, v in zip(self.left[1:-1], parts[1:-1], self.right[1:-1], strict=True):
            rows, size, columns = u.shape
            core = np.zeros((2 * rows, size, 2 * columns), self.dtype)
            core[:rows, :, :columns] = u
            core[:rows, :, columns:] = part
            core[rows:, :, columns:] = v
            cores.append(core)
        return [*cores, np.concatenate([parts[-1], self.right[-1]])]

    def project_train(self, cores: Cores) -> list[np.ndarray]:
        """Return the tangent vector nearest to a train of any rank, as changes of `left`."""
        # For each bond from the last: the train's cores after it, contracted with the V_k there.
        overlaps = [_ONE]
        for core, v in zip(reversed(cores[1:]), reversed(self.right[1:]), strict=True):
            overlaps.append(wide(from_right(core, overlaps[-1])) @ adjoint(wide(v)))
        parts = []
        before = _ONE  # likewise, the cores before a bond with the U_k there
        for core, u, after in zip(cores, self.left, reversed(overlaps), strict=True):
            core = from_left(before, core)
            parts.append(from_right(core, after))
            before = adjoint(tall(u)) @ tall(core)
        return self.from_orthonormal(parts)

    def project_dense(self, array: np.ndarray) -> list[np.ndarray]:
        """Return the tangent vector nearest to a dense tensor, as changes of `left`."""
        bases = [_ONE]  # for each bond from the last, V_{k+1} ⋯ V_K as a matrix
        for v in reversed(self.right[1:]):
            bases.append(wide(from_right(v, bases[-1])))
        parts = []
        for u, after in zip(self.left, reversed(bases), strict=True):
            array = array.reshape(-1, after.shape[1])
            parts.append((array @ adjoint(after)).reshape(u.shape))
            array = adjoint(tall(u)) @ array
        return self.from_orthonormal(parts)

    def aligned(self, cores: Cores) -> list[np.ndarray]:
        """Rotate the bonds of a left-orthogonal train so that its cores lie nearest to `left`.

        The train has this point's rank, and its tensor is kept. Each rotation solves an
        orthogonal Procrustes problem.
        """
        result = []
        rotation = _ONE
        overlap = _ONE  # of the two trains' cores before a bond
        for core, u in zip(cores[:-1], self.left, strict=False):
            core = from_left(adjoint(rotation), core)
            overlap = adjoint(tall(core)) @ tall(from_left(overlap, u))
            left, values, right = np.linalg.svd(overlap)
            rotation = left @ right
            # The overlap after that rotation. It shrinks at every core where the trains differ,
            # and only its direction matters, so it is scaled to a norm of 1.
            overlap = (adjoint(right) * (values / (values[0] or 1.0))) @ right
            result.append(from_right(core, rotation))
        return [*result, from_left(adjoint(rotation), cores[-1])]


def _right_form(left: Cores) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """Return the ``V_k``, ``T_k`` and ``T_k⁻ᵀ`` of left-orthogonal cores, by a sweep of SVDs."""
    right = []
    roots = [_ONE]
    inverse_roots = [_ONE]
    carried = _ONE
    for core in reversed(left[1:]):
        vectors, values, rows = np.linalg.svd(wide(from_right(core, carried)), full_matrices=False)
        carried = vectors * values
        values = invertible(values)
        right.append(rows.reshape(core.shape))
        roots.append(vectors * values)
        inverse_roots.append(vectors / values)
    right.append(from_right(left[0], carried))
    return right[::-1], roots[::-1], inverse_roots[::-1]


def _nonsingular(triangle: np.ndarray) -> np.ndarray:
    """Return a copy of a QR triangle whose diagonal is at least the rounding of its columns.

    A train of lower rank has a singular triangle, but must still give finite results.
    """
    sizes = np.abs(triangle).max(axis=0)
    least = np.finfo(float).eps * np.where(sizes > 0, sizes, sizes.max())
    result = triangle.copy()
    np.fill_diagonal(result, np.maximum(triangle.diagonal().real, least if least.all() else 1.0))
    return result


def _between(
    before: Sequence[np.ndarray], cores: Cores, after: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return ``before[k] · cores[k] · after[k + 1]``, for lists with a matrix for each bond."""
    triples = zip(before[:-1], cores, after[1:], strict=True)
    return [from_right(from_left(a, core), b) for a, core, b in triples]
