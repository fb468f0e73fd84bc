"""Algebra on tensors that have one low-rank unfolding, without ever forming them.

The products are Proposition 4 of Yao, Wang, Han and Kwok, *Low-rank tensor learning with
nonconvex overlapped nuclear norm regularization*, for a block of vectors at once. An unfolding's
columns are the fibres, numbered in C order over the other modes.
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


def side_by_side(jobs: Sequence[Callable[[], T]], size: int) -> list[T]:
    """The results of `jobs`, on several threads if each handles `size` numbers worth that."""
    if chunk_count(8.0 * size) == 1:
        return [job() for job in jobs]
    return run_tasks(lambda job: job(), [(job,) for job in jobs])


def fibre_count(shape: Sequence[int], mode: int) -> int:
    return math.prod(without(shape, mode))


def _slabs(array: np.ndarray, axis: int) -> np.ndarray:
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _along(matrix: Any, array: np.ndarray, axis: int) -> np.ndarray:
    """Multiply one axis of an array by a dense or sparse matrix."""
    slabs = _slabs(array, axis)
    before, size, after = slabs.shape
    if isinstance(matrix, np.ndarray) and after > 2:
        product = matrix @ slabs
    else:
        flat = matrix @ slabs.swapaxes(0, 1).reshape(size, before * after)
        product = flat.reshape(len(flat), before, after).swapaxes(0, 1)
    return product.reshape(*array.shape[:axis], matrix.shape[0], *array.shape[axis + 1 :])


def _spread(block: np.ndarray, shape: Sequence[int], mode: int) -> np.ndarray:
    """View a (fibres, columns) block with an axis for each mode, of length 1 for its own."""
    return block.reshape(*shape[:mode], 1, *shape[mode + 1 :], block.shape[1])


def _exchange(small: np.ndarray, source: int, target: int) -> np.ndarray:
    """Move the columns to the empty axis ``source``, and make axis ``target`` the columns."""
    return small.swapaxes(source, -1).swapaxes(target, -1)


@dataclass(frozen=True, eq=False)
class Folded:
    """The tensor whose unfolding along ``mode`` is ``left @ right.T``."""

    shape: tuple[int, ...]
    mode: int
    left: np.ndarray
    right: np.ndarray

    @classmethod
    def constant(cls, shape: tuple[int, ...], mode: int, value: float) -> Folded:
        root = math.sqrt(fibres := fibre_count(shape, mode))
        left, right = np.full((shape[mode], 1), value * root), np.full((fibres, 1), 1 / root)
        return cls(shape, mode, left, right)

    @property
    def rank(self) -> int:
        """The columns in use. Any others come last, and are zero in `left`."""
        return int(self.left.any(axis=0).sum())

    def trimmed(self) -> Folded:
        left, right = (
            np.ascontiguousarray(side[:, : self.rank]) for side in (self.left, self.right)
        )
        return replace(self, left=left, right=right)

    def scaled(self, factor: float) -> Folded:
        return replace(self, left=factor * self.left)

    def transformed(self, matrix: Any, mode: int) -> Folded:
        """The mode product with a square matrix, which may be sparse."""
        if mode == self.mode:
            return replace(self, left=matrix @ self.left)
        return replace(self, right=_along(matrix, self._spread(), mode).reshape(self.right.shape))

    def times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """``unfold(self, mode) @ block``."""
        if mode == self.mode:
            return self.left @ tall_gram(self.right, block)
        small = _along(self.left.T, _spread(block, self.shape, mode), self.mode)
        small = _slabs(_exchange(small, mode, self.mode), mode)
        slabs = _slabs(self._spread(), mode)
        if slabs[0].size > 256 and slabs.shape[2] >= block.shape[1] / 2:  # no copy is needed
            return (slabs @ small.swapaxes(1, 2)).sum(axis=0)
        return np.tensordot(slabs, small, axes=([0, 2], [0, 2]))

    def inner(self, other: Folded) -> float:
        if other.mode == self.mode:
            return float(np.vdot(self.left.T @ other.left, tall_gram(self.right, other.right)))
        jobs = [
            partial(_along, b.left.T, a._spread(), b.mode)
            for a, b in ((self, other), (other, self))
        ]
        mine, theirs = side_by_side(jobs, self.right.size)
        return float(np.vdot(_exchange(mine, self.mode, other.mode), theirs))

    def outside(self, basis: np.ndarray, mode: int) -> Folded:
        """What is left after projecting one mode's fibres on orthonormal columns."""
        if mode == self.mode:
            return replace(self, left=self.left - basis @ (basis.T @ self.left))
        right = _along(-basis, _along(basis.T, self._spread(), mode), mode).reshape(
            self.right.shape
        )
        right += self.right
        return replace(self, right=right)

    def _spread(self) -> np.ndarray:
        return _spread(self.right, self.shape, self.mode)


#: One estimate of the tensor for each penalised mode, held as an SVD along that mode with the
#: singular values in `left`.
Point = tuple[Folded, ...]


def merged(parts: Sequence[Folded]) -> list[Folded]:
    """The same sum as one SVD for each mode, so that repeated sums do not grow without bound."""
    result = []
    for mode in sorted({part.mode for part in parts}):
        own = [part for part in parts if part.mode == mode]
        basis, triangle = np.linalg.qr(np.hstack([part.right for part in own]))
        left = np.hstack([part.left for part in own]) @ triangle.T
        vectors, sigma, rotation = np.linalg.svd(left, full_matrices=False)
        kept = max(int(np.sum(sigma > 1e-14 * sigma[0])), 1)
        left, right = (vectors * sigma)[:, :kept].copy(), basis @ rotation[:kept].T
        result.append(replace(own[0], left=left, right=right))
    return result


def transposed_terms(
    parts: Sequence[Folded], mode: int, block: np.ndarray
) -> list[Callable[[], np.ndarray]]:
    """Jobs whose results sum to ``unfold(sum of parts, mode).T @ block``: one for each own mode."""

    def term(own: int) -> np.ndarray:
        group = [part for part in parts if part.mode == own]
        if own == mode:
            return reduce(
                operator.iadd, (tall_product(part.right, part.left.T @ block) for part in group)
            )
        # Parts of one mode are joined while they are small, so that the result is written once.
        small = np.concatenate([_along(block.T, part._spread(), mode) for part in group], axis=-1)
        left = np.hstack([part.left for part in group])
        product = _along(left, np.ascontiguousarray(_exchange(small, own, mode)), own)
        return np.ascontiguousarray(product).reshape(-1, block.shape[1])

    return [partial(term, own) for own in sorted({part.mode for part in parts})]


def transposed_times(parts: Sequence[Folded], mode: int, block: np.ndarray) -> np.ndarray:
    """``unfold(sum of parts, mode).T @ block``, as a new C-contiguous array."""
    return reduce(operator.iadd, (job() for job in transposed_terms(parts, mode, block)))


def squared_distance(one: Folded, others: Sequence[Folded], digits: int) -> float:
    """``‖one − sum of others‖²``, to about so many digits however small it is.

    Every `right` is orthonormal, and `others` share a mode.
    """
    parts = [one.scaled(-1.0), *others]
    norms = sum(float(np.vdot(part.left, part.left)) for part in parts)
    pairs = [partial(a.inner, b) for a, b in itertools.combinations(parts, 2)]
    expanded = norms + 2 * sum(side_by_side(pairs, one.right.size))
    if expanded >= norms * 10.0 ** (digits - 15):
        return expanded
    # Too much has cancelled. Split the difference at the column space of `one` instead.
    basis = np.linalg.qr(one.left)[0]
    inside = transposed_times(parts, one.mode, basis)
    outside = [other.outside(basis, one.mode) for other in others]
    rest = sum(np.vdot(a.left.T @ b.left, a.right.T @ b.right) for a in outside for b in outside)
    return float(np.vdot(inside, inside) + max(rest, 0.0))


def singular_values(parts: Sequence[Folded], mode: int) -> np.ndarray:
    """The singular values of one unfolding of a sum, less some that are exactly zero.

    Each other mode's column space in turn splits off a piece that is orthogonal to the rest, and
    that piece's small core has the same Gram matrix along ``mode`` as the piece itself.
    """
    remaining = sorted((part for part in parts if part.rank), key=lambda part: part.mode == mode)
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
        rows = np.moveaxis(_spread(core, part.shape, part.mode), mode, -1)
        triangles.append(np.linalg.qr(rows.reshape(-1, part.shape[mode]), mode="r"))
        remaining = [rest.outside(basis, part.mode) for rest in remaining[1:]]
    return np.linalg.svd(np.vstack(triangles), compute_uv=False) if triangles else np.zeros(0)


def as_tensor(parts: Sequence[Folded]) -> UnfoldingSum:
    """The sum of `parts`, as a model."""
    terms = (part.trimmed() for part in parts)
    return UnfoldingSum(parts[0].shape, tuple(Unfolding(t.mode, t.left, t.right) for t in terms))


def as_parts(tensor: FactoredTensor) -> list[Folded]:
    """Parts that sum to `tensor`. Only a model with no factors to use is made dense."""
    contiguous = partial(np.ascontiguousarray, dtype=float)
    return [
        Folded(tensor.shape, mode, contiguous(left), contiguous(right))
        for mode, left, right in tensor._unfolding_terms()
    ]
