"""Algebra on tensors that have one low-rank unfolding, without ever forming them.

The *unfolding* of a tensor along mode ``k`` has a row for each of the ``n_k`` indices of that mode,
and a column for each *fibre*. Fibres are numbered in C order over the other modes. A `Folded` is a
tensor whose unfolding along its *own* mode is ``L Rᵀ``:

    L = left    (n_own, r)
    R = right   (fibres, r)

NORT holds its iterate as a sum of these, called *parts*, and needs products with the unfoldings of
that sum along every mode. Along another mode a part has no low rank. But ``R`` is a tensor too, of
the whole shape with ``r`` in place of ``n_own``, so each product is two mode products through an
array of that size. This is Proposition 4 of Yao, Wang, Han and Kwok, *Low-rank tensor learning
with nonconvex overlapped nuclear norm regularization*, for a *block* of column vectors at once.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from ...data.indices import without
from ...kernels.runtime import chunk_count, run_tasks
from ...tensors.dense import tall_gram, tall_product
from ...tensors.factored import FactoredTensor
from ...tensors.unfoldings import Unfolding, UnfoldingSum

T = TypeVar("T")

#: A singular value below this share of the largest is a rounding error.
ROUNDING = 1e-14
#: The decimal digits of a float64.
_DIGITS = 15
#: About the work for each number that a job handles, since blocks mostly have 8 columns.
_FLOPS_PER_NUMBER = 8.0
#: A slab of more numbers than this is worth a matrix product of its own.
_LARGE_SLAB = 256


def run_jobs(jobs: Sequence[Callable[[], T]], size: int) -> list[T]:
    """Call the `jobs`, on several threads if the `size` numbers that each handles repay that."""
    if chunk_count(_FLOPS_PER_NUMBER * size) == 1:
        return [job() for job in jobs]
    return run_tasks(lambda job: job(), [(job,) for job in jobs])


def fibre_count(shape: Sequence[int], mode: int) -> int:
    """Return the number of columns of the unfolding along `mode`."""
    return math.prod(without(shape, mode))


def _slabs(array: np.ndarray, axis: int) -> np.ndarray:
    """Reshape to three axes: all those before `axis`, `axis` itself, and all those after it."""
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _multiply_axis(matrix: Any, array: np.ndarray, axis: int) -> np.ndarray:
    """Multiply one axis of an array by a dense or sparse matrix."""
    slabs = _slabs(array, axis)
    before, size, after = slabs.shape
    if isinstance(matrix, np.ndarray) and after > 2:
        product = matrix @ slabs  # one product for each slab, with no copy
    else:  # a sparse matrix takes only two axes, and very thin slabs are slow one by one
        flat = matrix @ slabs.swapaxes(0, 1).reshape(size, before * after)
        product = flat.reshape(len(flat), before, after).swapaxes(0, 1)
    return product.reshape(*array.shape[:axis], matrix.shape[0], *array.shape[axis + 1 :])


def _as_grid(block: np.ndarray, shape: Sequence[int], mode: int) -> np.ndarray:
    """View a (fibres, columns) block as a *grid*: `shape` with 1 at `mode`, then the columns."""
    return block.reshape(*shape[:mode], 1, *shape[mode + 1 :], block.shape[1])


def _swap_columns(grid: np.ndarray, source: int, target: int) -> np.ndarray:
    """Turn a grid of mode `source` into one of mode `target`, without a copy.

    The columns move into the axis `source`, of length 1, and the axis `target` becomes the columns.
    """
    return grid.swapaxes(source, -1).swapaxes(target, -1)


@dataclass(frozen=True, eq=False)
class Folded:
    """The tensor of this `shape` whose unfolding along `mode` is ``left @ right.T``."""

    shape: tuple[int, ...]
    mode: int
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def constant(cls, shape: tuple[int, ...], mode: int, value: float) -> Folded:
        """Return the tensor that is `value` everywhere, with a `right` of unit length."""
        fibres = fibre_count(shape, mode)
        root = math.sqrt(fibres)
        left = np.full((shape[mode], 1), value * root)
        right = np.full((fibres, 1), 1 / root)
        return cls(shape, mode, left, right)

    @property
    def rank(self) -> int:
        """The number of columns in use. Any others come last, and are zero in `left`."""
        return int(self.left.any(axis=0).sum())

    def trimmed(self) -> Folded:
        """Return the same tensor without the unused columns."""
        rank = self.rank
        left = np.ascontiguousarray(self.left[:, :rank])
        right = np.ascontiguousarray(self.right[:, :rank])
        return replace(self, left=left, right=right)

    def scaled(self, factor: float) -> Folded:
        """Return `factor` times this tensor. It shares `right`, which is the large array."""
        return replace(self, left=factor * self.left)

    def transformed(self, matrix: Any, mode: int) -> Folded:
        """Return the mode product with a square matrix, which may be sparse."""
        if mode == self.mode:
            return replace(self, left=matrix @ self.left)
        right = _multiply_axis(matrix, self._grid(), mode)
        return replace(self, right=right.reshape(self.right.shape))

    def times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """Return ``unfold(self, mode) @ block``, for a block with a row for each fibre."""
        if mode == self.mode:
            return self.left @ tall_gram(self.right, block)
        # First sum over the own mode, against `left`, and then over all the rest, against `right`.
        reduced = _multiply_axis(self.left.T, _as_grid(block, self.shape, mode), self.mode)
        reduced = _slabs(_swap_columns(reduced, mode, self.mode), mode)
        slabs = _slabs(self._grid(), mode)
        if slabs[0].size > _LARGE_SLAB and slabs.shape[2] >= block.shape[1] / 2:
            return (slabs @ reduced.swapaxes(1, 2)).sum(axis=0)  # unlike tensordot, with no copy
        return np.tensordot(slabs, reduced, axes=([0, 2], [0, 2]))

    def inner(self, other: Folded) -> float:
        """Return the Frobenius inner product."""
        if other.mode == self.mode:
            return float(np.vdot(self.left.T @ other.left, tall_gram(self.right, other.right)))
        # Each `right` meets the other's `left`. That leaves two arrays with both ranks as axes.
        jobs = [
            partial(_multiply_axis, other.left.T, self._grid(), other.mode),
            partial(_multiply_axis, self.left.T, other._grid(), self.mode),
        ]
        mine, theirs = run_jobs(jobs, self.right.size)
        return float(np.vdot(_swap_columns(mine, self.mode, other.mode), theirs))

    def outside(self, basis: np.ndarray, mode: int) -> Folded:
        """Return the part of this tensor that is orthogonal, along `mode`, to `basis`.

        That is the mode product with ``I − B Bᵀ``, for the orthonormal columns ``B`` of `basis`.
        """
        if mode == self.mode:
            return replace(self, left=self.left - basis @ (basis.T @ self.left))
        coefficients = _multiply_axis(basis.T, self._grid(), mode)
        right = _multiply_axis(-basis, coefficients, mode).reshape(self.right.shape)
        right += self.right
        return replace(self, right=right)

    def _grid(self) -> np.ndarray:
        """View `right` with an axis for each mode, of length 1 for its own, and then the rank."""
        return _as_grid(self.right, self.shape, self.mode)


#: One estimate of the tensor for each penalised mode, held as an SVD along that mode with the
#: singular values in `left`.
Point = tuple[Folded, ...]


def merged(parts: Sequence[Folded]) -> list[Folded]:
    """Return the same sum as one SVD for each mode, so that repeated sums do not keep growing."""
    result = []
    for mode in sorted({part.mode for part in parts}):
        group = [part for part in parts if part.mode == mode]
        basis, triangle = np.linalg.qr(np.hstack([part.right for part in group]))
        left = np.hstack([part.left for part in group]) @ triangle.T
        vectors, sigma, rotation = np.linalg.svd(left, full_matrices=False)
        kept = max(int(np.sum(sigma > ROUNDING * sigma[0])), 1)
        left = (vectors * sigma)[:, :kept].copy()
        right = basis @ rotation[:kept].T
        result.append(replace(group[0], left=left, right=right))
    return result


def transposed_jobs(
    parts: Sequence[Folded], mode: int, block: np.ndarray
) -> list[Callable[[], np.ndarray]]:
    """Return jobs whose results sum to ``unfold(sum of parts, mode).T @ block``.

    There is one for each of the parts' own modes. Each gives a new (fibres, columns) array.
    """

    def product_for(own: int) -> np.ndarray:
        group = [part for part in parts if part.mode == own]
        if own == mode:
            products = (tall_product(part.right, part.left.T @ block) for part in group)
            return reduce(operator.iadd, products)
        # Parts of one mode are joined while they are small, so that the result is written once.
        reduced = np.concatenate(
            [_multiply_axis(block.T, part._grid(), mode) for part in group], axis=-1
        )
        left = np.hstack([part.left for part in group])
        product = _multiply_axis(left, np.ascontiguousarray(_swap_columns(reduced, own, mode)), own)
        return np.ascontiguousarray(product).reshape(-1, block.shape[1])

    return [partial(product_for, own) for own in sorted({part.mode for part in parts})]


def transposed_times(parts: Sequence[Folded], mode: int, block: np.ndarray) -> np.ndarray:
    """Return ``unfold(sum of parts, mode).T @ block``, as a new C-contiguous array."""
    return reduce(operator.iadd, (job() for job in transposed_jobs(parts, mode, block)))


def squared_distance(one: Folded, others: Sequence[Folded], digits: int) -> float:
    """Return ``‖one − sum of others‖²``, to about so many `digits` however small it is.

    Every `right` must be orthonormal, and `others` must share a mode. Expanding the square is
    cheap, but loses digits as the distance shrinks, which it does near convergence.
    """
    parts = [one.scaled(-1.0), *others]
    squared_norms = sum(float(np.vdot(part.left, part.left)) for part in parts)
    cross_terms = [partial(a.inner, b) for a, b in itertools.combinations(parts, 2)]
    expanded = squared_norms + 2 * sum(run_jobs(cross_terms, one.right.size))
    if expanded >= squared_norms * 10.0 ** (digits - _DIGITS):
        return expanded
    # Too much has cancelled. Split the difference at the column space of `one` instead: both
    # pieces are then subtracted before they are squared.
    basis = np.linalg.qr(one.left)[0]
    inside = transposed_times(parts, one.mode, basis)
    outside = [other.outside(basis, one.mode) for other in others]
    rest = sum(np.vdot(a.left.T @ b.left, a.right.T @ b.right) for a in outside for b in outside)
    return float(np.vdot(inside, inside) + max(rest, 0.0))


def singular_values(parts: Sequence[Folded], mode: int) -> np.ndarray:
    """Return the singular values of one unfolding of a sum, less some that are exactly zero.

    Each other mode's column space in turn splits off a piece that is orthogonal to the rest, and
    that piece's small core has the same Gram matrix along `mode` as the piece itself. The pieces'
    triangular factors, stacked, so have the singular values of the sum, and nothing is squared.
    """
    remaining = [part for part in parts if part.rank]
    remaining.sort(key=lambda part: part.mode == mode)  # the parts of `mode` itself come last
    triangles = []
    while remaining:
        part = remaining[0]
        if part.mode == mode:
            left = np.hstack([rest.left for rest in remaining])
            right = np.hstack([rest.right for rest in remaining])
            triangles.append(np.linalg.qr(right, mode="r") @ left.T)
            break
        basis = np.linalg.qr(part.left)[0]
        core = transposed_times(remaining, part.mode, basis)
        fibres = np.moveaxis(_as_grid(core, part.shape, part.mode), mode, -1)
        triangles.append(np.linalg.qr(fibres.reshape(-1, part.shape[mode]), mode="r"))
        remaining = [rest.outside(basis, part.mode) for rest in remaining[1:]]
    if not triangles:
        return np.zeros(0)
    return np.linalg.svd(np.vstack(triangles), compute_uv=False)


def as_tensor(parts: Sequence[Folded]) -> UnfoldingSum:
    """Return the sum of `parts` in the form that a fit holds."""
    trimmed = (part.trimmed() for part in parts)
    terms = tuple(Unfolding(part.mode, part.left, part.right) for part in trimmed)
    return UnfoldingSum(parts[0].shape, terms)


def as_parts(tensor: FactoredTensor) -> list[Folded]:
    """Return parts that sum to `tensor`. Only a model with no factors to use is made dense."""
    contiguous = partial(np.ascontiguousarray, dtype=float)
    return [
        Folded(tensor.shape, mode, contiguous(left), contiguous(right))
        for mode, left, right in tensor._unfolding_terms()
    ]
