"""A tensor train at scattered entries: its values and their derivatives.

A core has the shape (left rank, size, right rank), and its *slice* ``core[:, i, :]`` serves the
entries with index i in its mode. At one entry, the product of the slices before a core is a vector,
and so is that of the slices after it. These are the core's left and right *interfaces*, and the
entry's value is ``left · core[:, i, :] · right``.

An array of interfaces has a row for each entry, padded with zeros to a multiple of the kernels'
`LANES`. This file pads and splits the work among threads, and `kernels` does the arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..kernels import tt as kernels
from ..kernels.runtime import even_bounds, run_chunks

Cores = Sequence[np.ndarray]

_PIECE = 8192  # entries whose interfaces stay in cache


def padded_slices(core: np.ndarray) -> np.ndarray:
    """Lay a core out for the kernels: (size, left rank, right rank padded to whole vectors)."""
    rows, size, columns = core.shape
    slices = np.zeros((size, rows, -(-columns // kernels.LANES) * kernels.LANES))
    slices[:, :, :columns] = core.transpose(1, 0, 2)
    return slices


def as_core(slices: np.ndarray, right_rank: int) -> np.ndarray:
    """Undo `padded_slices`, as a view."""
    return slices[:, :, :right_rank].transpose(1, 0, 2)


def _pieces(start: int, stop: int) -> list[slice]:
    """Cut a range of entries into pieces that go through all the cores while in the cache."""
    return [slice(first, min(first + _PIECE, stop)) for first in range(start, stop, _PIECE)]


def _advanced(rows: np.ndarray, slices: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Multiply each of the interfaces `rows` by the slice at its `index`, on this thread alone."""
    out = np.empty((len(index), slices.shape[2]))
    kernels.advance(0, len(index), rows, slices, index, out)
    return out


def tangent_train(cores: Cores, changes: Cores) -> list[np.ndarray]:
    """The derivative of a train along `changes` of its cores, as a train of twice the rank.

    Its slices are ``[[core, change], [0, core]]``, whose product has the sum over the modes in its
    upper right block. The first core keeps only the upper row, and the last the right column.
    """
    doubled = []
    for core, change in zip(cores, changes, strict=True):
        rows, size, columns = core.shape
        block = np.zeros((2 * rows, size, 2 * columns))
        block[:rows, :, :columns] = block[rows:, :, columns:] = core
        block[:rows, :, columns:] = change
        doubled.append(block)
    return [doubled[0][:1], *doubled[1:-1], doubled[-1][:, :, 1:]]


class TrainLayout:
    """The positions of the entries, laid out for the kernels.

    Parameters
    ----------
    indices : integer array of shape (count, order)
        They must lie within `shape`, since no kernel checks them.
    shape : tuple of int

    Attributes
    ----------
    shape : tuple of int
        The tensor's shape.
    count : int
        The number of entries.
    columns : uint32 array of shape (order, count)
        Each entry's index in each mode.
    ones : array of shape (count, LANES)
        The interfaces beyond either end of a train: the number 1, padded.
    """

    def __init__(self, indices: np.ndarray, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.count = len(indices)
        self.columns = np.array(indices.T, np.uint32, order="C")
        self.ones = np.zeros((self.count, kernels.LANES))
        self.ones[:, 0] = 1.0

    def values(self, cores: Cores) -> np.ndarray:
        """The train's value at each entry."""
        padded = [padded_slices(core) for core in cores]
        out = np.empty(self.count)

        def evaluate_chunk(start: int, stop: int) -> None:
            for piece in _pieces(start, stop):
                rows = self.ones
                for slices, index in zip(padded, self.columns, strict=True):
                    rows = _advanced(rows, slices, index[piece])
                out[piece] = rows[:, 0]

        run_chunks(evaluate_chunk, self._chunk_bounds(cores))
        return out

    def partials(self, cores: Cores, vector: np.ndarray) -> list[np.ndarray]:
        """The derivative of ``vector @ values(cores)`` in each core.

        A pass forwards keeps the left interfaces, and a pass backwards meets them with the right.
        """
        forward = [padded_slices(core) for core in cores]
        backward = [padded_slices(core.T) for core in cores]

        def sum_chunk(start: int, stop: int) -> list[np.ndarray]:
            out = [np.zeros_like(slices) for slices in forward]
            for piece in _pieces(start, stop):
                lefts = [self.ones]
                for slices, index in zip(forward[:-1], self.columns, strict=False):
                    lefts.append(_advanced(lefts[-1], slices, index[piece]))
                right = self.ones
                for mode in reversed(range(len(cores))):
                    index = self.columns[mode, piece]
                    kernels.add_outer_products(lefts.pop(), right, index, vector[piece], out[mode])
                    if mode > 0:
                        right = _advanced(right, backward[mode], index)
            return out

        by_mode = zip(*run_chunks(sum_chunk, self._chunk_bounds(cores)), strict=True)
        return [
            as_core(np.sum(chunks, axis=0), core.shape[2])
            for chunks, core in zip(by_mode, cores, strict=True)
        ]

    def add_cross_terms(self, out: list[np.ndarray], moving: Cores, vector: np.ndarray) -> None:
        """Add to `out` the derivative of ``partials(cores, vector)`` along a change of the cores.

        `moving` is the `tangent_train` of that change. Each core occurs twice in it: in its lower
        block after the core that changes, and in its upper block before it.
        """
        for mode, doubled in enumerate(self.partials(moving, vector)):
            rows, _, columns = out[mode].shape
            if mode > 0:
                out[mode] += doubled[rows:, :, -columns:]
            if mode < len(out) - 1:
                out[mode] += doubled[:rows, :, :columns]

    def second_order(
        self, cores: Cores, vector: np.ndarray, changes: Cores
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivatives of `values` and of `partials` along `changes` of the cores.

        A Hessian product needs both.

        Parameters
        ----------
        cores : sequence of arrays
            The tensor, as `values` takes it.
        vector : (m,) array
            A number for each entry, as in `partials`. It is held fixed.
        changes : sequence of arrays
            The direction, with the shapes of `cores`.

        Returns
        -------
        moves : (m,) array
            The derivative of the value at each entry.
        products : list of arrays
            The derivative of the partial in each core, with that core's shape.
        """
        moving = tangent_train(cores, changes)
        products = [np.zeros(core.shape) for core in cores]
        self.add_cross_terms(products, moving, vector)
        return self.values(moving), products

    def _chunk_bounds(self, cores: Cores) -> np.ndarray:
        """Cut the entries into a few chunks for the threads, none much shorter than a piece."""
        work_per_entry = sum(core.shape[0] * core.shape[2] for core in cores)
        return even_bounds(self.count, min(work_per_entry, 1e6 / _PIECE), most=16)
