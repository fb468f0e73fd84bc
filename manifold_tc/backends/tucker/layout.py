"""Entries laid out for the Tucker kernel, and the contractions around it."""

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
_NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class Chunk:
    """A run of sorted entries: one task for one thread. `tree` is as the kernel takes it."""

    group_rows: list[np.ndarray]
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
        most = chunk_count(1e6 * len(obs) / (8 * sum(self.sizes)), 16)
        pieces = np.array_split(order, chunk_count(12.0 * len(obs), most))
        self.chunks: list[Chunk] = run_tasks(self._chunk, [(obs, rows) for rows in pieces])

    def _chunk(self, obs: Observations, rows: np.ndarray) -> Chunk:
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
        """For each mode, the sum of `values` over each slice."""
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
    """The model at the chunk's entries."""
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
    """The derivatives of ``Σ_e loss_e`` in the core and the factors, or their own along `tangent`.

    `slopes` and `curvatures` are the first and second derivatives of the loss. Without
    `curvatures` they are 1; without `slopes` the result is the Gauss–Newton product.
    """
    task = kernels.HESSIAN if slopes else kernels.GAUSS_NEWTON
    task = kernels.GRADIENT if tangent is None else task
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
    """Contract the core for a block of groups, run the kernel, and carry its sums back up."""
    work = kernels.workspace(point.a.shape[1], point.b.shape[1], point.a.dtype)
    sums = [np.zeros(array.shape) for array in (point.core, *point.upper)]
    sums += [aligned_zeros(u.shape if task else (0, 0)) for u in (point.a, point.b)]
    moving = tangent or point
    for groups, indices in _blocks(chunk, max(point.core.shape)):
        shape = (len(groups) - 1, *point.rank[-2:])
        rows = [u[index] for u, index in zip(point.upper, indices, strict=True)]
        krons = [np.ones((shape[0], 1))]
        for row in rows:
            krons.append(_outer(krons[-1], row))
        matrices = changes = (krons[-1] @ point.core).reshape(shape)
        if tangent is not None:
            d_rows = [u[index] for u, index in zip(tangent.upper, indices, strict=True)]
            d_krons = [np.zeros((shape[0], 1))]
            for kron, row, d_row in zip(krons, rows, d_rows, strict=False):
                d_krons.append(_outer(d_krons[-1], row) + _outer(kron, d_row))
            changes = (d_krons[-1] @ point.core + krons[-1] @ tangent.core).reshape(shape)
        result, gradient = np.zeros((2, *shape))
        operands = matrices, point.a, point.b, changes, moving.a, moving.b
        outputs = result, sums[-2], sums[-1], gradient
        kernels.sweep(task, (groups, *chunk.tree[1:]), *operands, slopes, curvatures, outputs, work)
        if task == kernels.VALUES:
            continue

        exact = task == kernels.HESSIAN
        result, gradient = result.reshape(shape[0], -1), gradient.reshape(shape[0], -1)
        sums[0] += krons[-1].T @ result
        result = result @ point.core.T
        if exact:
            sums[0] += d_krons[-1].T @ gradient
            result, gradient = result + gradient @ moving.core.T, gradient @ point.core.T
        for level in reversed(range(len(rows))):
            own, result = _split(result, krons[level], rows[level])
            if exact and level:
                extra, rest = _split(gradient, d_krons[level], d_rows[level])
                own, result = own + extra, result + rest
                gradient = _split(gradient, krons[level], rows[level])[1]
            kernels.add_rows(sums[level + 1], indices[level], np.ascontiguousarray(own))
    return sums


def _blocks(chunk: Chunk, width: int) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    groups, step = chunk.tree[0], max(16, _BLOCK_FLOATS // width)
    for start in range(0, len(groups) - 1, step):
        rows = [column[start : start + step] for column in chunk.group_rows]
        yield groups[start : start + step + 1], rows


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _split(outer: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a gradient in ``_outer(left, right)``, the gradients in `right` and in `left`."""
    blocks = outer.reshape(len(left), left.shape[1], -1)
    return np.einsum("gl,glr->gr", left, blocks), np.einsum("glr,gr->gl", blocks, right)
