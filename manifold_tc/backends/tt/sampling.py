"""A tensor train at the observed entries: the interfaces of one core, and the fit of that core.

A core has the shape (left rank, size, right rank), and its *slice* ``core[:, i, :]`` serves the
entries with index i in its mode. At one entry, the product of the slices before a core is a vector,
and so is that of the slices after it. These are the core's left and right *interfaces*, and the
entry's value is ``left · core[:, i, :] · right``. An array of interfaces has a row for each entry,
padded with zeros to whole vectors.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.layouts import Grouping, group_by_slices
from ...data.observations import Observations
from ...data.tt_layout import TrainLayout, as_core, padded_slices
from ...kernels.runtime import balanced_bounds, even_bounds, run_chunks
from ...kernels.tt import add_outer_products, advance
from . import kernels

_STEPS = 8  # of conjugate gradients, for a core that is too large to solve for
_STEP_WORK = 5  # of one such step, for each entry and unknown
_FEWEST_UNKNOWNS = 40  # a step with fewer is counted as no cheaper


class Samples(TrainLayout):
    """The observed entries' layout, with what a sweep over the cores needs. See `samples_of`."""

    def __init__(self, obs: Observations) -> None:
        super().__init__(obs.indices, obs.shape)
        self._indices = obs.indices

    @cached_property
    def _groups(self) -> list[Grouping]:
        """For each mode, the entries grouped by their index in it."""
        return [group_by_slices(self._indices, self.shape, k, ()) for k in range(len(self.shape))]

    def advance(self, rows: np.ndarray, core: np.ndarray, mode: int) -> np.ndarray:
        """Carry the left interfaces `rows` of the `core` of `mode` past it, to the next core.

        To carry right interfaces leftwards, pass the core's transpose.
        """
        slices = padded_slices(core)
        out = np.empty((self.count, slices.shape[2]))
        bounds = even_bounds(self.count, slices[0].size)
        run_chunks(advance, bounds, rows, slices, self.columns[mode], out)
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
        add_outer_products(*interfaces, self.columns[mode], vector, out)
        return as_core(out, ranks[1])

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
        slices = padded_slices(core)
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
        iterative = _STEP_WORK * _STEPS * max(unknowns, _FEWEST_UNKNOWNS)
        bounds = balanced_bounds(groups.pointers, min(direct, iterative))
        if direct <= iterative:
            run_chunks(kernels.solve_slices, bounds, *arguments)
        else:
            run_chunks(kernels.improve_slices, bounds, *arguments, _STEPS)
        return as_core(slices, right_rank)


def samples_of(obs: Observations) -> Samples:
    """The layout of these entries, which all their fits share."""
    return cached(obs, "tt samples", lambda: Samples(obs))
