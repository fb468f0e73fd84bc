"""The seasonal mean, and two ways to correct it by the entries near a gap.

The seasonal mean is each series' usual value at that hour, weekday or time of year (see
`detect/profiles.py`). *Seasonal interpolation* adds straight lines through what it leaves over.
The *drifting* mean adds ``a + b · profile``, where the level `a` and the size `b` are fitted to the
times nearby, as in Winters, "Forecasting sales by exponentially weighted moving averages".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ....data.grids import as_series, from_series, known_mean, known_spread, straight_lines
from ....tensors.factored import DenseTensor, FactoredTensor
from ...detect.profiles import Profiles, fit_profiles, has_strong_trend
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown

# How quickly a level and a size may drift, in turns of the shortest period.
_MEMORIES = (0.3, 1.0, 4.0)
# Pseudo-entries, as a share of the memory, that bring both back to the usual in a long gap.
_DRIFT_PRIOR = 0.03
# The turns on each side of a gap that its correction depends on.
_MARGIN_TURNS = 4
_SECONDS_PER_CELL = 2e-7


def drift(residuals: np.ndarray, profile: np.ndarray, memory: float) -> np.ndarray:
    """Fit ``a + b · profile`` at each time, to the `residuals` at the other times near it.

    Both arrays have shape (times, series), and the residuals are NaN in the gaps. The weights fall
    as ``exp(−distance / memory)``.
    """
    from scipy.linalg import solve_banded

    known = ~np.isnan(residuals)
    # Solving with this bidiagonal matrix sums the earlier times with falling weights.
    decay = np.repeat([[1.0], [-np.exp(-1 / memory)]], len(known), axis=1)

    def nearby(values: np.ndarray | float) -> np.ndarray:
        own = np.where(known, values, 0.0)
        before = solve_banded((1, 0), decay, own) if len(own) > 1 else own
        after = solve_banded((1, 0), decay, own[::-1])[::-1] if len(own) > 1 else own
        return before + after - 2 * own

    # The normal equations [count, mixed; mixed, power] (a, b) = (total, along), by Cramer's rule.
    count = nearby(1.0) + _DRIFT_PRIOR * memory
    power = nearby(profile**2) + _DRIFT_PRIOR * memory
    mixed, total, along = nearby(profile), nearby(residuals), nearby(residuals * profile)
    level = power * total - mixed * along
    size = count * along - mixed * total
    return (level + size * profile) / (count * power - mixed**2)


@dataclass(frozen=True, eq=False)
class SeasonalModel(Model):
    """The seasonal mean, by its `profiles`."""

    profiles: Profiles

    def predict(self, shown: Shown) -> FactoredTensor:
        return self.fill_from(shown, self.profiles.values(shown))

    def fill_from(self, shown: Shown, usual: np.ndarray) -> DenseTensor:
        """Correct the `usual` values, of shape (times, series), by the entries that are shown."""
        time = shown.roles.growing
        values = usual + self._correction(as_series(shown.grid, time) - usual, usual)
        return DenseTensor(from_series(values, time, shown.shape))

    def _correction(self, residuals: np.ndarray, usual: np.ndarray) -> np.ndarray | float:
        return 0.0

    @property
    def margin(self) -> int:
        return _MARGIN_TURNS * self.profiles.seasons[0].phases


@dataclass(frozen=True, eq=False)
class SeasonalLinesModel(SeasonalModel):
    """The seasonal mean, plus straight lines through its residuals."""

    def _correction(self, residuals: np.ndarray, usual: np.ndarray) -> np.ndarray:
        return np.nan_to_num(straight_lines(residuals, 0))


@dataclass(frozen=True, eq=False)
class DriftingModel(SeasonalModel):
    """The seasonal mean with a `drift` of so long a `memory`, in steps.

    `centre` and `spread`, of shape (1, series), standardise the seasonal mean.
    """

    memory: float
    centre: np.ndarray
    spread: np.ndarray

    def _correction(self, residuals: np.ndarray, usual: np.ndarray) -> np.ndarray:
        return drift(residuals, (usual - self.centre) / self.spread, self.memory)


@dataclass(frozen=True)
class SeasonalMean(Member):
    """The seasonal mean, on a straight `trend` if that does better."""

    name = "seasonal mean"
    is_plain = True

    trend: bool | None = None

    def suits(self, task: Task) -> bool:
        return bool(task.seasons) and task.is_dense

    def cost(self, task: Task) -> float:
        return _SECONDS_PER_CELL * task.cells * len(task.seasons)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if not task.seasons:
            return None
        series = as_series(task.shown.grid, task.roles.growing)
        if self.trend is None:
            trends = [False, True] if has_strong_trend(series) else [False]
            return task.best_of(cast(Fitted, replace(self, trend=t).fit(task)) for t in trends)
        profiles, usual = fit_profiles(series, task.shown, task.seasons, self.trend)
        setting = ", ".join(season.name for season in task.seasons)
        if self.trend:
            setting += ", on a trend"
        results = (
            member.result(task, model, model.fill_from(task.shown, usual), setting=setting)
            for member, model in self._models(profiles, usual)
        )
        return task.best_of(results, patience=1)

    def _models(
        self, profiles: Profiles, usual: np.ndarray
    ) -> Iterator[tuple[Member, SeasonalModel]]:
        """Give the models to choose among, each beside the member that has its settings."""
        yield self, SeasonalModel(profiles)


@dataclass(frozen=True)
class SeasonalInterpolation(SeasonalMean):
    """The seasonal mean, with its residuals interpolated."""

    name = "seasonal interpolation"

    def _models(
        self, profiles: Profiles, usual: np.ndarray
    ) -> Iterator[tuple[Member, SeasonalModel]]:
        yield self, SeasonalLinesModel(profiles)


@dataclass(frozen=True)
class DriftingSeason(SeasonalMean):
    """The seasonal mean, whose level and size drift with a `memory` of so many turns."""

    name = "seasonal mean of drifting level and size"
    is_plain = False

    memory: float | None = None

    def cost(self, task: Task) -> float:
        return len(_MEMORIES) * super().cost(task)

    def _models(
        self, profiles: Profiles, usual: np.ndarray
    ) -> Iterator[tuple[Member, SeasonalModel]]:
        centre, spread = known_mean(usual, 0), known_spread(usual, 0)
        for memory in _MEMORIES if self.memory is None else (self.memory,):
            steps = memory * profiles.seasons[0].phases
            yield replace(self, memory=memory), DriftingModel(profiles, steps, centre, spread)
