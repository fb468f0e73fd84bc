"""The weights of ``"nort"``, described for the search in `methods.option_search`.

The path over `reg` moves in *steepness*: the singular value of the gradient at which a new
component enters. Each step reads the next steepness off the last fit's residual, so the data's
units never matter. A step's rank is held to a *cap*, so that one too far costs little.

Two more options may be left out. TNN's *theta*, the number of singular values that it leaves free
of the penalty, follows the rank along the path. The graphs' weight is tuned afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.graph_options import scaled_weight
from ...methods.paths import beats
from ...methods.search_space import Ladder, Proposal, SearchSpace, Walk, space_for
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...solvers.proximal_average import DESCENT
from ...solvers.status import Status
from ...terms.data import scaled_loss
from ...terms.graphs import laplacians
from ...terms.nonsmooth import typical_size
from ...terms.penalties import TNN, as_penalty
from ...terms.thresholds import weight_for_threshold
from .bounds import loss_curvature
from .method import NORT, starting_point
from .structured import SparsePlusLowRank

_MOST_STEPS = 40
#: The gain that a step needs. Under a robust loss it is less, since outliers among the held-out
#: entries add much to every candidate's error alike.
_GAIN = 2e-3
_ROBUST_GAIN = 3e-4
#: The standard errors of gain that a step needs once fits are slow.
_SURE = 2.0
#: The share of the data's spread below which a held-out error counts as zero.
_PRECISION = 1e-6
_LEAST_CAP = 8
#: The first steepness, as a multiple of that at which the first component enters.
_ABOVE_FIRST = 1.1
#: The first steepness is doubled, up to so many times, while its error is above this multiple of
#: a constant's.
_MOST_DOUBLINGS = 5
_WORSE_THAN_CONSTANT = 1.02
#: The path pauses at this multiple of the steepness at which noise enters, unless it is within
#: the share below of that already. From there on it falls by the last factor at most.
_ABOVE_NOISE = 1.03
_NEAR_NOISE = 0.9
_INTO_NOISE = 0.75
#: While the best error is above this share of the first, the path has hardly begun.
_HARDLY_BEGUN = 0.98


@dataclass(frozen=True, eq=False, kw_only=True)
class _Place(Proposal):
    """A place on the path. Its `method` lacks reg, unless the user gave it."""

    steepness: float
    cap: int
    #: Whether TNN may free the singular values that come in here.
    frees_values: bool = False


@dataclass(frozen=True, eq=False)
class _PathTrial(Trial):
    """A trial, with the options (lacking reg), steepness and cap that it was proposed at."""

    place: _Place

    @property
    def rank(self) -> int:
        """The highest rank of any mode."""
        return int(np.max(self.fits[0].rank or 0))

    @property
    def next_cap(self) -> int:
        """The cap for a step from here: about twice the rank."""
        return max(_LEAST_CAP, 4 * (self.rank // 2))

    @property
    def at_cap(self) -> bool:
        """Whether the rank rose as far as it was allowed to, as it does when noise gets in."""
        return self.method.max_rank != self.place.method.max_rank


def _on_path(trial: Trial) -> _PathTrial:
    """Narrow the type of a trial of `NORTSpace`."""
    assert isinstance(trial, _PathTrial)
    return trial


class NORTSpace(SearchSpace[NORT]):
    """The steepness, TNN's theta, and the weights of any graphs."""

    def __init__(self, method: NORT, validator: Validator) -> None:
        super().__init__(method, validator)
        self.gain = _ROBUST_GAIN if method.loss_function._is_robust else _GAIN
        self.tunes_graphs = method.reg is None and bool(method.graphs) and method.graph_reg is None
        # Noise is steeper on all the entries than on the training ones, by this factor.
        self._to_all_entries = math.sqrt(len(validator.obs) / len(self.train))
        self._doublings = 0
        self._has_good_start = False

    def evaluate(self, proposal: Proposal) -> _PathTrial:
        """Fit a place under its cap. The trial's method has the weight for all the entries."""
        assert isinstance(proposal, _Place)
        options, validator = proposal.method, self.validator
        cap = min(proposal.cap, options.max_rank or proposal.cap)
        final = on_train = options
        if options.reg is None:
            final = _with_reg(options, proposal.steepness * self._to_all_entries, validator.obs)
            on_train = _with_reg(options, proposal.steepness, self.train)

        def fit(_: Method, train: Observations, control: Control, start: Fit | None) -> Fit:
            return fit_method(on_train._with_options(max_rank=cap), train, control, start)

        earlier_best = validator.best
        found = validator.trial(final, proposal.start, fit)
        if np.max(found.fits[0].rank or 0) >= cap and options.reg is None:
            final = final._with_options(max_rank=cap)
        trial = _PathTrial(final, found.fits, found.error, replace(proposal, start=None))
        # What stands if the search is stopped must have its cap too.
        is_best = earlier_best is None or beats(trial, earlier_best, self.gain)
        validator.best = trial if is_best else earlier_best
        return trial

    def entering_steepness(self, options: NORT, fit: Fit | None) -> tuple[float, float]:
        """Return where the next component would enter a training fit, and where noise would.

        The residual with random signs is noise of the same size and in the same places.
        """
        train, seed = self.train, self.validator.control.seed
        loss = fit.method.loss_function if fit else scaled_loss(options.loss_function, train)
        problem = options._with_options(reg=1.0, loss=loss).build_problem(train)
        point = starting_point(problem, fit, 0)
        measured, data = problem.measure(point), problem.data
        if not loss._is_smooth:
            data = replace(data, loss=loss._smoothed(typical_size(measured - train.values)))
        slopes = data.derivative(measured)
        signal = problem.steepness(problem.gradient_from(point, slopes), seed)
        slopes *= np.random.default_rng(seed).choice([-1.0, 1.0], len(slopes))
        noise = problem.steepness(SparsePlusLowRank(train, slopes, ()), seed, passes=10)
        return signal, noise

    def first_steepness(self, options: NORT) -> float:
        """Return a steepness at which nothing enters yet."""
        steepness = max(self.entering_steepness(options, None))
        # Data that a constant fits exactly have no steepness, and any small reg will do.
        return _ABOVE_FIRST * (steepness or 1e-9 * (moments(self.train).rms or 1.0))

    def starts(self) -> Iterator[Proposal]:
        """Propose the top of the path, and higher places for as long as it is not promising."""
        options = self.method
        if options._lacks_theta:
            options = options._with_options(penalty=TNN(1))
        if options.reg is not None:
            yield _at_theta(options, 1, None)
            return
        if self.tunes_graphs:
            options = options._with_options(graph_reg=_first_graph_reg(options, self.train))
        steepness = self.first_steepness(options)
        while not self._has_good_start:
            yield _Place(options, steepness=2**self._doublings * steepness, cap=_LEAST_CAP)
            self._doublings += 1

    def is_promising(self, start: Trial) -> bool:
        """Refuse a start that is worse than a constant.

        On very sparse data a component of noise can enter even there, and a nonconvex penalty
        lets it grow large in the gaps.
        """
        loss = self.method.loss_function
        if self.method.reg is not None or loss._has_link or self._doublings >= _MOST_DOUBLINGS:
            self._has_good_start = True
        else:
            constant = self.validator.error_of_the_mean(loss)
            self._has_good_start = start.error <= _WORSE_THAN_CONSTANT * constant
        return self._has_good_start

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        return True  # the earlier starts were refused

    def weight_ladder(self, trial: Trial) -> Ladder | None:
        return _SteepnessLadder(self, _on_path(trial)) if self.method.reg is None else None

    def rank_ladder(self, trial: Trial) -> Ladder | None:
        """Under a given weight, theta is all that is left to choose."""
        if self.method.reg is None:
            return None
        return _ThetaLadder(trial, self.gain, max(self.train.shape))

    def retries(self, trial: Trial) -> Iterator[Proposal]:
        """Propose that TNN free the singular values that came in: all of them, half, or one."""
        trial = _on_path(trial)
        place = trial.place
        if not (place.frees_values and self.method._lacks_theta):
            return
        theta = place.method.penalty.theta
        found = theta + 1 if trial.at_cap else int(np.median(trial.fits[0].rank or 0))
        for more in sorted({found, (theta + found) // 2, theta + 1}, reverse=True):
            if theta < more <= found:
                options = place.method._with_options(penalty=TNN(more))
                yield _Place(options, trial, steepness=place.steepness, cap=place.cap)

    def walks(self) -> Sequence[Walk]:
        if not self.tunes_graphs:
            return []
        return [Walk("graph_reg", (4.0, 0.25), 4, self.gain, self.gain, reopens=True)]

    def reweighted(self, best: Trial, name: str, factor: float) -> Proposal:
        best = _on_path(best)
        options = best.place.method
        options = options._with_options(graph_reg=scaled_weight(options.graph_reg or 0.0, factor))
        return _Place(options, best, steepness=best.place.steepness, cap=best.next_cap)


class _SteepnessLadder(Ladder):
    """Falling steepness, and so falling `reg`.

    As the fit comes to interpolate few entries, only the weak penalty holds the rest, and the
    solver slows down manyfold. From there on a gain must be sure, since a few large errors would
    otherwise lead the path to a weight that is no better, and at which no fit converges.
    """

    best: _PathTrial
    latest: _PathTrial

    def __init__(self, space: NORTSpace, first: _PathTrial) -> None:
        super().__init__(first, space.gain, simplest=True)
        self.space = space
        self._is_slow = False
        self._may_step_back = True
        #: The trial that the last step back was to replace.
        self._stepped_back_from: Trial | None = None

    def next_step(self) -> Proposal | None:
        is_exact = self.best.error <= _PRECISION * moments(self.space.train).deviation
        if is_exact or self.steps >= _MOST_STEPS:
            return None
        steepness = self._next_steepness()
        return _step_from(self.latest, steepness, self.latest.next_cap) if steepness else None

    def _next_steepness(self) -> float:
        """Go below what the last fit left out, but pause at the noise's edge before entering it."""
        place = self.latest.place
        if self.latest.at_cap:
            return place.steepness  # again, with a higher cap
        signal, noise = self.space.entering_steepness(place.method, self.latest.fits[0])
        below = DESCENT * min(signal, place.steepness)
        if _ABOVE_NOISE * noise < _NEAR_NOISE * place.steepness:
            return max(below, _ABOVE_NOISE * noise)
        return max(below, _INTO_NOISE * min(noise, place.steepness))

    def step_back(self, trial: Trial) -> Proposal | None:
        """Go back from a gain at the cap: a weak component may outlast the noise it came with."""
        trial = _on_path(trial)
        just_hit_cap = trial.at_cap and not self.latest.at_cap
        if not (self._may_step_back and just_hit_cap and beats(trial, self.best, self.gain)):
            return None
        self._stepped_back_from = trial
        return _step_from(trial, self.latest.place.steepness, self.latest.next_cap)

    def add(self, trial: Trial) -> None:
        if trial is self._stepped_back_from:  # going back did not help, so it is not tried again
            self._may_step_back = False
        ran_out = trial.fits[0].status is Status.MAX_ITERATIONS
        self._is_slow = ran_out or (self._is_slow and self.latest is not self.best)
        may_be_luck = self._is_slow and not self.space.scores.z_score(trial, self.best) > _SURE
        if may_be_luck:
            self.misses += self.miss(trial)
            self.latest = _on_path(trial)
            self.steps += 1
        else:
            super().add(trial)
        self.space.validator.best = self.best

    def miss(self, trial: Trial) -> float:
        """Count a step by how strongly it says that the path is over."""
        trial = _on_path(trial)
        hardly_begun = self.best.error > _HARDLY_BEGUN * self.space.validator.path[0].error
        if hardly_begun and trial.error < self.latest.error:
            return 0.25  # a slow start, as when a graph must carry the fit to empty slices
        if trial.at_cap:
            return 2
        is_worse = beats(self.best, trial, self.gain)
        return 1 if is_worse or trial.rank > self.best.rank else 0.5


class _ThetaLadder(Ladder):
    """Ever more free singular values under a given weight, up to `most`."""

    def __init__(self, first: Trial, gain: float, most: int) -> None:
        super().__init__(first, gain, simplest=True)
        self.most = most

    def next_step(self) -> Proposal | None:
        options = self.latest.method
        theta = options.penalty.theta
        if theta >= self.most:
            return None
        return _at_theta(options, theta + 1 + theta // 8, self.latest)


def _step_from(start: _PathTrial, steepness: float, cap: int) -> _Place:
    """Propose the options of `start` at another steepness."""
    return _Place(start.place.method, start, steepness=steepness, cap=cap, frees_values=True)


def _at_theta(options: NORT, theta: int, start: Trial | None) -> _Place:
    """Propose TNN with `theta` free singular values, and room for as many again and a few more."""
    return _Place(
        options._with_options(penalty=TNN(theta)), start, steepness=0.0, cap=2 * theta + 6
    )


def _with_reg(options: NORT, steepness: float, obs: Observations) -> NORT:
    """Return the options with the weight at which, on `obs`, components enter at `steepness`."""
    loss = scaled_loss(options.loss_function, obs)
    curvature = options._with_options(reg=1.0, loss=loss).build_problem(obs).curvature
    weight = weight_for_threshold(as_penalty(options.penalty), steepness / curvature)
    return options._with_options(reg=weight * curvature / len(options.modes))


def _first_graph_reg(method: NORT, obs: Observations) -> dict[int, float]:
    """Return weights at which an entry feels its neighbours about as much as it feels the data."""
    loss = scaled_loss(method.loss_function, obs)
    pull = loss_curvature(obs, loss) * len(obs) / math.prod(obs.shape) / 2
    graphs = laplacians(method.graphs, obs.shape)
    return {mode: pull / (float(each.diagonal().mean()) or 1.0) for mode, each in graphs.items()}


space_for.register(NORT, NORTSpace)
