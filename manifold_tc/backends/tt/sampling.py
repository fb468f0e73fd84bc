"""A tensor train at the observed entries: its values, their derivatives, and the fit of one core.

A core has the shape (left rank, size, right rank), and its *slice* ``core[:, i, :]`` serves the
entries with index i in its mode. At one entry, the product of the slices before a core is a vector,
and so is that of the slices after it. These are the core's left and right *interfaces*, and the
entry's value is ``left · core[:, i, :] · right``.

An array of interfaces has a row for each entry, padded with zeros to a multiple of the kernels'
`LANES`. This file pads and splits the work among threads, and `kernels` does the arithmetic.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.layouts import Grouping, group_by_slices
from ...data.observations import Observations
from ...kernels.runtime import balanced_bounds, even_bounds, run_chunks
from ...tensors.tt_algebra import Cores
from . import kernels

_PIECE = 8192  # entries whose interfaces stay in cache
_STEPS = 8  # of conjugate gradients, for a core that is too large to solve for


def _padded_slices(core: np.ndarray) -> np.ndarray:
    """Lay a core out for the kernels: (size, left rank, right rank padded to whole vectors)."""
    rows, size, columns = core.shape
    slices = np.zeros((size, rows, -(-columns // kernels.LANES) * kernels.LANES))
    slices[:, :, :columns] = core.transpose(1, 0, 2)
    return slices


def _as_core(slices: np.ndarray, right_rank: int) -> np.ndarray:
    """Undo `_padded_slices`, as a view."""
    return slices[:, :, :right_rank].transpose(1, 0, 2)


def _pieces(start: int, stop: int) -> list[slice]:
    """Cut a range of entries into pieces that go through all the cores while in the cache."""
    return [slice(first, min(first + _PIECE, stop)) for first in range(start, stop, _PIECE)]


def _advanced(rows: np.ndarray, slices: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Multiply each of the interfaces `rows` by the slice at its `index`, on this thread alone."""
    out = np.empty((len(index), slices.shape[2]))
    kernels.advance(0, len(index), rows, slices, index, out)
    return out


class Samples:
    """The positions of the entries, laid out for the kernels. Get one from `samples_of`.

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

    def __init__(self, obs: Observations) -> None:
        self.shape = obs.shape
        self.count = len(obs)
        self._indices = obs.indices
        self.columns = np.array(obs.indices.T, np.uint32, order="C")
        self.ones = np.zeros((self.count, kernels.LANES))
        self.ones[:, 0] = 1.0

    @cached_property
    def _groups(self) -> list[Grouping]:
        """For each mode, the entries grouped by their index in it."""
        return [group_by_slices(self._indices, self.shape, k, ()) for k in range(len(self.shape))]

    def advance(self, rows: np.ndarray, core: np.ndarray, mode: int) -> np.ndarray:
        """Carry the left interfaces `rows` of the `core` of `mode` past it, to the next core.

        To carry right interfaces leftwards, pass the core's transpose.
        """
        slices = _padded_slices(core)
        out = np.empty((self.count, slices.shape[2]))
        bounds = even_bounds(self.count, slices[0].size)
        run_chunks(kernels.advance, bounds, rows, slices, self.columns[mode], out)
        return out

    def adjoint(
        self,
        interfaces: tuple[np.ndarray, np.ndarray],
        vector: np.ndarray,
        mode: int,
        ranks: tuple[int, int],
    ) -> np.ndarray:
        """The derivative of ``vector @ values`` in the core of `mode`, given its two `interfaces`.

        `vector` has a number for each entry. The result has the shape (ranks[0], size, ranks[1]).
        """
        out = np.zeros((self.shape[mode], ranks[0], interfaces[1].shape[1]))
        kernels.add_outer_products(*interfaces, self.columns[mode], vector, out)
        return _as_core(out, ranks[1])

    def values(self, cores: Cores) -> np.ndarray:
        """The train's value at each entry."""
        padded = [_padded_slices(core) for core in cores]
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
        forward = [_padded_slices(core) for core in cores]
        backward = [_padded_slices(core.T) for core in cores]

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
            _as_core(np.sum(chunks, axis=0), core.shape[2])
            for chunks, core in zip(by_mode, cores, strict=True)
        ]

    def _chunk_bounds(self, cores: Cores) -> np.ndarray:
        """Cut the entries into a few chunks for the threads, none much shorter than a piece."""
        work_per_entry = sum(core.shape[0] * core.shape[2] for core in cores)
        return even_bounds(self.count, min(work_per_entry, 1e6 / _PIECE), most=16)

    def fitted_core(
        self,
        core: np.ndarray,
        mode: int,
        interfaces: tuple[np.ndarray, np.ndarray],
        squares: tuple[np.ndarray, np.ndarray],
        ridge: float,
    ) -> np.ndarray:
        """Minimise ``Σ weight (value − target)² + ridge ‖core‖²`` over one core, slice by slice.

        Where the slices are too large to solve for cheaply, a few conjugate gradients improve them.

        Parameters
        ----------
        core : array of shape (left rank, size, right rank)
            The current core. It is not changed.
        mode : int
            Its mode.
        interfaces : pair of arrays
            Its left and right interfaces.
        squares : pair of arrays
            Each entry's weight and target.
        ridge : float
            The weight of the core's squared norm.

        Returns
        -------
        array
            The new core.
        """
        left_rank, size, right_rank = core.shape
        groups = self._groups[mode]
        slices = _padded_slices(core)
        arguments = (
            groups.pointers,
            groups.order,
            *interfaces,
            *squares,
            ridge,
            right_rank,
            slices,
        )
        # The work for each entry: a quarter of a normal matrix and a share of its factorisation,
        # against that of the iterations.
        unknowns = left_rank * right_rank
        direct = unknowns**2 / 4 + unknowns**3 * size / self.count
        iterative = 5 * _STEPS * max(unknowns, 40)
        bounds = balanced_bounds(groups.pointers, min(direct, iterative))
        if direct <= iterative:
            run_chunks(kernels.solve_slices, bounds, *arguments)
        else:
            run_chunks(kernels.improve_slices, bounds, *arguments, _STEPS)
        return _as_core(slices, right_rank)


def samples_of(obs: Observations) -> Samples:
    """The layout of these entries, which all their fits share."""
    return cached(obs, "tt samples", lambda: Samples(obs))
