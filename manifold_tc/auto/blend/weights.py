"""The members' weights, once all are tried: common ones, or local ones where those do better."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from ..tensors.blend import DenseTensor
from ..tensors.factored import FactoredTensor
from .chance import independent_count, lead
from .depth import DEPTH_EDGES, MOST_CELLS
from .ensemble import Ensemble
from .kinds import PLAIN
from .local_weights import LocalWeights, weigh_locally
from .scaling import MOST_COLUMNS, variable_mode
from .stacking import MEANS_BEHIND
from .units import along

_LEAST_DISAGREEMENT = 0.1  # of the mean one, which keeps its logarithm finite
_SURE_LEAD = (0.5, 2.5)  # standard errors: a lead that counts for nothing, and one that is sure
_ADVISER = 2.0  # times the best error: a worse member's dissent says nothing


class Mixture:
    """The blend's held-out `errors`, and each member's mean `shares`."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble
        self.weights, self.errors = ensemble.weigh()
        self.shares = ensemble.mean_weights(self.weights)
        self._local: tuple[np.ndarray, np.ndarray] | None = None
        informed = self.shares[0] < 1 and not ensemble.settled
        self._informed = informed and ensemble.is_dense and ensemble.cells <= MOST_CELLS
        if self._informed:
            self._refine()

    def _refine(self) -> None:
        ensemble, shape = self.ensemble, self.ensemble.obs.shape
        at, zeros = tuple(ensemble.held.indices.T), np.zeros((1,) * len(shape), int)
        inside, alone, depth, variable = np.zeros(shape, bool), zeros, zeros, zeros
        if ensemble.holes:
            for hole in (*ensemble.holes, ~ensemble.domain):
                inside |= hole
            inside[at] = ensemble.imitating
        if ensemble.depths is not None:
            distance, alone = ensemble.depths
            depth = np.searchsorted(DEPTH_EDGES, distance)
        mode = variable_mode(ensemble.obs, ensemble.units)
        if mode is not None and shape[mode] <= MOST_COLUMNS:
            variable = along(np.arange(shape[mode]), mode, len(shape))
        factors = inside, alone, depth, variable
        grid = tuple(int(factor.max()) + 1 for factor in factors)
        if max(grid) == 1:
            return
        classes = np.ravel_multi_index(np.broadcast_arrays(*factors), grid)
        count = len(ensemble.members)
        allowed = np.ones((*grid, count), bool)
        allowed[1:] = [member.fills_holes for member in ensemble.members]
        allowed[1:, ..., 0] = ensemble.baseline.error <= MEANS_BEHIND * ensemble.best.error
        allowed[..., 0] |= ~allowed.any(axis=-1)
        table = np.broadcast_to(self.weights[: grid[0], None, None, None], allowed.shape)
        errors = np.column_stack([member.errors for member in ensemble.members])
        found = LocalWeights(table, self.errors)
        if max(grid[1:]) > 1:
            weights, groups = ensemble.held_weights, ensemble.groups
            found = weigh_locally(errors, weights, groups, classes[at], found, allowed)
        if ensemble.depths is not None and grid[0] > 1 and len(ensemble.depth_modes) == 1:
            found = _towards_plain(ensemble, found)
        table = found.table.reshape(-1, count)
        self._local, self.errors = (table, classes), found.errors
        self.shares = table[classes[at]].mean(axis=0)

    def blend(self) -> FactoredTensor:
        """The weighted mean of the members as they stand, in standard units."""
        if self._local is None:
            return self.ensemble.blend(self.weights)
        (table, classes), values = self._local, np.zeros(self.ensemble.obs.shape)
        for member, column in zip(self.ensemble.members, table.T, strict=True):
            if column.any():
                values += column[classes] * member.tensor._expand()
        return DenseTensor(values)

    def hints(self) -> tuple[np.ndarray, ...]:
        """For intervals: the logarithm of how far the good members lie from the blend."""
        if not self._informed:
            return ()
        ensemble, middle = self.ensemble, self.blend()._expand()
        sizes = np.zeros(middle.shape)
        for member, share in zip(ensemble.members, self.shares, strict=True):
            if share or (
                isinstance(member.tensor, DenseTensor)
                and member.error < _ADVISER * ensemble.best.error
            ):
                sizes += (share + 1 / len(self.shares)) * np.abs(member.tensor._expand() - middle)
        usual = float(sizes[tuple(ensemble.held.indices.T)].mean()) or 1.0
        return (np.log(sizes / usual + _LEAST_DISAGREEMENT),)


def _towards_plain(ensemble: Ensemble, found: LocalWeights) -> LocalWeights:
    """Inside holes, give the best plain member as much weight as chance explains the lead over it.

    A forecast is tried on one stretch alone, and some setting of some member always suits that.
    """
    inside, weights = ensemble.imitating, ensemble.held_weights * ensemble.imitating
    plain = [member for member in ensemble.members if member.kind in PLAIN and member.fills_holes]
    if not (plain and inside.any()):
        return found
    rival = min(plain, key=lambda member: float(weights @ member.errors**2))
    at, shape = ensemble.held.indices[inside], ensemble.obs.shape
    count = partial(independent_count, indices=at, shape=shape, ordered=ensemble.depth_modes)
    ahead = lead(found.errors[inside], rival.errors[inside], weights[inside], count)
    share, table = float(np.interp(ahead, _SURE_LEAD, (1.0, 0.0))), found.table.copy()
    table[1] += share * (np.array([member is rival for member in ensemble.members]) - table[1])
    return LocalWeights(table, found.errors + share * inside * (rival.errors - found.errors))


def blend_so_far(ensemble: Ensemble) -> Callable[[], np.ndarray]:
    """What expands the blend of the present members, for a later one to start from.

    After their refit, it gives the blend of the refitted ones.
    """
    present = copy.copy(ensemble)
    present.members = [*ensemble.members]
    mixture = Mixture(present)

    def expand() -> np.ndarray:
        values = mixture.blend()._expand().astype(np.float64)
        # Weights that have seen a held-out entry would pass it on to the later member.
        values[tuple(present.held.indices.T)] = present.held.values + mixture.errors
        return values

    return expand
