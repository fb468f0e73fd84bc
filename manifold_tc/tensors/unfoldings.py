"""A sum of tensors that each have low rank in one mode: the model of the latent trace norm.

A *fibre* of mode ``k`` is a vector of entries along that mode, and the *unfolding* is the matrix
with those fibres as columns. Each term of the sum is a product of two thin matrices, folded back.
Reference: Tomioka and Suzuki, *Convex tensor decomposition via structured Schatten norm
regularization*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..data.indices import check_indices, find_rows, row_keys, without
from .dense import fold, require_real, triangle
from .factored import FactoredTensor, Offsets, UnfoldingTerm, in_blocks, summed_offsets


@dataclass(frozen=True, eq=False)
class Unfolding:
    """The tensor whose unfolding along `mode` is ``left @ right.T``.

    `right` has a row for each fibre, in C order of the other modes. With `fibres`, the sorted
    indices in those modes, it has rows for the listed fibres only, and the others are zero.
    With `across`, it has a row for each index of that mode, and the rest have no effect.
    """

    mode: int
    left: np.ndarray
    right: np.ndarray
    fibres: np.ndarray | None = None
    across: int | None = None

    def __post_init__(self) -> None:
        require_real(self.left, "An unfolding's left factor")
        require_real(self.right, "An unfolding's right factor")

    def every_fibre(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return `right` with a row for each fibre of a tensor of `shape`, in C order."""
        sizes = without(shape, self.mode)
        width = self.right.shape[1]
        if self.across is not None:
            only_across = [size if mode == self.across else 1 for mode, size in enumerate(shape)]
            rows = self.right.reshape(*without(only_across, self.mode), width)
            rows = np.broadcast_to(rows, (*sizes, width))
            return rows.reshape(math.prod(sizes), width)
        if self.fibres is None:
            return self.right
        right = np.zeros((math.prod(sizes), width))
        right[row_keys(list(self.fibres.T), sizes)] = self.right
        return right

    def entries(self, indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the (m,) values at valid (m, K) `indices` of a tensor of `shape`."""
        others = np.delete(indices, self.mode, axis=1)
        sizes = without(shape, self.mode)
        # Each entry's column of the unfolding is a row of `right`, or −1 if it is not listed.
        if self.across is not None:
            columns = indices[:, self.across]
        elif self.fibres is None:
            columns = row_keys(list(others.T), sizes)
        else:
            columns = find_rows(self.fibres, others, sizes)

        def block(pairs: np.ndarray) -> np.ndarray:
            left, right = self.left[pairs[:, 0]], self.right[pairs[:, 1]]
            return np.einsum("mr,mr->m", left, right, dtype=np.float64)

        pairs = np.column_stack([indices[:, self.mode], columns])
        return np.where(columns >= 0, in_blocks(block, pairs, self.left.shape[1]), 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class UnfoldingSum(FactoredTensor):
    """``W = Σ_k fold_k(left_k @ right_kᵀ)``. Its rank lists the width of each mode's terms.

    A centred model also has `offsets`, one vector for each mode, and adds ``offsets[k][i_k]``.
    """

    sizes: tuple[int, ...]
    terms: tuple[Unfolding, ...]
    offsets: tuple[np.ndarray, ...] = ()

    def __post_init__(self) -> None:
        for offset in self.offsets:
            require_real(offset, "Offsets")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def rank(self) -> tuple[int, ...]:
        return tuple(
            sum(term.left.shape[1] for term in self.terms if term.mode == mode)
            for mode in range(len(self.sizes))
        )

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        result = np.zeros(len(indices))
        for offset, column in zip(self.offsets, indices.T, strict=False):
            result += offset[column]
        for term in self.terms:
            result += term.entries(indices, self.sizes)
        return result

    def _expand(self) -> np.ndarray:
        result = np.zeros(self.sizes)
        for offset in np.ix_(*self.offsets):
            result += offset
        for term in self.terms:
            if term.across is not None:
                view = np.moveaxis(result, (term.mode, term.across), (-2, -1))
                view += term.left @ term.right.T
            elif term.fibres is None:
                result += fold(term.left @ term.right.T, term.mode, self.sizes)
            else:
                np.moveaxis(result, term.mode, -1)[tuple(term.fibres.T)] += term.right @ term.left.T
        return result

    def _plus_offsets(self, offsets: Offsets, taken_off: bool) -> UnfoldingSum:
        earlier = self.offsets or [0.0 * offset for offset in offsets]
        summed = summed_offsets(offsets, earlier)
        return replace(self, offsets=tuple(summed) if any(map(np.any, summed)) else ())

    def _check_parts(self) -> None:
        for term in self.terms:
            others = without(self.sizes, term.mode)
            rows = math.prod(others)
            if term.fibres is not None:
                rows = len(check_indices(term.fibres, others))
            if term.across is not None:
                rows = self.sizes[term.across]
            if len(term.left) != self.sizes[term.mode] or len(term.right) != rows:
                raise ValueError("An unfolding has the wrong size.")

    def _unfolding_terms(self) -> list[UnfoldingTerm]:
        terms = [(term.mode, term.left, term.every_fibre(self.sizes)) for term in self.terms]
        for mode, offset in enumerate(self.offsets):
            fibres = math.prod(without(self.sizes, mode))
            terms.append((mode, offset[:, None], np.ones((fibres, 1))))
        return terms

    def _split_by_mode(self) -> np.ndarray:
        parts = np.zeros((len(self.sizes), *self.sizes))
        for term in self.terms:
            parts[term.mode] += UnfoldingSum(self.sizes, (term,)).to_dense()
        for mode, offset in enumerate(np.ix_(*self.offsets)):
            parts[mode] += offset
        return parts

    def _start_rank(self, mode: int) -> int:
        return max(1, sum(self.rank) + sum(bool(offset.any()) for offset in self.offsets))

    def _mode_directions(self, mode: int) -> np.ndarray:
        if not self.rank[mode]:
            return super()._mode_directions(mode)
        own = [term for term in self.terms if term.mode == mode and term.left.size]
        return np.hstack([term.left @ triangle(term.right).T for term in own])
