"""A square matrix that is nearly symmetric: each cell moves towards its mirror image.

Distances, delays and similarities are about the same in both directions. With B the blend of the
earlier members, cell (i, j) gets

    B[i, j] + a (X[j, i] − B[i, j])   where X[j, i] is known, and
    B[i, j] + b (B[j, i] − B[i, j])   elsewhere.

The shares a and b are fitted to the held-out entries.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..first_blend import FirstBlend

_SECONDS_PER_CELL = 1e-7
# The mirror images must cut the blend's held-out error to this share. Chance gains less.
_GAIN = 0.98
# Held-out entries may have a known mirror image more often than the real gaps, by this share of
# them. Beyond it the gaps are symmetric too, and the hold-out would promise what they cannot get.
_MOST_EXCESS = 0.1


@dataclass(frozen=True, eq=False)
class MirrorModel(Model):
    """The shares a and b."""

    towards_known: float
    towards_blend: float

    @property
    def needs(self) -> tuple[str, ...]:
        return (FirstBlend.name,)

    @property
    def takes_new_slices(self) -> bool:
        return False

    def predict(self, shown: Shown) -> DenseTensor:
        blend, to_known, to_blend = _steps(shown)
        return DenseTensor(blend + self.towards_known * to_known + self.towards_blend * to_blend)


@dataclass(frozen=True)
class Mirror(Member):
    """The first blend, made more symmetric by the `shares` a and b."""

    shares: tuple[float, float] | None = None

    name = "mirror images"

    def suits(self, task: Task) -> bool:
        is_square = len(task.shape) == 2 and task.shape[0] == task.shape[1]
        if not is_square or FirstBlend.name not in task.results:
            return False
        held = tuple(task.held.indices.T)
        given = task.shown.known.copy()
        given[held] = True
        gaps = ~given & task.shown.domain
        among_gaps = np.sum(given.T & gaps) / max(gaps.sum(), 1)
        return bool(task.shown.known.T[held].mean() <= among_gaps + _MOST_EXCESS)

    def cost(self, task: Task) -> float:
        return _SECONDS_PER_CELL * task.cells

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.shares is not None:
            return self.result(task, MirrorModel(*self.shares))
        held = tuple(task.held.indices.T)
        blend, *steps = (part[held] for part in _steps(task.shown))
        misses = task.held.values - blend
        # The two steps never share a cell, so each has a regression of its own.
        shares = []
        for step in steps:
            weighted = task.held.weights * step
            slope = weighted @ misses / (weighted @ step or 1.0)
            shares.append(float(np.clip(slope, 0.0, 1.0)))
        result = replace(self, shares=(shares[0], shares[1])).result(task, MirrorModel(*shares))
        return result if result.error < _GAIN * task.error_of(FirstBlend.name) else None


def _steps(shown: Shown) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the first blend, and the two differences that a and b multiply."""
    blend = shown.fills[FirstBlend.name]._expand()
    has_mirror = shown.known.T & ~np.eye(len(blend), dtype=bool)
    to_known = np.where(has_mirror, shown.grid.T - blend, 0.0)
    to_blend = np.where(has_mirror, 0.0, blend.T - blend)
    return blend, to_known, to_blend
