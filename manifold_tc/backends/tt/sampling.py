"""A train at the observed entries: its values, their adjoint, and the fit of one core."""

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


def _slices(core: np.ndarray) -> np.ndarray:
    """A core with its mode first, and padded for the kernels."""
    rows, size, columns = core.shape
    slices = np.zeros((size, rows, -(-columns // kernels.LANES) * kernels.LANES))
    slices[:, :, :columns] = core.transpose(1, 0, 2)
    return slices


def _advanced(rows: np.ndarray, slices: np.ndarray, index: np.ndarray) -> np.ndarray:
    out = np.empty((len(index), slices.shape[2]))
    kernels.advance(0, len(index), rows, slices, index, out)
    return out


class Samples:
    """The positions of the entries, laid out for the kernels. Get one from `samples_of`."""

    def __init__(self, obs: Observations) -> None:
        self.shape, self.count, self._indices = obs.shape, len(obs), obs.indices
        self.columns = np.array(obs.indices.T, np.uint32, order="C")
        #: The interface beyond either end of a train.
        self.ones = np.zeros((self.count, kernels.LANES))
        self.ones[:, 0] = 1.0

    @cached_property
    def _groups(self) -> list[Grouping]:
        return [group_by_slices(self._indices, self.shape, k, ()) for k in range(len(self.shape))]

    def advance(self, rows: np.ndarray, core: np.ndarray, mode: int) -> np.ndarray:
        """The interfaces past `core`. To go leftwards, pass its transpose."""
        slices = _slices(core)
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
        """The derivative of ``vector @ values`` in a core of these `ranks` between `interfaces`."""
        out = np.zeros((self.shape[mode], ranks[0], interfaces[1].shape[1]))
        kernels.add_outer_products(*interfaces, self.columns[mode], vector, out)
        return out[:, :, : ranks[1]].transpose(1, 0, 2)

    def values(self, cores: Cores) -> np.ndarray:
        """The train's value at each entry."""
        packed, out = [_slices(core) for core in cores], np.empty(self.count)

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop, _PIECE):
                piece, rows = slice(first, min(first + _PIECE, stop)), self.ones
                for slices, index in zip(packed, self.columns, strict=True):
                    rows = _advanced(rows, slices, index[piece])
                out[piece] = rows[:, 0]

        run_chunks(fill, self._bounds(cores))
        return out

    def partials(self, cores: Cores, vector: np.ndarray) -> list[np.ndarray]:
        """The derivative of ``vector @ values(cores)`` in each core."""
        forward, backward = [_slices(core) for core in cores], [_slices(core.T) for core in cores]

        def sums(start: int, stop: int) -> list[np.ndarray]:
            out = [np.zeros_like(slices) for slices in forward]
            for first in range(start, stop, _PIECE):
                piece = slice(first, min(first + _PIECE, stop))
                lefts, right = [self.ones], self.ones
                for slices, index in zip(forward[:-1], self.columns, strict=False):
                    lefts.append(_advanced(lefts[-1], slices, index[piece]))
                for mode in reversed(range(len(cores))):
                    index = self.columns[mode, piece]
                    kernels.add_outer_products(lefts.pop(), right, index, vector[piece], out[mode])
                    right = _advanced(right, backward[mode], index) if mode else right
            return out

        parts = zip(*run_chunks(sums, self._bounds(cores)), strict=True)
        return [
            np.sum(part, axis=0)[:, :, : core.shape[2]].transpose(1, 0, 2)
            for part, core in zip(parts, cores, strict=True)
        ]

    def _bounds(self, cores: Cores) -> np.ndarray:
        work = sum(core.shape[0] * core.shape[2] for core in cores)
        return even_bounds(self.count, min(work, 1e6 / _PIECE), most=16)

    def fitted_core(
        self,
        core: np.ndarray,
        mode: int,
        interfaces: tuple[np.ndarray, np.ndarray],
        squares: tuple[np.ndarray, np.ndarray],
        ridge: float,
    ) -> np.ndarray:
        """The core that fits `squares`, which are weights and targets, under a ridge.

        A core that is too large to solve for is only improved.
        """
        groups, slices, size = self._groups[mode], _slices(core), core[:, 0].size
        arguments = (
            groups.pointers,
            groups.order,
            *interfaces,
            *squares,
            ridge,
            core.shape[2],
            slices,
        )
        direct = size**2 / 4 + size**3 * core.shape[1] / self.count
        iterative = 5 * _STEPS * max(size, 40)
        bounds = balanced_bounds(groups.pointers, min(direct, iterative))
        if direct <= iterative:
            run_chunks(kernels.solve_slices, bounds, *arguments)
        else:
            run_chunks(kernels.improve_slices, bounds, *arguments, _STEPS)
        return slices[:, :, : core.shape[2]].transpose(1, 0, 2)


def samples_of(obs: Observations) -> Samples:
    """The layout of these entries, which all their fits share."""
    return cached(obs, "train samples", lambda: Samples(obs))
