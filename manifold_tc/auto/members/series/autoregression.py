"""Vector autoregression: each series from the past and future of itself and of the others.

It follows a storm from one station to the next, which a separable covariance cannot. `dynamics.py`
has the model. The seasonal form first takes out each series' seasonal mean. The settings are
changed one at a time, and held-out entries keep or undo each change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from ....data.grids import as_series, from_series, known_mean, known_spread
from ....tensors.factored import DenseTensor, FactoredTensor
from ...detect.order import places_along, uneven_step
from ...detect.profiles import Profiles, fit_profiles
from ...detect.warps import Warp, choose_warp
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ...views import unwrapped
from ..warped import Warped
from .dynamics import Dynamics, Gaps, Smoother, raw_shocks, shock_sizes
from .dynamics_learning import Settings, effort_for, first_guess, learn_dynamics
from .interpolation import Interpolation
from .layout import from_panel, to_panel, variable_mode
from .logarithms import logarithms_helped
from .preview import may_reach
from .seasonal import SeasonalInterpolation

# With more variables, the coefficients between them are too many. They become entities, whose
# shocks are still correlated.
_MOST_VARIABLES = 512
# A lag must fit so many times into the series, to be learnt.
_TIMES_PER_LAG = 4
_RIDGE_STEP = 30.0
_VOLATILITY = 0.7
# An even lattice that has room for the absent times may be so many times longer.
_MOST_GROWTH = 4
# On the lattice, a break between two times is cut to this many steps more than the longest lag.
_LONGEST_BREAK = 100
# The standard errors by which a change must win.
_CLEAR = 1.5
# Skewness speaks for a warp already, so that may even lose by a little.
_WARP_MARGIN = -1.0
# No setting makes up for an error beyond this factor of another's.
_FAR_BEHIND = 2.0
# Volatility and the ridge make up for no more than this factor.
_MINOR_REACH = 1.25
# The solver's steps when it only predicts.
_PREDICTING_STEPS = 40
# Times on each side of a block beyond the longest lag, to bridge the gaps at its edge.
_MARGIN = 100
# Of one rough fit, and the number of those in a search.
_SECONDS_PER_CELL = 2.5e-6
_SECONDS_PER_FIT = 0.04
_FITS_IN_SEARCH = 5


@dataclass(frozen=True, eq=False)
class Arrangement:
    """How a tensor is laid out as series of shape (entities, times, variables).

    Attributes
    ----------
    variables : int or None
        The mode of the variables.
    step : float or None
        If given, uneven times are placed on a lattice of this step, with gaps between them.
    lead : int
        The longest lag.
    """

    variables: int | None
    step: float | None
    lead: int

    def slots(self, shown: Shown) -> np.ndarray:
        """Give the place of each time on the lattice."""
        steps = np.rint(np.diff(places_along(shown, shown.roles.growing, self.step)))
        return np.append(0, np.cumsum(steps.clip(1, self.lead + _LONGEST_BREAK))).astype(np.int64)

    def series(self, shown: Shown, grid: np.ndarray) -> np.ndarray:
        """Lay out a `grid` of the shape that is shown."""
        panel, slots = to_panel(grid, shown.roles.growing, self.variables), self.slots(shown)
        spaced = np.full((len(panel), slots[-1] + 1, panel.shape[2]), np.nan)
        spaced[:, slots] = panel
        return spaced

    def grid(self, shown: Shown, series: np.ndarray) -> np.ndarray:
        """Undo `series`."""
        panel = series[:, self.slots(shown)]
        return from_panel(panel, shown.roles.growing, self.variables, shown.shape)


@dataclass(frozen=True, eq=False)
class AutoregressionModel(Model):
    """The `dynamics` of ``(series − centre) / scale``, less any seasonal `profiles`."""

    arrangement: Arrangement
    centre: np.ndarray
    scale: np.ndarray
    dynamics: Dynamics
    profiles: Profiles | None

    def predict(self, shown: Shown) -> FactoredTensor:
        usual: np.ndarray | float = 0.0
        if self.profiles is not None:
            usual = from_series(self.profiles.values(shown), shown.roles.growing, shown.shape)
        series = (self.arrangement.series(shown, shown.grid - usual) - self.centre) / self.scale
        with np.errstate(over="ignore", invalid="ignore"):
            standard = _expected(self.dynamics, series)
        if not np.isfinite(standard).all():  # values far beyond the fitted ones can overflow
            standard = first_guess(series)
        return DenseTensor(
            usual + self.arrangement.grid(shown, self.centre + self.scale * standard)
        )

    @property
    def margin(self) -> int:
        return self.arrangement.lead + _MARGIN


def _expected(dynamics: Dynamics, series: np.ndarray) -> np.ndarray:
    """Predict every cell of standard series from the other ones."""
    gaps = Gaps(series, max(dynamics.lags))
    values = gaps.padded(first_guess(series))
    sizes = np.broadcast_to(np.sqrt(dynamics.variance), series.shape)
    if dynamics.volatility and gaps.known.any():  # the shocks of a first fill show their sizes
        values = Smoother(dynamics, gaps, sizes).solve(values, _PREDICTING_STEPS // 4)
        shocks = raw_shocks(values, dynamics.lags, dynamics.own, dynamics.cross) - dynamics.drift
        sizes = shock_sizes(shocks, gaps.known, dynamics.variance, dynamics.volatility)
        sizes *= np.sqrt(np.mean(dynamics.variance / sizes**2, axis=(0, 1)))
    return Smoother(dynamics, gaps, sizes).predictions(values, _PREDICTING_STEPS)


def _variables(task: Task) -> int | None:
    """Pick the mode whose slices predict each other, if there are rows enough to learn how."""
    mode = variable_mode(task)
    if mode is None:
        return None
    count = task.shape[mode]
    return mode if count <= min(_MOST_VARIABLES, task.cells / count) else None


@dataclass(frozen=True, eq=False)
class Autoregression(Member):
    """The autoregression of the series as they are.

    Attributes
    ----------
    settings : Settings, optional
        By default, those of the seasonal form, or else they are searched for.
    step : float, optional
        As in `Arrangement`.
    warp : Warp, optional
        Square roots or logarithms, which are modelled in place of the values.
    """

    name = "autoregression"
    predicting_share = 0.1
    time_share = 0.4
    #: Whether the seasonal mean is taken out first.
    removes_seasons: ClassVar[bool] = False

    settings: Settings | None = None
    step: float | None = None
    warp: Warp | None = None

    def suits(self, task: Task) -> bool:
        time = task.roles.time
        if time is None or not task.is_dense or task.settled:
            return False
        # Where the seasons dominate, only the form that removes them has a chance.
        seasonal = task.error_of(SeasonalInterpolation.name)
        dominate = task.error_of(Interpolation.name) > _FAR_BEHIND * seasonal
        long_enough = task.shape[time] > 2 * max(Settings.lags)
        return long_enough and (bool(task.seasons) if self.removes_seasons else not dominate)

    def cost(self, task: Task) -> float:
        searches = self.settings is None and SeasonalAutoregression.name not in task.results
        one_fit = _SECONDS_PER_FIT + _SECONDS_PER_CELL * task.cells
        return one_fit * _FITS_IN_SEARCH if searches else one_fit

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.settings is None:
            if (seasonal := task.results.get(SeasonalAutoregression.name)) is None:
                return self._search(task)
            found = cast(Autoregression, unwrapped(seasonal.member))
            return replace(self, settings=found.settings, step=found.step, warp=found.warp).fit(
                task
            )
        if self.warp is None:
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # a model that diverges loses
                    return self._learn(task, self.settings)
            except np.linalg.LinAlgError:
                return None
        result = Warped(replace(self, warp=None), replaces=True, warp=self.warp).fit(task)
        if result is None:
            return None
        corrected = cast(Warped, result.member).warp
        return replace(result, member=replace(self, warp=corrected), state=None)

    def _learn(self, task: Task, settings: Settings) -> Fitted:
        shown, time = task.shown, task.roles.growing
        profiles = None
        usual: np.ndarray | float = 0.0
        if self.removes_seasons:
            profiles, left_out = fit_profiles(as_series(shown.grid, time), shown, task.seasons)
            usual = from_series(left_out, time, task.shape)
        arrangement = Arrangement(_variables(task), self.step, max(settings.lags))
        series = arrangement.series(shown, shown.grid - usual)
        empty = np.isnan(series).all(axis=1, keepdims=True)
        centre = np.where(empty, known_mean(series, (0, 1)), known_mean(series, 1))
        scale = known_spread(series - centre, (0, 1))

        effort = effort_for(series.size, rough=task.holdout is not None)
        dynamics, standard = learn_dynamics(
            (series - centre) / scale, settings, effort, task.control.seed, task.clock
        )
        model = AutoregressionModel(arrangement, centre, scale, dynamics, profiles)
        fill = DenseTensor(usual + arrangement.grid(shown, centre + scale * standard))
        parts = [f"lags to {arrangement.lead}"]
        if self.step is not None:
            parts.append("at its coordinates")
        if settings.volatility:
            parts.append("volatility")
        return self.result(task, model, fill, setting=", ".join(parts))

    def _search(self, task: Task) -> Fitted | None:
        """Start from short lags, and keep each change that clearly lowers the held-out error."""
        leader = replace(self, settings=Settings()).fit(task)
        if leader is None:
            return None

        def best() -> Autoregression:
            assert leader is not None
            return cast(Autoregression, leader.member)

        for change in _major_changes(task, best):
            leader = _better(task, leader, change)
        if may_reach(task, leader.error, _MINOR_REACH * task.best_error):
            for change in _minor_changes(task, best):
                leader = _better(task, leader, change)
        return leader

    def with_settings(self, **changes: object) -> Autoregression:
        """Change some of the `Settings`, which must have been chosen."""
        return replace(self, settings=replace(self.settings, **changes))  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class SeasonalAutoregression(Autoregression):
    """The autoregression of what the seasonal mean leaves over."""

    name = "seasonal autoregression"
    removes_seasons = True


def _better(task: Task, leader: Fitted, change: Autoregression) -> Fitted:
    """Fit a changed member, and give its result if it clearly beats the `leader`."""
    result = None if task.clock.expired() else change.fit(task)
    if result is None:
        return leader
    is_first_warp = change.warp is not None and cast(Autoregression, leader.member).warp is None
    margin = _WARP_MARGIN if is_first_warp else _CLEAR
    return result if task.held.clearly_beats(result, leader, margin) else leader


def _major_changes(task: Task, best: Callable[[], Autoregression]) -> Iterator[Autoregression]:
    """Propose the changes that can cut the error severalfold, each to the `best` member so far."""
    shown, time = task.shown, task.roles.growing
    periods = [s.phases for s in task.seasons if s.phases < task.shape[time] / _TIMES_PER_LAG]
    if periods:
        around = {period + offset for period in periods for offset in (-1, 0, 1)}
        yield best().with_settings(lags=tuple(sorted(around.union(Settings.lags))))
    if (step := uneven_step(shown, time)) is not None:
        length = Arrangement(None, step, max(Settings.lags)).slots(shown)[-1] + 1
        if task.shape[time] < length <= _MOST_GROWTH * task.shape[time]:
            yield replace(best(), step=step)
    if (roots := choose_warp(task, "roots")) is not None:
        yield replace(best(), warp=roots)
    # Square roots that have helped, or a line on logarithms, speak for the stronger warp.
    if best().warp is not None or logarithms_helped(task):
        yield replace(best(), warp=choose_warp(task, "logarithms"))


def _minor_changes(task: Task, best: Callable[[], Autoregression]) -> Iterator[Autoregression]:
    """Propose the changes that gain a little, each to the `best` member so far."""
    yield best().with_settings(volatility=_VOLATILITY)
    if _variables(task) is not None:
        stronger = best().with_settings(ridge=Settings.ridge * _RIDGE_STEP)
        yield stronger
        if best().settings == stronger.settings:
            yield best().with_settings(ridge=Settings.ridge * _RIDGE_STEP**2)


def roots_helped(task: Task) -> bool:
    """Tell whether an autoregression did better on warped values, so that other members may.

    Parameters
    ----------
    task : Task

    Returns
    -------
    bool
    """
    names = (SeasonalAutoregression.name, Autoregression.name)
    members = [unwrapped(task.results[name].member) for name in names if name in task.results]
    return any(cast(Autoregression, member).warp is not None for member in members)
