"""A Tucker tensor at scattered entries: the kernel's layout, and the contractions around it.

The modes are put in order of size. The last two are called ``a`` and ``b``, and those before them
the *upper* modes. A *group* is the entries that share their indices in the upper modes, and a
*fibre* those of a group that share the index in ``a`` too.

For each group, this file contracts the core with the Kronecker product of the group's rows of the
upper factors, by matrix products. That leaves one small matrix ``M``, with which
`manifold_tc.kernels.tucker` goes through the group's entries. Derivatives take the same way back.
A loss's *slope* and *curvature* are its first two derivatives in the model's value at an entry.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ..kernels import tucker as kernels
from ..kernels.runtime import chunk_count, run_tasks
from ..kernels.simd import aligned_zeros, lane_count, padded
from ..kernels.small import is_small
from ..kernels.tucker import small
from .indices import sorting_order
from .layouts import mode_keys

Arrays = Sequence[np.ndarray]

#: The most floats that a block of groups may hold in one temporary array.
_BLOCK_FLOATS = 2**17
_FEWEST_GROUPS = 16  # in a block
_MOST_CHUNKS = 16
_FLOPS_PER_ENTRY = 12.0  # as `chunk_count` counts them
_NONE = np.empty(0)  # stands for an array that a task does not read


@dataclass(frozen=True, eq=False)
class Chunk:
    """A run of sorted entries: one task for one thread.

    Attributes
    ----------
    group_rows : list of arrays
        For each upper mode, each group's index in it.
    tree : tuple of four arrays
        The groups' pointers to fibres, the fibres' pointers to entries, each fibre's index in
        ``a``, and each entry's in ``b``.
    values, weights : arrays
        What the layout was given for these entries, in their order here. `weights` may be None.
    """

    group_rows: list[np.ndarray]
    tree: tuple[np.ndarray, ...]
    values: np.ndarray
    weights: np.ndarray | None


class TuckerLayout:
    """Entries sorted with the shortest mode outermost, which makes the fewest fibres.

    Chunks hold equal numbers of entries and may cut through a slice, so skew cannot unbalance
    the threads. Below, one number for each entry is passed as a list with an array for each chunk.

    Parameters
    ----------
    indices : integer array of shape (m, K)
        They must lie within `shape`, since no kernel checks them. Rows may repeat.
    shape : sequence of int
    values, weights : arrays of shape (m,)
        They are sorted with the entries, and kept in the chunks.

    Attributes
    ----------
    modes, sizes : list of int
        The modes from the shortest to the longest, and their sizes.
    chunks : list of Chunk
    """

    def __init__(
        self,
        indices: np.ndarray,
        shape: Sequence[int],
        values: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> None:
        self.modes = np.argsort(shape, kind="stable").tolist()
        self.sizes = [shape[mode] for mode in self.modes]
        count = len(indices)
        order = sorting_order(mode_keys(indices, shape, self.modes))
        if order is None:
            order = np.arange(count)
        # Each chunk sums into its own copy of the factors, which its entries must outweigh.
        most = chunk_count(1e6 * count / (8 * sum(self.sizes)), _MOST_CHUNKS)
        pieces = np.array_split(order, chunk_count(_FLOPS_PER_ENTRY * count, most))

        def chunk_of(rows: np.ndarray) -> Chunk:
            group_rows, tree = self._grouped(np.take(indices, rows, axis=0))
            return Chunk(group_rows, tree, values[rows], None if weights is None else weights[rows])

        self.chunks: list[Chunk] = run_tasks(chunk_of, [(rows,) for rows in pieces])

    def _grouped(self, indices: np.ndarray) -> tuple[list[np.ndarray], tuple[np.ndarray, ...]]:
        """Find the `group_rows` and the `tree` of a chunk, from its sorted indices."""
        *upper, rows_a, rows_b = (indices[:, mode].astype(np.uint32) for mode in self.modes)
        new_group = np.zeros(len(indices), bool)
        new_group[:1] = True
        for column in upper:
            new_group[1:] |= column[1:] != column[:-1]
        new_fibre = new_group.copy()
        new_fibre[1:] |= rows_a[1:] != rows_a[:-1]
        starts = np.flatnonzero(new_fibre)
        groups = np.flatnonzero(new_group[starts])
        tree = (
            np.append(groups, len(starts)),
            np.append(starts, len(indices)).astype(np.uint32),
            rows_a[starts],
            rows_b,
        )
        return [column[starts[groups]] for column in upper], tree

    def marginals(self, values: Arrays) -> list[np.ndarray]:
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
    """A point or a tangent vector, in the layout's order of modes and padded for the kernel.

    Parameters
    ----------
    layout : TuckerLayout
    arrays : sequence of arrays
        The core and the factors, or a change of each.
    dtype : dtype
        The precision of the factors `a` and `b`, and so of the kernel.
    """

    def __init__(self, layout: TuckerLayout, arrays: Arrays, dtype: DTypeLike = float) -> None:
        core = np.ascontiguousarray(arrays[0].transpose(layout.modes), dtype=np.float64)
        self.rank = core.shape
        #: A row for each combination of the upper modes' components, which holds a matrix M.
        self.core = core.reshape(math.prod(core.shape[:-2]), -1)
        *self.upper, a, b = (arrays[mode + 1] for mode in layout.modes)
        self.a = padded(a, lane_count(dtype), dtype)
        self.b = padded(b, lane_count(dtype), dtype)
        self.is_small = is_small(layout.sizes)


def model_values(chunk: Chunk, point: Operand) -> np.ndarray:
    """The model at the chunk's entries, in their order there."""
    values = np.empty(len(chunk.values))
    _sweep(chunk, kernels.VALUES, point, None, values, _NONE)
    return values


def partials(
    layout: TuckerLayout,
    point: Operand,
    slopes: Arrays | None,
    tangent: Operand | None = None,
    curvatures: Arrays | None = None,
) -> list[np.ndarray]:
    """The derivatives of a summed loss in the core and the factors, or their own along `tangent`.

    Parameters
    ----------
    layout : TuckerLayout
    point : Operand
    slopes : list of arrays, or None
        Without them, the result is the Gauss–Newton product.
    tangent : Operand, optional
    curvatures : list of arrays, optional
        They are 1 by default.

    Returns
    -------
    list of arrays
        Shaped like the core and the factors, in the tensor's own order of modes.
    """
    if tangent is None:
        task = kernels.GRADIENT
    elif slopes:
        task = kernels.HESSIAN
    else:
        task = kernels.GAUSS_NEWTON
    nothing = [_NONE] * len(layout.chunks)
    return _summed(layout, task, point, tangent, slopes or nothing, curvatures or nothing)


def _summed(
    layout: TuckerLayout,
    task: int,
    point: Operand,
    tangent: Operand | None,
    slopes: Arrays,
    curvatures: Arrays,
) -> list[np.ndarray]:
    """Add up the chunks' results of a task, and undo the padding and the order of the modes."""
    parts = zip(layout.chunks, slopes, curvatures, strict=True)
    jobs = [(chunk, task, point, tangent, *derivatives) for chunk, *derivatives in parts]
    sums, *others = run_tasks(_sweep, jobs)  # type: ignore[arg-type]
    for other in others:
        for out, part in zip(sums, other, strict=True):
            out += part
    back = np.argsort(layout.modes).tolist()
    factors = [np.ascontiguousarray(sums[k + 1][:, : point.rank[k]]) for k in back]
    return [np.ascontiguousarray(sums[0].reshape(point.rank).transpose(back)), *factors]


class TuckerEntries:
    """A Tucker tensor at given indices, for a caller whose numbers are in the order of those.

    The methods take the tensor as `arrays`: its core, and then its factors.

    Parameters
    ----------
    indices, shape
        As for `TuckerLayout`.
    """

    def __init__(self, indices: np.ndarray, shape: Sequence[int]) -> None:
        self._count = len(indices)
        # Each chunk's `values` are then its entries' positions in the caller's order.
        self._layout = TuckerLayout(indices, shape, np.arange(self._count))
        self._slots = np.empty(self._count, np.intp)  # each entry's position in the sorted order
        self._slots[np.concatenate([c.values for c in self._layout.chunks])] = np.arange(
            len(indices)
        )
        self._cuts = np.cumsum([len(chunk.values) for chunk in self._layout.chunks])[:-1]

    def values(self, arrays: Arrays) -> np.ndarray:
        """The tensor's value at each entry."""
        point = Operand(self._layout, arrays)
        values = np.empty(self._count)
        parts = zip(self._layout.chunks, np.split(values, self._cuts), strict=True)
        run_tasks(
            _sweep, [(chunk, kernels.VALUES, point, None, out, _NONE) for chunk, out in parts]
        )
        return _taken(values, self._slots)

    def partials(self, arrays: Arrays, vector: np.ndarray) -> list[np.ndarray]:
        """The derivative of ``vector @ values(arrays)`` in each array."""
        return partials(self._layout, Operand(self._layout, arrays), self._sorted(vector))

    def second_order(
        self, arrays: Arrays, vector: np.ndarray, changes: Arrays
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivatives of `values` and of `partials` along `changes` of the arrays.

        A Hessian product needs both.

        Parameters
        ----------
        arrays : sequence of arrays
            The tensor, as `values` takes it.
        vector : (m,) array
            A number for each entry, as in `partials`. It is held fixed.
        changes : sequence of arrays
            The direction, with the shapes of `arrays`.

        Returns
        -------
        moves : (m,) array
            The derivative of the value at each entry.
        products : list of arrays
            The derivative of the partial in each array, with that array's shape.
        """
        layout = self._layout
        operands = Operand(layout, arrays), Operand(layout, changes)
        moves = np.empty(self._count)
        by_entry = self._sorted(vector), np.split(moves, self._cuts)
        products = _summed(layout, kernels.SPLIT_HESSIAN, *operands, *by_entry)
        return _taken(moves, self._slots), products

    def _sorted(self, vector: np.ndarray) -> list[np.ndarray]:
        """Put one number for each entry in the order of the chunks."""
        return [_taken(vector, chunk.values) for chunk in self._layout.chunks]


def _taken(vector: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``vector[positions]`` for positions that are known to be valid, which spares their check."""
    return vector.take(positions, mode="clip")


def _sweep(
    chunk: Chunk,
    task: int,
    point: Operand,
    tangent: Operand | None,
    slopes: np.ndarray,
    curvatures: np.ndarray,
) -> list[np.ndarray]:
    """Do one of the kernel's tasks on a chunk, a block of groups at a time.

    Returns the result's parts in the core and in each factor, laid out as in an `Operand`.
    """
    work = kernels.workspace(point.a.shape[1], point.b.shape[1], point.a.dtype)
    sums = [np.zeros(array.shape) for array in (point.core, *point.upper)]
    for factor in (point.a, point.b):
        sums.append(aligned_zeros((0, 0) if task == kernels.VALUES else factor.shape))
    moving = tangent or point  # the kernel takes a direction even where it reads none
    sweep = small.sweep if point.is_small else kernels.sweep
    for groups, indices in _blocks(chunk, max(point.core.shape)):
        block = _Block(point, tangent, indices, len(groups) - 1)
        result, gradient = np.zeros((2, *block.matrices.shape))
        operands = block.matrices, point.a, point.b, block.changes, moving.a, moving.b
        outputs = result, sums[-2], sums[-1], gradient
        sweep(task, (groups, *chunk.tree[1:]), *operands, slopes, curvatures, outputs, work)
        if task != kernels.VALUES:
            block.carry_back(result, gradient if task >= kernels.HESSIAN else None, sums)
    return sums


def _blocks(chunk: Chunk, width: int) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Cut the groups, of `width` floats each, into blocks: their pointers and `group_rows`."""
    groups = chunk.tree[0]
    step = max(_FEWEST_GROUPS, _BLOCK_FLOATS // width)
    for start in range(0, len(groups) - 1, step):
        rows = [column[start : start + step] for column in chunk.group_rows]
        yield groups[start : start + step + 1], rows


class _Block:
    """The contraction of the core with the upper factors, for `count` groups at these `indices`.

    ``krons[k]`` has, for each group, the Kronecker product of its `rows` in the first k upper
    modes. A name with ``d_`` is the derivative along `tangent`. `matrices` are the groups' M, and
    `changes` their derivatives.
    """

    def __init__(
        self, point: Operand, tangent: Operand | None, indices: list[np.ndarray], count: int
    ) -> None:
        self.point = point
        self.tangent = tangent
        self.indices = indices
        shape = (count, *point.rank[-2:])
        self.rows = [u[index] for u, index in zip(point.upper, indices, strict=True)]
        self.krons = [np.ones((count, 1))]
        for row in self.rows:
            self.krons.append(_outer(self.krons[-1], row))
        self.matrices = (self.krons[-1] @ point.core).reshape(shape)
        self.changes = self.matrices
        if tangent is None:
            return
        self.d_rows = [u[index] for u, index in zip(tangent.upper, indices, strict=True)]
        self.d_krons = [np.zeros((count, 1))]
        for kron, row, d_row in zip(self.krons, self.rows, self.d_rows, strict=False):
            self.d_krons.append(_outer(self.d_krons[-1], row) + _outer(kron, d_row))
        changes = self.d_krons[-1] @ point.core + self.krons[-1] @ tangent.core
        self.changes = changes.reshape(shape)

    def carry_back(
        self, result: np.ndarray, gradient: np.ndarray | None, sums: list[np.ndarray]
    ) -> None:
        """Turn a `result` in the matrices into one in the core and upper factors, in `sums`.

        An exact Hessian also needs the loss's `gradient` in the matrices, for the product rule.
        """
        core = self.point.core
        result = result.reshape(len(result), -1)
        sums[0] += self.krons[-1].T @ result
        result = result @ core.T  # from here on, both are in the Kronecker products
        if gradient is not None and self.tangent is not None:
            gradient = gradient.reshape(len(gradient), -1)
            sums[0] += self.d_krons[-1].T @ gradient
            result = result + gradient @ self.tangent.core.T
            gradient = gradient @ core.T
        add_rows = small.add_rows if self.point.is_small else kernels.add_rows
        for level in reversed(range(len(self.rows))):
            in_rows, result = _split(result, self.krons[level], self.rows[level])
            if gradient is not None and level > 0:  # at level 0 the product is a constant 1
                extra, rest = _split(gradient, self.d_krons[level], self.d_rows[level])
                in_rows = in_rows + extra
                result = result + rest
                _, gradient = _split(gradient, self.krons[level], self.rows[level])
            add_rows(sums[level + 1], self.indices[level], np.ascontiguousarray(in_rows))


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _split(outer: np.ndarray, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a gradient in ``_outer(left, right)``, the gradients in `right` and in `left`."""
    blocks = outer.reshape(len(left), left.shape[1], -1)
    return np.einsum("gl,glr->gr", left, blocks), np.einsum("glr,gr->gl", blocks, right)
