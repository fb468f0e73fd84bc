"""Keep paths smooth in gaps that are deeper, or less certain, than the held-out ones.

The reach of a gap grows with its depth. If every component grew with it, a path would be rougher in
the middle of a long gap than the series ever is. So what is gained goes to *slow* components, about
as long as the gap is deep. That is done in two cases: beyond the depths that were held out, and
wherever the steps of the drawn errors would on average exceed those of the given values.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.observations import Observations
from ..intervals.surroundings import DEPTH_EDGES
from .fields import Component, dyadic
from .marginals import MASSES, Variables

# Given steps that are enough to tell their mean size.
_FEWEST_STEPS = 30
# In a shallower gap, a step of the error is mostly the noise of one reading.
_SHALLOW = 3.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """C `components`, and the (m, C) `amounts` that gaps of (m,) `depths` take, each of norm 1."""

    components: tuple[Component, ...]
    amounts: np.ndarray
    depths: np.ndarray

    def with_slow(self, modes: tuple[int, ...], shares: np.ndarray) -> Mixture:
        """Move these (m,) `shares` of the variance to slow components along the `modes`."""
        if not shares.any():
            return self
        lengths = np.array(dyadic(2 * self.depths[shares > 0].max()), float)
        # A gap takes the two lengths beside its depth, so that it passes from one to the next.
        nearness = np.maximum(1 - np.abs(np.log2(self.depths[:, None] / lengths)), 0)
        added = np.sqrt(nearness * shares[:, None])
        used = added.any(axis=0)
        slow = tuple(Component(modes, (), length) for length in lengths[used].tolist())
        amounts = np.hstack([self.amounts * np.sqrt(1 - shares)[:, None], added[:, used]])
        return Mixture(self.components + slow, amounts, self.depths)


def slow_shares(
    mixture: Mixture,
    tested: float,
    mode: int,
    entries: Observations,
    variables: Variables,
    cells: np.ndarray,
    reaches: np.ndarray,
) -> np.ndarray:
    """Return the share of each gap's variance that should be slow.

    Parameters
    ----------
    mixture : Mixture
    tested : float
        The depth that held-out entries reached.
    mode : int
        The one along which steps are taken.
    entries : Observations
        In standard units and sorted positions.
    variables : Variables
    cells : ndarray of shape (m, K)
        The gaps, with their (m,) `reaches`.
    reaches : ndarray

    Returns
    -------
    ndarray of shape (m,)
    """
    untested = np.maximum(1 - tested / mixture.depths, 0.0)
    lag = np.eye(cells.shape[1])[mode]
    halves = 1 - np.array([part.correlation(lag) for part in mixture.components])
    own = variables.of(cells)
    sizes = reaches * (np.abs(variables.curves) @ MASSES)[own]
    steps = sizes * np.sqrt(2 * mixture.amounts**2 @ halves)

    # Single gaps may well be rough, so the means of each variable and class of depth are compared.
    classes = own * (len(DEPTH_EDGES) + 1) + np.searchsorted(DEPTH_EDGES, mixture.depths)
    drawn = np.bincount(classes, steps)[classes] / np.bincount(classes)[classes]
    given = _mean_steps(entries, mode, variables)[own]
    too_rough = (drawn > given) & (mixture.depths > _SHALLOW)
    excess = 1 - np.divide(given, drawn, out=np.ones(len(own)), where=too_rough) ** 2
    return np.maximum(untested, excess)


def _mean_steps(entries: Observations, mode: int, variables: Variables) -> np.ndarray:
    """The mean size of each variable's steps along a mode, or infinity if it has too few."""
    grid = np.full(entries.shape, np.nan)
    grid[tuple(entries.indices.T)] = entries.values
    steps = np.abs(np.diff(grid, axis=mode, append=np.nan))
    others = tuple(k for k in range(grid.ndim) if k != variables.mode)
    sums, counts = np.nansum(steps, axis=others), np.sum(~np.isnan(steps), axis=others)
    return np.atleast_1d(np.where(counts >= _FEWEST_STEPS, sums / np.maximum(counts, 1), np.inf))
