"""Entries laid out for the Tucker kernel, and the contractions around it.

Modes are reordered from the shortest to the longest. The last two are called ``a`` and ``b``, and
the others are the *upper* modes. A *group* is the entries that share their upper indices, and a
*fibre* those that share ``a`` too. For each group, this module contracts the core with the upper
factors' rows, which leaves a small matrix. `kernels.sweep` does the rest, and its sums for that
matrix are carried back here to the core and the upper factors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...data.indices import sorting_order
from ...data.layouts import mode_keys
from ...data.observations import Observations
from ...kernels.runtime import chunk_count, run_tasks
from ...kernels.simd import aligned_zeros, lane_count, padded
from . import kernels

# The most floats that a block of groups may hold in one temporary array.
_BLOCK_FLOATS = 2**17
# Stands for an array that a task of the kernel does not read.
_NONE = np.empty(0)
# The most chunks, and the flops assumed for an entry, by which `chunk_count` shares out the work.
_MOST_CHUNKS = 16
_ENTRY_FLOPS = 12.0


@dataclass(frozen=True, eq=False)
class Chunk:
    """A run of sorted entries: one task for one thread."""

    #: For each upper mode, the index of each group.
    group_rows: list[np.ndarray]
    #: The groups' pointers to fibres, the fibres' pointers to entries, each fibre's index in
    #: ``a``, and each entry's in ``b``.
    tree: tuple[np.ndarray, ...]
    values: np.ndarray
    weights: np.ndarray | None


class Layout:
    """Entries sorted with the shortest mode outermost, which makes the fewest fibres.

    Unlike a `Grouping` it groups the fibres too, so that they share a contraction of the core.
    Chunks hold equal numbers of entries and may cut through a slice, so skew cannot unbalance
    the threads. Arrays of one value for each entry are lists with one array for each chunk.
    """

    def __init__(self, obs: Observations) -> None:
        self.modes = np.argsort(obs.shape, kind="stable").tolist()
        self.sizes = [obs.shape[mode] for mode in self.modes]
        order = sorting_order(mode_keys(obs.indices, obs.shape, self.modes))
        order = np.arange(len(obs)) if order is None else order
        # Each chunk sums into its own copy of the factors, which its entries must outweigh.
        most = chunk_count(1e6 * len(obs) / (8 * sum(self.sizes)), _MOST_CHUNKS)
        pieces = np.array_split(order, chunk_count(_ENTRY_FLOPS * len(obs), most))
        self.chunks: list[Chunk] = run_tasks(self._chunk, [(obs, rows) for rows in pieces])

    def _chunk(self, obs: Observations, rows: np.ndarray) -> Chunk:
        """Find the groups and fibres of the entries at `rows`, which are in sorted order."""
        indices = np.take(obs.indices, rows, axis=0)
        *upper, rows_a, rows_b = (indices[:, mode].astype(np.uint32) for mode in self.modes)
        new_group = np.zeros(len(rows), bool)
        new_group[:1] = True
        for column in upper:
            new_group[1:] |= column[1:] != column[:-1]
        new_fibre = new_group.copy()
        new_fibre[1:] |= rows_a[1:] != rows_a[:-1]
        starts = np.flatnonzero(new_fibre)
        groups = np.flatnonzero(new_group[starts])
        tree = (
            np.append(groups, len(starts)),
            np.append(starts, len(rows)).astype(np.uint32),
            rows_a[starts],
            rows_b,
        )
        weights = None if obs.weights is None else obs.weights[rows]
        return Chunk([column[starts[groups]] for column in upper], tree, obs.values[rows], weights)

    def marginals(self, values: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return, for each mode, the sum of `values` over each slice."""
        sums = [np.zeros(size) for size in self.sizes]
        for chunk, own in zip(self.chunks, values, strict=True):
            groups, fibres, rows_a, rows_b = chunk.tree
            by_fibre = np.add.reduceat(own, fibres[:-1])
            by_group = np.add.reduceat(by_fibre, groups[:-1])
            pairs = [(rows, by_group) for rows in chunk.group_rows]
            for out, pair in zip(sums, [*pairs, (rows_a, by_fibre), (rows_b, own)], strict=True):
                out += np.bincount(*pair, minlength=len(out))
        return [sums[position] for position in np.argsort(self.modes)]


class Operand:
    """A point or a tangent vector, in the layout's order of modes and padded for the kernel."""

    def __init__(
        self, layout: Layout, arrays: Sequence[np.ndarray], dtype: DTypeLike = float
    ) -> None:
        core = np.ascontiguousarray(arrays[0].transpose(layout.modes), dtype=np.float64)
        self.rank = core.shape
        self.core = core.reshape(math.prod(core.shape[:-2]), -1)
        *self.upper, a, b = (arrays[mode + 1] for mode in layout.modes)
        self.a, self.b = (padded(factor, lane_count(dtype), dtype) for factor in (a, b))


def model_values(chunk: Chunk, point: Operand) -> np.ndarray:
    """Return the model at the chunk's entries."""
    values = np.empty(len(chunk.values))
    _sweep(chunk, kernels.VALUES, point, None, values, _NONE)
    return values


def partials(
    layout: Layout,
    point: Operand,
    slopes: Sequence[np.ndarray] | None,
    tangent: Operand | None = None,
    curvatures: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Return the derivatives of ``Σ_e loss_e`` in the core and factors, or their own derivatives.

    Parameters
    ----------
    layout : Layout
    point : Operand
    slopes : list of arrays, or None
        The loss's first derivatives, by chunk. Without them, the product is Gauss–Newton's.
    tangent : Operand, optional
        With it, the result is the Hessian's product with this direction, not the gradient.
    curvatures : list of arrays, optional
        The loss's second derivatives, by chunk. Left out, they are 1.

    Returns
    -------
    list of arrays
        Shaped like ``[core, u1, …, uK]``, in the tensor's own order of modes.
    """
    if tangent is None:
        task = kernels.GRADIENT
    else:
        task = kernels.HESSIAN if slopes else kernels.GAUSS_NEWTON
    nothing = [_NONE] * len(layout.chunks)
    jobs = zip(layout.chunks, slopes or nothing, curvatures or nothing, strict=True)
    sums, *others = run_tasks(_sweep, [(c, task, point, tangent, z, h) for c, z, h in jobs])
    for other in others:
        for out, part in zip(sums, other, strict=True):
            out += part
    back = np.argsort(layout.modes).tolist()
    factors = [np.ascontiguousarray(sums[k + 1][:, : point.rank[k]]) for k in back]
    return [np.ascontiguousarray(sums[0].reshape(point.rank).transpose(back)), *factors]


def _sweep(
    chunk: Chunk,
    task: int,
    point: Operand,
    tangent: Operand | None,
    slopes: np.ndarray,
    curvatures: np.ndarray,
) -> list[np.ndarray]:
    """Run one `task` of the kernel over a chunk, a block of groups at a time.

    Returns the sums for the core and each factor, in the layout's order. The task ``VALUES`` has
    none, and writes the model's values into `slopes` instead.
    """
    work = kernels.workspace(point.a.shape[1], point.b.shape[1], point.a.dtype)
    sums = [np.zeros(array.shape) for array in (point.core, *point.upper)]
    for factor in (point.a, point.b):
        sums.append(aligned_zeros((0, 0) if task == kernels.VALUES else factor.shape))
    moving = tangent or point  # the kernel needs some arrays even where it reads none
    for groups, indices in _blocks(chunk, max(point.core.shape)):
        block = _Block(point, tangent, indices, len(groups) - 1)
        result, gradient = np.zeros((2, *block.matrices.shape))
        operands = block.matrices, point.a, point.b, block.changes, moving.a, moving.b
        outputs = result, sums[-2], sums[-1], gradient
        kernels.sweep(task, (groups, *chunk.tree[1:]), *operands, slopes, curvatures, outputs, work)
        if task != kernels.VALUES:
            block.carry_up(sums, result, gradient if task == kernels.HESSIAN else None)
    return sums


class _Block:
    """The core contracted with the upper factors' rows, for `count` groups at these `indices`.

    Attributes
    ----------
    rows, d_rows : list of arrays
        Each upper factor's rows, and those of the tangent.
    krons, d_krons : list of arrays
        The Kronecker products of the first 0, 1, 2, … of `rows`, and their derivatives.
    matrices, changes : (count, r_a, r_b) arrays
        Each group's matrix, and its derivative along the tangent.
    """

    def __init__(
        self, point: Operand, tangent: Operand | None, indices: list[np.ndarray], count: int
    ) -> None:
        self.core = point.core
        self.indices = indices
        shape = (count, *point.rank[-2:])
        self.rows = [u[index] for u, index in zip(point.upper, indices, strict=True)]
        self.krons = [np.ones((count, 1))]
        for row in self.rows:
            self.krons.append(_outer(self.krons[-1], row))
        self.matrices = self.changes = (self.krons[-1] @ point.core).reshape(shape)
        if tangent is None:
            return
        self.d_core = tangent.core
        self.d_rows = [u[index] for u, index in zip(tangent.upper, indices, strict=True)]
        self.d_krons = [np.zeros((count, 1))]
        for kron, row, d_row in zip(self.krons, self.rows, self.d_rows, strict=False):
            self.d_krons.append(_outer(self.d_krons[-1], row) + _outer(kron, d_row))
        changes = self.d_krons[-1] @ point.core + self.krons[-1] @ tangent.core
        self.changes = changes.reshape(shape)

    def carry_up(
        self, sums: list[np.ndarray], result: np.ndarray, gradient: np.ndarray | None
    ) -> None:
        """Add the kernel's `result` for each matrix to the `sums` of the core and upper factors.

        This is the chain rule, back through the Kronecker products. The exact Hessian also has
        terms in the `gradient` for each matrix, from the product rule.
        """
        result = result.reshape(len(result), -1)
        sums[0] += self.krons[-1].T @ result
        result = result @ self.core.T
        if gradient is not None:
            gradient = gradient.reshape(len(gradient), -1)
            sums[0] += self.d_krons[-1].T @ gradient
            result = result + gradient @ self.d_core.T
            gradient = gradient @ self.core.T
        for level in reversed(range(len(self.rows))):
            own, result = _split(result, self.krons[level], self.rows[level])
            if gradient is not None and level:
                extra, rest = _split(gradient, self.d_krons[level], self.d_rows[level])
                own, result = own + extra, result + rest
                gradient = _split(gradient, self.krons[level], self.rows[level])[1]
            kernels.add_rows(sums[level + 1], self.indices[level], np.ascontiguousarray(own))


def _blocks(chunk: Chunk, width: int) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield the pointers and upper indices of runs of groups, sized for `width` floats a group."""
    groups, step = chunk.tree[0], max(16, _BLOCK_FLOATS // width)
    for start in range(0, len(groups) - 1, step):
        rows = [column[start : start + step] for column in chunk.group_rows]
        yield groups[start : start + step + 1], rows


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _split(outer: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn a gradient in ``_outer(left, right)`` into the gradients in `right` and in `left`."""
    blocks = outer.reshape(len(left), left.shape[1], -1)
    return np.einsum("gl,glr->gr", left, blocks), np.einsum("glr,gr->gl", blocks, right)
