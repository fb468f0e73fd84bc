"""The units of a constrained problem, measured near a point, so that nothing needs tuning.

The *length* is about the point's own size, in the manifold's metric. A constraint's *slope* is
about the norm of its gradient, so that its value over its slope is a distance to where it holds.
The cost's *force* is about the norm that its gradient has within that length.

Slopes come from differences along a few random directions. That gives all of them at once, and the
steps are long enough to give a slope where the gradient itself is zero.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from ..manifolds.support import nested
from ..problems.constrained import Constraints
from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .iterates import gradient_change, iterate_at, length, magnitudes, norm_of, random_unit

#: A difference moves the point by this share of its size.
_STEP = 0.1
#: The random directions. A slope is then right within about a quarter.
_DIRECTIONS = 8
_LENGTH_TRIALS = 40
#: A constraint that varies this much less on the manifold than off it is constant there.
_CONSTANT = 1e-7
#: An array counts as zero, and no longer sets the length, once it has shrunk to this share
#: beside another, or to the second share of its start.
_SMALL_BESIDE_OTHERS = 1e-3
_SMALL_BESIDE_START = 1e-8
#: The scales are measured again after a move of this share of the point's size.
_FAR = 0.5


@dataclass(frozen=True, eq=False)
class Scales:
    """The length, the force and the slopes, with the point and its arrays' sizes."""

    length: float
    force: float
    slopes: np.ndarray
    point: Any
    sizes: np.ndarray

    @classmethod
    def at(
        cls, problem: RiemannianProblem, constraints: Constraints, point: Any, start: Any
    ) -> Scales:
        """Measure near `point`. The run's `start` gives a size to arrays that have vanished."""
        rng = np.random.default_rng([0, 4])  # no start is drawn from this stream
        sizes = _sizes(point, start)
        drawn = (random_unit(problem, point, rng) for _ in range(_DIRECTIONS))
        units = [unit for unit in drawn if unit is not None]
        step = _step_length(problem, point, units[0], sizes) if units else _STEP
        reach = step / _STEP
        values = constraints.values(point)
        slopes = _slopes(problem, constraints, point, units, step)
        off_manifold = _changes_off_manifold(constraints, point, sizes, rng) / step
        slopes = np.where(slopes > _CONSTANT * off_manifold, slopes, off_manifold)
        # What no move changes is either met, or broken by a whole length.
        slopes = np.where(slopes > 0, slopes, np.where(values, np.abs(values), 1.0) / reach)
        force = _force(problem, point, units[:2], step) or 1 / reach
        return cls(reach, force, slopes, point, sizes)

    def holds_at(self, point: Any, start: Any) -> bool:
        """Whether a point is near enough for these scales to serve."""
        return (
            _relative_move(self.point, point, np.minimum(self.sizes, _sizes(point, start))) < _FAR
        )

    def distance(self, values: np.ndarray) -> float:
        """About how far the point is from making these `values` zero, as a share of the length."""
        return norm_of(values / self.slopes / self.length)


def _sizes(point: Any, start: Any) -> np.ndarray:
    """The norm of each array, or a floor where it has all but vanished."""
    now, first = (np.array([norm_of(a) for a in magnitudes(each)]) for each in (point, start))
    first = np.where(first > 0, first, first.max() or 1.0)
    if not now.any():
        return first
    shrinkage = min(1.0, (now / first).max())
    return np.maximum(now, max(_SMALL_BESIDE_OTHERS * shrinkage, _SMALL_BESIDE_START) * first)


def _relative_move(before: Any, after: Any, sizes: np.ndarray) -> float:
    """The largest change of any array, as a share of its size."""
    triples = zip(magnitudes(before), magnitudes(after), sizes, strict=True)
    return float(np.max([norm_of(a - b) / size for a, b, size in triples]))


def _step_length(problem: RiemannianProblem, point: Any, unit: Any, sizes: np.ndarray) -> float:
    """Find the length of a step along `unit` that moves the point by about `_STEP`."""
    step = _STEP * float(sizes.min())
    for _ in range(_LENGTH_TRIALS):
        try:
            move = _relative_move(point, problem.manifold.retraction(point, step * unit), sizes)
        except LinAlgError:
            move = math.inf
        if _STEP / 1.5 < move < 1.5 * _STEP:
            return step
        if move < 3 * _STEP:
            step *= _STEP / max(move, 1e-3 * _STEP)
        else:  # a long step on a bounded manifold says little of how much too long it is
            step /= 10
    return _STEP * float(sizes.max())


def _slopes(
    problem: RiemannianProblem, constraints: Constraints, point: Any, units: list, step: float
) -> np.ndarray:
    """Estimate each constraint's gradient norm, plus what its curvature adds over one step."""
    values = constraints.values(point)
    odd, even = [], []
    for unit in units:
        ahead = constraints.values(problem.manifold.retraction(point, step * unit))
        behind = constraints.values(problem.manifold.retraction(point, -step * unit))
        odd.append((ahead - behind) / 2)
        even.append(ahead + behind - 2 * values)
    # A random direction has the share 1/√dim of a gradient.
    gradients = math.sqrt(problem.manifold.dim) * _typical(odd, len(values))
    return (gradients + _typical(even, len(values))) / step


def _changes_off_manifold(
    constraints: Constraints, point: Any, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """How much each constraint changes when every array is scaled and disturbed a little."""
    values = constraints.values(point)
    changes = []
    for _ in range(2):
        arrays = []
        for array, size in zip(leaves(point), sizes, strict=True):
            noise = size / math.sqrt(np.size(array)) * rng.standard_normal(np.shape(array))
            arrays.append(array + _STEP * (rng.standard_normal() * array + noise))
        try:
            changes.append(constraints.values(nested(point, iter(arrays), list)) - values)
        except LinAlgError:  # such as a matrix that is no longer definite
            continue
    return _typical(changes, len(values))


def _typical(rows: list[np.ndarray], count: int) -> np.ndarray:
    """The mean size of the finite entries in each of `count` columns, or 0 if there are none."""
    table = np.abs(np.reshape(rows, (len(rows), count)))
    is_finite = np.isfinite(table)
    return np.where(is_finite, table, 0.0).sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)


def _force(problem: RiemannianProblem, point: Any, units: list, step: float) -> float:
    """The norm of the cost's gradient, plus its change over a whole length."""
    at = iterate_at(problem, point, math.nan)
    changes = [length(problem, point, gradient_change(problem, at, step * unit)) for unit in units]
    return at.norm + max(filter(math.isfinite, changes), default=0.0) / _STEP
