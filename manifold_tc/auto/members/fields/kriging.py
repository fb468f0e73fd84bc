"""Kriging as a member: the mean of a Gaussian tensor, whose covariance is learnt mode by mode.

Learning goes in rounds, in two stages (see `backends/kriging/`): first each mode's covariance is a
sum of *smooth* kernels, and then it is *free* to take any form. The round of least held-out error
is kept. Positive values are taken relative to their slices' levels where those differ widely.

- `SmoothKriging` is the first stage, and `LearntKriging` goes on from it to the second.
- `Kriging` is both in one, for a wrapper to fold or warp.
- `KrigedResiduals` models what Bayesian CP leaves over.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ....backends.kriging.learning import CovarianceLearner, Round
from ....backends.kriging.mode_covariances import has_matrix
from ....backends.kriging.search import scored_rounds
from ....data.holes import find_holes
from ....data.ordering import find_ordered
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Task
from ..folded import Folded
from ..levels import find_levels
from ..low_rank.bayesian_cp import BayesianCP
from ..low_rank.variants import RobustCP, SquareRootCP, UnevenNoiseCP, is_chain_near_best
from ..series.autoregression import roots_helped
from ..tables.regression import ColumnRegression
from ..warped import Warped
from .frame import Frame
from .kriging_model import FieldView, KrigingModel, Trend, krige
from .local_kriging import LocalKriging
from .markov import MarkovAnomalies, MarkovField

# The most rounds of each stage. With no ordered mode, smooth kernels have little to learn.
_SMOOTH_ROUNDS = 6
_UNORDERED_SMOOTH_ROUNDS = 2
_FREE_ROUNDS = 8
# The share of those rounds that is made, at these numbers of cells. A round learns more from more.
_ROUND_SHARES = (1.0, 0.5)
_ROUND_SHARES_AT = (1_500_000, 4_000_000)
# The seconds of a round for each cell, and at least.
_CELL_SECONDS = 0.8e-6
_ROUND_SECONDS = 0.01
# Holes take this many times as long, and so do entries as sparse as the first of these shares.
_SLOWING = 3
_SLOW_DENSITIES = (0.025, 0.05)

# More rounds are unlikely to close a gap of this factor to the best member.
_FAR_BEHIND = 1.6
# Above this share of the baseline's error, nothing has been learnt.
_NOTHING_LEARNT = 0.99
# A Markov field within this factor of the best leaves no free covariance worth learning.
_FIELD_NEAR_BEST = 1.3
# Folded kriging learns nearly all that the plain one does, which is then tried only if so quick.
# So is any kriging of sparse data that show no field, by the time of a round.
_QUICK_SECONDS = 3.0
# Square roots make up for no more than this factor.
_ROOTS_NEAR_BEST = 1.15

# With fewer of the gaps in holes, the solves need no extra care.
_PATCHY_SHARE = 0.3
# A covariance gains by the held-out entries if this share of the gaps are whole fibres along an
# ordered mode, such as lost days. The refit then learns again, as it does where that is so quick.
_LOST_FIBRE_SHARE = 0.5
_RELEARNING_SECONDS = 0.5
# It then makes these rounds more in each stage.
_EXTRA_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class _Progress:
    """A `learner` after so many `rounds` of each stage, and the `view` that it learns from."""

    learner: CovarianceLearner
    view: FieldView
    rounds: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Kriging(Member):
    """Both stages of learning.

    Attributes
    ----------
    relative : bool
        Whether to divide by slice levels, if there are any.
    power : float
        That of a warp around this member, which narrows the levels.
    folded : bool
        Whether a wrapper has folded time, along which there are then no levels.
    rounds : (int, int), optional
        Those of the smooth and of the free stage.
    """

    relative: bool = True
    power: float = 1.0
    folded: bool = False
    rounds: tuple[int, int] | None = None

    name = "kriging"
    predicting_share = 0.12
    time_share = 0.5
    #: Whether it has the free stage.
    is_free: ClassVar[bool] = True

    def suits(self, task: Task) -> bool:
        if task.settled:
            return False
        if not task.is_dense:
            # Work on so many cells for each entry pays only if they are few, or form a field.
            is_field = task.error_of(LocalKriging.name) < _FAR_BEHIND * task.best_error
            is_quick = _round_seconds(task) <= _QUICK_SECONDS
            return bool(task.roles.ordered) and (is_field or is_quick)
        if task.roles.ordered:
            return True
        learnable = [size > 1 and has_matrix(task.shape, k) for k, size in enumerate(task.shape)]
        is_regression = learnable.count(True) == 1 and len(task.shape) == 2
        return any(learnable) and not (is_regression and ColumnRegression.name in task.results)

    def cost(self, task: Task) -> float:
        return sum(self.rounds or self._most_rounds(task)) * _round_seconds(task)

    def trend(self, task: Task) -> Trend:
        """Return what is taken off the values before they are kriged."""
        if not self.relative:
            return Trend()
        return Trend(levels=find_levels(task, self.power, along_ordered=not self.folded))

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        pilot = None if warm is None or warm.fill.shape != task.shape else warm
        if pilot is not None and not self._learns_again(task):
            return self._solve_again(task, pilot)
        trend = self.trend(task)
        if task.holdout is not None and self.rounds is None:
            return self._search(task, trend)
        return self._learn(task, trend, _EXTRA_ROUNDS if task.holdout is None else 0)

    def _most_rounds(self, task: Task) -> tuple[int, int]:
        """Return the most rounds of the smooth stage, and of the free one."""
        share = np.interp(task.cells, _ROUND_SHARES_AT, _ROUND_SHARES)
        free = round(share * _FREE_ROUNDS)
        smooth = min(free, _SMOOTH_ROUNDS if task.roles.ordered else _UNORDERED_SMOOTH_ROUNDS)
        return smooth, free if self.is_free else 0

    def _begin(self, task: Task, trend: Trend) -> _Progress:
        """Set up a learner. The middle of a wide hole starts from a Markov field's fill."""
        view = FieldView(task.shown, trend, Frame.around(task.shown))
        ordered = task.roles.ordered
        if trend.levels is not None:  # the levels may have hidden an order
            ordered = tuple({*ordered, *find_ordered(view.entries)})
        learner = CovarianceLearner(
            view.entries, ordered, task.control.seed, None, _is_patchy(task)
        )
        field = _markov_field(task)
        if field is not None and not trend.bases and field.fill.shape == task.shape:
            learner.start_from(view.field(field.fill))
        return _Progress(learner, view)

    def _search(self, task: Task, trend: Trend) -> Fitted | None:
        """Learn while held-out entries gain, and return the best round."""
        progress = self._begin(task, trend)
        best = None
        for rounds, learnt, error in self._scored_rounds(task, progress):
            progress = replace(progress, rounds=rounds)
            if best is None or error < best[0]:
                best = (error, rounds, learnt)
        if best is None:
            return None
        _, rounds, learnt = best
        result = replace(self, rounds=rounds)._result(task, trend, progress.view, learnt)
        return result if self.is_free else replace(result, state=progress)

    def _scored_rounds(
        self, task: Task, progress: _Progress
    ) -> Iterator[tuple[tuple[int, int], Round, float]]:
        """Yield the counts of rounds so far, each round, and its error, while there is hope."""

        def score(learnt: Round) -> float:
            return task.held.score(progress.view.fill(learnt.tensor.values))

        most_smooth, most_free = self._most_rounds(task)
        smooth, deadline = progress.rounds[0], task.clock.deadline
        hopeless = min(_FAR_BEHIND * task.best_error, _NOTHING_LEARNT * task.baseline_error)
        if not smooth:
            for learnt, error in scored_rounds(
                progress.learner, score, False, most_smooth, deadline
            ):
                smooth += 1
                yield (smooth, 0), learnt, error
                if task.clock.expired():
                    return
        stage = scored_rounds(progress.learner, score, True, most_free, deadline)
        for free, (learnt, error) in enumerate(stage, 1):
            yield (smooth, free), learnt, error
            if task.clock.expired() or (free > 1 and error > hopeless):
                return

    def _learns_again(self, task: Task) -> bool:
        """Tell whether a refit learns the covariance anew, from all the entries."""
        if sum(self._most_rounds(task)) * _round_seconds(task) <= _RELEARNING_SECONDS:
            return True
        if task.hole_share <= _LOST_FIBRE_SHARE:
            return False
        lost = [
            holes.share
            for holes in find_holes(task.entries)
            if any(holes.mask.shape[mode] == 1 for mode in task.roles.ordered)
        ]
        return sum(lost) > _LOST_FIBRE_SHARE

    def _learn(self, task: Task, trend: Trend, extra_rounds: int) -> Fitted | None:
        """Learn for the chosen rounds and some more, with no held-out entries to stop it."""
        progress = Kriging._begin(self, task, trend)
        for free, count in enumerate(self.rounds or self._most_rounds(task)):
            longer = count + extra_rounds if count else 0
            for learnt in progress.learner.rounds(longer, bool(free), task.clock.deadline):
                if task.clock.expired():
                    return None
                last = learnt
        return self._solve(task, trend, progress.view, last)

    def _solve_again(self, task: Task, pilot: Fitted) -> Fitted | None:
        """Krige all the entries with the pilot's covariance, from its fill."""
        model = pilot.model
        assert isinstance(model, KrigingModel)
        view = FieldView(task.shown, model.trend, model.frame)
        start = Round(model.covariance, model.reg, DenseTensor(view.field(pilot.fill)))
        return self._solve(task, model.trend, view, start)

    def _solve(self, task: Task, trend: Trend, view: FieldView, start: Round) -> Fitted | None:
        """Solve closely under a round's covariance. Return None if the time runs out first."""
        model = (start.covariance, start.reg, _is_patchy(task))
        field = krige(view.entries, *model, start.tensor.values, task.clock.deadline)
        if task.clock.expired():
            return None
        return self._result(task, trend, view, replace(start, tensor=DenseTensor(field)))

    def _result(self, task: Task, trend: Trend, view: FieldView, learnt: Round) -> Fitted:
        """Build the model and the fill of a round."""
        covariance, field = learnt.covariance, learnt.tensor.values
        growing, frame = task.roles.growing, view.frame
        profile = None
        if set(self.cut_modes(task)) <= {growing}:
            fitted = field[(slice(None),) * growing + (frame.used[growing],)]
            profile = fitted.mean(growing, keepdims=True).astype(np.float32)
        # It is solved in single precision, so nothing is lost by storing it so.
        bases = tuple(
            None if basis is None else basis.astype(np.float32) for basis in covariance.bases
        )
        stored = replace(covariance, bases=bases)
        model = KrigingModel(stored, learnt.reg, _is_patchy(task), trend, frame, growing, profile)
        setting = (
            "" if trend.levels is None else f"relative to the levels of mode {trend.levels.mode}"
        )
        return self.result(task, model, view.fill(field), setting=setting)


def _round_seconds(task: Task) -> float:
    """Estimate the time of one round of learning."""
    density = len(task.entries) / task.cells
    slowing = _SLOWING if _is_patchy(task) else np.interp(density, _SLOW_DENSITIES, (_SLOWING, 1))
    return _ROUND_SECONDS + float(slowing) * _CELL_SECONDS * task.cells


def _is_patchy(task: Task) -> bool:
    """Tell whether enough of the gaps lie in holes to slow the solver."""
    return task.hole_share > _PATCHY_SHARE


def _markov_field(task: Task) -> Fitted | None:
    """Return the result of a Markov field, of anomalies if there is one."""
    return task.results.get(MarkovAnomalies.name) or task.results.get(MarkovField.name)


#: The member that kriges time folded by its periods.
FOLDED_KRIGING = Folded(Kriging(folded=True))


def _follows_folding(task: Task) -> bool:
    """Tell whether folded kriging has left the plain one too little to add for its time."""
    is_quick = Kriging().cost(task) <= _QUICK_SECONDS
    return FOLDED_KRIGING.name in task.results and not is_quick


@dataclass(frozen=True)
class SmoothKriging(Kriging):
    """The smooth stage alone. Its kernels are stationary, so it can fill a field in blocks."""

    name = "kriging with smooth kernels"
    is_free = False
    predicting_share = 0.2

    def suits(self, task: Task) -> bool:
        return bool(task.roles.ordered) and super().suits(task) and not _follows_folding(task)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        levels = self.trend(task).levels
        tied = (task.units.mode, None if levels is None else levels.mode)
        return tuple(sorted({task.roles.growing, *set(task.roles.ordered).difference(tied)}))


@dataclass(frozen=True)
class LearntKriging(Kriging):
    """The free stage, which goes on from `SmoothKriging` if that has learnt from all the cells."""

    name = "kriging with learnt covariances"

    def suits(self, task: Task) -> bool:
        field = _markov_field(task)
        is_local = field is not None and field.error < _FIELD_NEAR_BEST * task.best_error
        # Smooth kernels lose by far to local kriging only if entries are too sparse for the solver.
        smooth = task.results.get(SmoothKriging.name)
        stalls = smooth is not None and smooth.error > _FAR_BEHIND * task.error_of(
            LocalKriging.name
        )
        return super().suits(task) and not (is_local or stalls or _follows_folding(task))

    def cost(self, task: Task) -> float:
        if self.rounds is None and _smooth_progress(task) is not None:
            return self._most_rounds(task)[1] * _round_seconds(task)
        return super().cost(task)

    def _begin(self, task: Task, trend: Trend) -> _Progress:
        if (smooth := _smooth_progress(task)) is None:
            return super()._begin(task, trend)
        return replace(smooth, learner=smooth.learner.branch())


def _smooth_progress(task: Task) -> _Progress | None:
    """Return where `SmoothKriging` left off, unless it ran in blocks or inside a wrapper."""
    smooth = task.results.get(SmoothKriging.name)
    return smooth.state if smooth is not None and isinstance(smooth.state, _Progress) else None


@dataclass(frozen=True)
class KrigingWithoutLevels(Kriging):
    """Kriging of the values as they are, if their levels have misled it on scattered gaps."""

    relative: bool = False

    name = "kriging of plain values"

    def suits(self, task: Task) -> bool:
        if not super().suits(task) or find_levels(task) is None:
            return False
        scattered = ~task.held.in_holes
        errors = {n: task.held.size(r.errors * scattered) for n, r in task.results.items()}
        kriged = [
            errors[name] for name in (SmoothKriging.name, LearntKriging.name) if name in errors
        ]
        return min(kriged, default=0.0) > _FAR_BEHIND * min(errors.values())


@dataclass(frozen=True, eq=False)
class KrigingOfRoots(Warped):
    """A kriging again on square roots, if they helped an autoregression and it is near the best.

    Folded kriging gains the most, so the plain one is not tried beside it.
    """

    reach: float | None = _ROOTS_NEAR_BEST
    replaces: bool = True

    def suits(self, task: Task) -> bool:
        folded_is_near = task.error_of(FOLDED_KRIGING.name) <= _ROOTS_NEAR_BEST * task.best_error
        if folded_is_near and self.name != FOLDED_KRIGING.name:
            return False
        return roots_helped(task) and super().suits(task)


@dataclass(frozen=True)
class KrigedResiduals(Kriging):
    """Kriging of what the mean of the chains named in `bases` leaves over."""

    bases: tuple[str, ...] | None = None

    name = "Bayesian CP with kriged residuals"

    def suits(self, task: Task) -> bool:
        return bool(task.roles.ordered) and super().suits(task) and is_chain_near_best(task)

    def trend(self, task: Task) -> Trend:
        return replace(super().trend(task), bases=self.bases or ())

    def _learns_again(self, task: Task) -> bool:
        return False  # a chain's residuals are alike in the pilot and in the refit

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        member = self if self.bases else replace(self, bases=_best_chains(task))
        if not set(member.bases or ()) <= set(task.shown.fills):
            return None
        return Kriging.fit(member, task, warm)


def _best_chains(task: Task) -> tuple[str, ...]:
    """Name the two best chains that may fill holes. One alone would have its luck counted twice."""
    chains = (BayesianCP.name, RobustCP.name, SquareRootCP.name, UnevenNoiseCP.name)
    present = [name for name in chains if math.isfinite(task.error_of(name))]
    superseded = {other for name in present for other in task.results[name].supersedes}
    steady = [name for name in present if name not in superseded]
    return tuple(sorted(steady, key=task.error_of)[:2])
