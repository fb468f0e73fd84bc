"""What lies around each gap: how far the nearest entries are, and how much of its row is known.

The blend's weights and the intervals' widths are functions of these, so they carry over from
held-out entries to real gaps, and to new data.

- A gap's *depth* is its distance to entries along the ordered modes. In a series it is the
  harmonic mean of the distances back and forward, which the variance of a random walk between two
  readings follows: 1 for a lone gap, about 2 at the edge of a long one, and 2h at h steps ahead.
- Its *company* is the share of its row that is known, over the usual share. A row is the other
  variables at the same time or place.
- Its *support* grades that: 0 for a usual row, 1 for a thin one, and 2 where the row is all but
  empty, or the gap lies in an empty slice or fibre.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..data.grids import nearest_known
from ..data.holes import find_holes, unit_numbers
from ..data.indices import pick
from ..data.observations import Observations, known_cells

#: The depths between the classes of depth. The first sets lone gaps apart.
DEPTH_EDGES = (1.25, 3.0, 6.0, 12.0, 24.0, 48.0)
#: The support of a gap with next to nothing beside it.
BARE = 2
# The company below which a row is all but empty, and below which it is thin.
_EMPTY_ROW = 0.2
_THIN_ROW = 0.7
# Maps of all the cells are made for a tensor of up to so many, in all and for each entry.
_MOST_CELLS = 20_000_000
_CELLS_PER_ENTRY = 100
# A distance transform of more cells takes seconds.
_MOST_FIELD_CELLS = 5_000_000
# The most that a class of held-out entries may be weighted up or down.
_MOST_WEIGHT = 8.0
# Straight lines are tried at so many spans, and so many lines make a mean.
_SPANS = 8
_FEWEST_LINES = 30


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Each cell's `depth` and `support`, as arrays that broadcast over the tensor."""

    depth: np.ndarray
    support: np.ndarray

    @property
    def depth_class(self) -> np.ndarray:
        """The number of each cell's class of depth."""
        return np.searchsorted(DEPTH_EDGES, self.depth)


@dataclass(frozen=True, eq=False)
class Survey:
    """How to measure the surroundings in one kind of data.

    Attributes
    ----------
    depth_modes : tuple of int
        The modes along which depth is measured, if any.
    row_modes : tuple of int
        The modes that a row spans, if company is measured.
    usual_share : float
        The share of the cells that are known.
    unit_modes : tuple of tuple of int
        For each kind of slice or fibre that is often empty, the modes that it spans.
    variables : int or None
        The mode of the few variables that may each have their own weights and widths.
    """

    depth_modes: tuple[int, ...] = ()
    row_modes: tuple[int, ...] = ()
    usual_share: float = 1.0
    unit_modes: tuple[tuple[int, ...], ...] = ()
    variables: int | None = None

    def empty_units(self, entries: Observations) -> tuple[np.ndarray, ...]:
        """Return a mask that broadcasts for each kind of slice or fibre, true where it is empty."""
        masks = []
        for spanned in self.unit_modes:
            shape = tuple(1 if k in spanned else size for k, size in enumerate(entries.shape))
            counts = np.bincount(unit_numbers(entries, shape), minlength=math.prod(shape))
            masks.append(counts.reshape(shape) == 0)
        return tuple(masks)

    def around(self, entries: Observations) -> Surroundings:
        """Measure the surroundings that some `entries` give to every cell."""
        depth = np.ones((1,) * len(entries.shape), np.float32)
        support = np.zeros(depth.shape, np.int8)
        if len(self.depth_modes) == 1:
            depth = _depth_in_series(known_cells(entries), self.depth_modes[0])
        elif self.depth_modes:
            depth = _depth_in_field(known_cells(entries), self.depth_modes)
        if self.row_modes:
            company = known_cells(entries).mean(self.row_modes, keepdims=True) / self.usual_share
            support = (company < _THIN_ROW).astype(np.int8) + (company < _EMPTY_ROW)
        for mask in self.empty_units(entries):
            support = np.where(mask, np.int8(BARE), support)
        return Surroundings(depth, support)

    def classes(self, around: Surroundings, indices: np.ndarray) -> np.ndarray:
        """Return the (m, 3) support, class of depth and variable of the cells at `indices`."""
        depth = np.searchsorted(DEPTH_EDGES, pick(around.depth, indices))
        variable = 0 * depth if self.variables is None else indices[:, self.variables]
        return np.column_stack([pick(around.support, indices), depth, variable])


def plan_survey(
    obs: Observations,
    ordered: tuple[int, ...],
    time: int | None,
    variables: int | None,
    has_holes: bool,
) -> Survey:
    """Choose what to measure around the gaps of `obs`, and of new data like it.

    Parameters
    ----------
    obs : Observations
    ordered : tuple of int
        Its ordered modes.
    time, variables : int or None
        The mode that is time, and that of a few variables.
    has_holes : bool
        Whether the gaps come in runs or together. If not, a field's are all alike.

    Returns
    -------
    Survey
    """
    order, cells = len(obs.shape), math.prod(obs.shape)
    units = tuple(
        tuple(mode for mode, size in enumerate(holes.mask.shape) if size == 1)
        for holes in find_holes(obs)
    )
    if cells > min(_MOST_CELLS, _CELLS_PER_ENTRY * len(obs)):
        return Survey(unit_modes=units)
    depth_modes = (time,) if time is not None and order == 2 else ordered
    if len(depth_modes) > 1 and (cells > _MOST_FIELD_CELLS or not has_holes):
        depth_modes = ()
    row_modes: tuple[int, ...] = ()
    if variables is not None and variables not in depth_modes:
        row_modes = (variables,)
    elif depth_modes:
        row_modes = tuple(k for k in range(order) if k not in depth_modes and obs.shape[k] > 1)
    return Survey(depth_modes, row_modes, len(obs) / cells, units, variables)


def _depth_in_series(known: np.ndarray, mode: int) -> np.ndarray:
    """The harmonic mean of each cell's distances to the entries before and after it."""
    size = known.shape[mode]
    before, after = nearest_known(np.moveaxis(known, mode, -1))
    places = np.arange(size, dtype=np.float32)
    nearness = (before >= 0) / (places - before) + (after < size) / (after - places)
    depth = 2 / np.maximum(nearness, 1 / max(size, 2 * DEPTH_EDGES[-1]))
    return np.moveaxis(depth.astype(np.float32), -1, mode)


def _depth_in_field(known: np.ndarray, modes: tuple[int, ...]) -> np.ndarray:
    """Each cell's distance to an entry along `modes`, plus the share of gaps that touch it."""
    from scipy.ndimage import distance_transform_edt, uniform_filter

    longest = math.hypot(*(known.shape[mode] for mode in modes))
    steps = [1.0 if mode in modes else longest for mode in range(known.ndim)]
    distance = distance_transform_edt(~known, steps).clip(1, longest).astype(np.float32)
    window = [3 if mode in modes else 1 for mode in range(known.ndim)]
    return distance + uniform_filter((~known).astype(np.float32), window)


def likeness_weights(held: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Weigh held-out entries so that their surroundings count as those of the real gaps do.

    Parameters
    ----------
    held, real : ndarray of shape (m, 3) and (n, 3)
        `Survey.classes` of the held-out entries, and of some real gaps.

    Returns
    -------
    ndarray of shape (m,)
        Of mean 1. They match the shares of each class, one feature after another (raking).
    """
    weights = np.ones(len(held))
    for own, wanted in 2 * list(zip(held.T, real.T, strict=True)):
        size = int(own.max()) + 1
        target = np.bincount(np.minimum(wanted, size - 1), minlength=size) + 1.0
        found = np.bincount(own, weights, size) + 1.0
        weights *= (target / target.sum() / (found / found.sum()))[own]
        weights = (weights / weights.mean()).clip(1 / _MOST_WEIGHT, _MOST_WEIGHT)
    if len(real):
        weights[~np.isin(held[:, -1], real[:, -1])] /= _MOST_WEIGHT  # variables with no gap at all
    return weights / weights.mean()


def error_growth(grid: np.ndarray, modes: tuple[int, ...]) -> np.ndarray:
    """Measure how the error of a straight line grows with the span that it bridges.

    No held-out entry can show the error at a depth beyond its own. But that of a line can be
    measured between known cells at any span, and ours is taken to grow as it does.

    Parameters
    ----------
    grid : ndarray
        With NaN in its gaps.
    modes : tuple of int
        Those along which to draw lines.

    Returns
    -------
    ndarray of shape (2, n)
        The logarithms of some depths, and of the mean error there. Neither falls.
    """
    longest = max(max(grid.shape[mode] for mode in modes) // 3, 1)
    spans = np.unique(np.geomspace(1, longest, _SPANS).round()).astype(int)
    errors = np.zeros(len(spans))
    for number, span in enumerate(spans):
        total, count = 0.0, 0
        for mode in modes:
            line = np.moveaxis(grid, mode, 0)
            if len(line) > 2 * span:
                bends = np.abs(line[2 * span :] + line[: -2 * span] - 2 * line[span:-span])
                total += float(np.nansum(bends))
                count += int(np.sum(~np.isnan(bends)))
        errors[number] = total / count if count >= _FEWEST_LINES else 0.0
    if not errors[0] > 0:
        return np.zeros((2, 1))
    return np.log([spans, np.maximum.accumulate(errors)])
