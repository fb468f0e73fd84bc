"""Interpolation along one ordered mode: straight lines, and smoothing splines.

Each fibre along the mode is filled on its own, at the mode's real coordinates if that does better.
The spline `x` of a fibre's entries `y` minimises

    Σ (x − y)² + stiffness · ∫ (x″² + tension · x′²),

with finite differences for the derivatives (Eilers, "A perfect smoother"). With tension it levels
off beyond the last entry, and without it goes on straight. An empty fibre gets simple means.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ....data.grids import known_mean, straight_lines
from ....tensors.factored import DenseTensor, FactoredTensor
from ...detect.order import places_along, uneven_step
from ...protocol import LINES, Fitted, Member, Model, Task
from ...shown import Shown
from ...views import unwrapped
from ..means import Means

# The stiffnesses that are tried while each is better than the last, in steps³.
_STIFFNESSES = (0.03, 0.9, 27.0, 810.0, 2.4e4, 7e5)
_TENSIONS = (0.03, 1e-7)
# Straight lines beyond this factor of the best error show that the fibres are not smooth.
_SPLINE_REACH = 1.5
# A pull towards the fibre's mean, which keeps the system definite.
_PULL = 1e-9
# Slices on each side of a block, which is enough to bridge most gaps at its edge.
_MARGIN = 200
_LINE_SECONDS_PER_CELL = 6e-8
_SPLINE_SECONDS_PER_CELL = 6e-7


def spline(
    grid: np.ndarray, mode: int, places: np.ndarray, stiffness: float, tension: float
) -> np.ndarray:
    """Smooth each fibre of a `grid` with NaN in its gaps. An empty fibre stays NaN."""
    from scipy.linalg import solveh_banded

    fibres = np.moveaxis(grid, mode, -1)
    known = ~np.isnan(fibres)
    level = known_mean(fibres, -1)
    system = np.tile(stiffness * _roughness(places, tension), fibres.size // len(places))
    system[0] += known.ravel() + _PULL * system[0].clip(1)
    solved = solveh_banded(system, np.where(known, fibres - level, 0.0).ravel(), lower=True)
    smooth = np.where(known.any(-1, keepdims=True), solved.reshape(fibres.shape) + level, np.nan)
    return np.moveaxis(smooth, -1, mode)


def _roughness(places: np.ndarray, tension: float) -> np.ndarray:
    """Give the matrix of ``∫ (x″² + tension · x′²)``, as its diagonal and the two below it."""
    steps = np.diff(places)
    left, right = 1 / steps[:-1], 1 / steps[1:]
    slopes = np.array([-1 / steps, 1 / steps]), tension * steps
    bends = np.array([left, -left - right, right]), 2 / (steps[:-1] + steps[1:])
    bands = np.zeros((3, len(places)))
    for stencil, weights in (slopes, bends):
        for a, b in zip(*np.triu_indices(len(stencil)), strict=True):
            bands[b - a, a : a + len(weights)] += weights * stencil[a] * stencil[b]
    return bands


@dataclass(frozen=True, eq=False)
class InterpolationModel(Model):
    """Straight lines along a `mode`, or splines if there is a `stiffness`.

    `step` is the unit of the mode's coordinates, or None to space its slices evenly.
    """

    mode: int
    step: float | None
    stiffness: float | None = None
    tension: float = 0.0

    def predict(self, shown: Shown) -> FactoredTensor:
        places = places_along(shown, self.mode, self.step)
        if self.stiffness is None:
            values = straight_lines(shown.grid, self.mode, places)
        else:
            values = spline(shown.grid, self.mode, places, self.stiffness, self.tension)
        empty = np.isnan(values)
        if empty.any():
            values = np.where(empty, shown.fills[Means.name]._expand(), values)
        return DenseTensor(values)

    @property
    def needs(self) -> tuple[str, ...]:
        return (Means.name,)

    @property
    def margin(self) -> int:
        return _MARGIN

    def describe(self, shown: Shown) -> str:
        """Say along what it runs, for display."""
        along = f"along {shown.entries._axes.title(self.mode)}"
        return along if self.step is None else f"{along}, at its coordinates"


@dataclass(frozen=True)
class Interpolation(Member):
    """Straight lines, along the ordered mode and with the spacing that do best."""

    name = LINES
    is_plain = True
    predicting_share = 1.0

    chosen: InterpolationModel | None = None

    def suits(self, task: Task) -> bool:
        return bool(task.roles.ordered) and task.is_dense

    def cost(self, task: Task) -> float:
        return _LINE_SECONDS_PER_CELL * task.cells * len(task.roles.ordered)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.chosen is not None:
            return self.result(task, self.chosen, setting=self.chosen.describe(task.shown))
        return task.best_of(self._candidates(task))

    def _candidates(self, task: Task) -> Iterator[Fitted]:
        for mode in task.roles.ordered:
            uneven = uneven_step(task.shown, mode)
            for step in [None] if uneven is None else [uneven, None]:
                yield cast(Fitted, replace(self, chosen=InterpolationModel(mode, step)).fit(task))


@dataclass(frozen=True)
class Spline(Member):
    """A smoothing spline, along the mode that straight lines have chosen."""

    name = "smoothing spline"
    predicting_share = 0.2

    chosen: InterpolationModel | None = None

    def suits(self, task: Task) -> bool:
        # A field is better smoothed along all of its modes at once.
        is_field = len(task.roles.ordered) > 1 and task.roles.time is None
        smooth = task.error_of(Interpolation.name) <= _SPLINE_REACH * task.best_error
        return smooth and not is_field

    def cost(self, task: Task) -> float:
        return _SPLINE_SECONDS_PER_CELL * task.cells

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.chosen is not None:
            return self.result(task, self.chosen, setting=self.chosen.describe(task.shown))
        lines = cast(Interpolation, unwrapped(task.results[Interpolation.name].member)).chosen
        assert lines is not None
        best = (task.best_of(self._candidates(task, lines, t), patience=1) for t in _TENSIONS)
        return task.best_of(filter(None, best))

    def _candidates(
        self, task: Task, lines: InterpolationModel, tension: float
    ) -> Iterator[Fitted]:
        for stiffness in _STIFFNESSES:
            model = replace(lines, stiffness=stiffness, tension=tension)
            yield cast(Fitted, replace(self, chosen=model).fit(task))
