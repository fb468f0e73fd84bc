"""NORT's path over reg, and the choice of its graph weight and of TNN's theta.

The path moves in *steepness*: the singular value of the gradient at which a new component enters.
Each step reads the next one off the last fit's residual, so the data's units never matter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.graph_options import scaled_weight
from ...methods.paths import Path, beats, walk, warm_started
from ...methods.scores import is_sure_gain
from ...methods.search import search
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...solvers.proximal_average import DESCENT
from ...solvers.status import Status
from ...terms.data import scaled_loss
from ...terms.graphs import laplacians
from ...terms.losses import has_link
from ...terms.nonsmooth import NonsmoothLoss, typical_size
from ...terms.penalties import TNN, as_penalty
from ...terms.robust import RobustLoss
from ...terms.thresholds import weight_for_threshold
from .bounds import loss_curvature
from .method import NORT, starting_point
from .structured import SparsePlusLowRank

_MOST_STEPS = 40
_MOST_RAISES, _HARM = 5, 1.02  # of the first weight; the error's ratio that calls for one
_SURE = 2.0  # standard errors


@dataclass(frozen=True, eq=False)
class _Stop:
    """A place on the path. Its `options` lack only reg."""

    options: NORT
    steepness: float
    trial: Trial
    #: The least error it is credited with: the best before it, where its gain may be chance.
    floor: float = -math.inf

    @property
    def error(self) -> float:
        return max(self.trial.error, self.floor)

    @property
    def slow(self) -> bool:
        """Whether even the rough fit ran out of iterations."""
        return self.trial.fits[0].status is Status.MAX_ITERATIONS

    @property
    def rank(self) -> int:
        return int(np.max(self.trial.fits[0].rank or 0))

    @property
    def room(self) -> int:
        """The cap for the next candidate."""
        return max(8, 4 * (self.rank // 2))

    @property
    def at_cap(self) -> bool:
        """Whether the rank rose as far as it was allowed to, as it does when noise gets in."""
        return self.trial.method.max_rank != self.options.max_rank


class _Search:
    def __init__(self, method: NORT, validator: Validator[Observations]) -> None:
        self.method, self.validator = method, validator
        # Noise is steeper on all the entries than on the training ones, by this factor.
        self.growth = math.sqrt(len(validator.obs) / len(validator.train))
        # Outliers among the held-out entries add much to every candidate's error alike.
        self.margin = 3e-4 if isinstance(method.loss_function, RobustLoss | NonsmoothLoss) else 2e-3

    def beats(self, one: _Stop | Trial, other: _Stop | Trial | None) -> bool:
        """Whether the gain is enough to give up the simpler candidate that came before."""
        return other is None or beats(one, other, self.margin)

    def surely_beats(self, one: _Stop, other: _Stop) -> bool:
        """Whether the gain is beyond chance, by a paired test on the held-out entries."""
        held, loss = self.validator.splits[0][1], one.trial.fits[0].method.loss_function
        new, old = (stop.trial.fits[0].tensor.values_at(held.indices) for stop in (one, other))
        return is_sure_gain(held, loss, new, old, _SURE)

    def with_reg(self, options: NORT, steepness: float, obs: Observations) -> NORT:
        loss = scaled_loss(options.loss_function, obs)
        curvature = options.with_options(reg=1.0, loss=loss).build_problem(obs).curvature
        weight = weight_for_threshold(as_penalty(options.penalty), steepness / curvature)
        return options.with_options(reg=weight * curvature / len(options.modes))

    def steepness_after(self, options: NORT, fit: Fit | None) -> tuple[float, float]:
        """Where the next component would enter a fit of the training entries, and noise would.

        The residual with random signs is noise of the same size and in the same places.
        """
        train = self.validator.train
        loss = fit.method.loss_function if fit else scaled_loss(options.loss_function, train)
        problem = options.with_options(reg=1.0, loss=loss).build_problem(train)
        point = starting_point(problem, fit, 0)
        measured, data = problem.measure(point), problem.data
        if isinstance(loss, NonsmoothLoss):
            data = replace(data, loss=loss.smoothed(typical_size(measured - train.values)))
        slopes, seed = data.derivative(measured), self.validator.control.seed
        entering = problem.steepness(problem.gradient_from(point, slopes), seed)
        slopes *= np.random.default_rng(seed).choice([-1.0, 1.0], len(slopes))
        return entering, problem.steepness(SparsePlusLowRank(train, slopes, ()), seed, passes=10)

    def visit(self, options: NORT, steepness: float, start: _Stop | None, cap: int) -> _Stop:
        """Try one candidate, with its rank held to `cap` so that a step too far costs little."""
        validator, cap = self.validator, min(cap, options.max_rank or cap)
        final = on_part = options
        if options.reg is None:
            final = self.with_reg(options, steepness * self.growth, validator.obs)
            on_part = self.with_reg(options, steepness, validator.train)

        def fit(_: Method, train: Observations, control: Control, start: Fit | None) -> Fit:
            return fit_method(on_part.with_options(max_rank=cap), train, control, start)

        leader = validator.best
        trial = validator.trial(final, start.trial if start else None, fit)
        if np.max(trial.fits[0].rank or 0) >= cap and options.reg is None:
            trial = replace(trial, method=final.with_options(max_rank=cap))
        validator.best = trial if self.beats(trial, leader) else leader
        return _Stop(options, steepness, trial)

    def first_stop(self, options: NORT, steepness: float) -> _Stop:
        """A start that is no worse than a constant.

        On very sparse data a component of noise can enter even here, and a nonconvex penalty
        lets it grow large in the gaps.
        """
        stop, loss = self.visit(options, steepness, None, 8), options.loss_function
        if has_link(loss):
            return stop
        constant = self.validator.error_of_the_mean(loss)
        for _ in range(_MOST_RAISES):
            if stop.error <= _HARM * constant:
                break
            stop = self.visit(options, 2 * stop.steepness, None, 8)
        return stop

    def step(self, steepness: float, start: _Stop, cap: int) -> _Stop:
        """Move to another steepness; then let TNN free the singular values that came in."""
        stop = self.visit(start.options, steepness, start, cap)
        if self.method._lacks_theta:
            theta = stop.options.penalty.theta  # type: ignore[union-attr]
            found = theta + 1 if stop.at_cap else int(np.median(stop.trial.fits[0].rank or 0))
            for more in sorted({found, (theta + found) // 2, theta + 1}, reverse=True):
                if theta < more <= found:
                    freed = self.visit(
                        stop.options.with_options(penalty=TNN(more)), steepness, stop, cap
                    )
                    if freed.error < stop.error:
                        return freed
        return stop

    def next_steepness(self, last: _Stop) -> float:
        """Go below what the last fit left out, but stop at the noise's edge before entering it."""
        if last.at_cap:
            return last.steepness  # again, with more room
        entering, edge = self.steepness_after(last.options, last.trial.fits[0])
        below = DESCENT * min(entering, last.steepness)
        if 1.03 * edge < 0.9 * last.steepness:
            return max(below, 1.03 * edge)
        return max(below, 0.75 * min(edge, last.steepness))

    def descend(self, start: _Stop) -> _Stop:
        """Lower reg until the held-out error stops falling.

        As the fit comes to interpolate few entries, only the weak penalty holds the rest, and the
        solver slows down manyfold. From there on a gain must be sure, since a few large errors
        would otherwise lead the path to a weight that is no better, and at which no fit converges.
        """
        perfect = 1e-6 * moments(self.validator.train).deviation
        previous = start

        def miss(last: _Stop, best: _Stop) -> float:
            falling = last.trial.error < previous.trial.error
            if falling and best.error > 0.98 * self.validator.path[0].error:
                return 0.25  # a slow start, as when a graph must carry the fit to empty slices
            if last.at_cap:
                return 2
            return 1 if self.beats(best, last) or last.rank > best.rank else 0.5

        def stops() -> Iterator[_Stop]:
            nonlocal previous
            last, retreats, slow = start, True, False
            for _ in range(_MOST_STEPS):
                best = path.best or start
                self.validator.best = best.trial
                if best.error <= perfect or not (steepness := self.next_steepness(last)):
                    return
                previous, last = last, self.step(steepness, last, last.room)
                if retreats and last.at_cap and not previous.at_cap and self.beats(last, best):
                    # A weak component may have come in with the noise, and outlast it going back.
                    back = self.step(previous.steepness, last, previous.room)
                    retreats = not self.beats(last, back)
                    last = back if retreats else last
                slow = last.slow or slow and previous is not best
                if slow and not self.surely_beats(last, best):
                    last = replace(last, floor=best.error)
                yield last

        path = Path(miss, self.margin, simplest=True, best=start)
        best = path.follow(stops())
        self.validator.best = best.trial
        return best

    def weigh_graphs(self, best: _Stop) -> _Stop:
        """Move the graphs' weight by factors of 4 for as long as that helps."""

        def move(best: _Stop, factor: float) -> _Stop | None:
            weight = scaled_weight(best.options.graph_reg or 0.0, factor)
            options = best.options.with_options(graph_reg=weight)
            stop = self.visit(options, best.steepness, best, best.room)
            return stop if self.beats(stop, best) else None

        return walk(best, move, (4.0, 0.25), most=4)


def _first_graph_reg(method: NORT, obs: Observations) -> dict[int, float]:
    """Weights at which an entry feels its neighbours about as much as it feels the data."""
    loss = scaled_loss(method.loss_function, obs)
    pull = loss_curvature(obs, loss) * len(obs) / math.prod(obs.shape) / 2
    graphs = laplacians(method.graphs, obs.shape)
    return {mode: pull / (float(each.diagonal().mean()) or 1.0) for mode, each in graphs.items()}


@search.register
def _search_nort(method: NORT, validator: Validator[Observations]) -> None:
    path, options = _Search(method, validator), method
    if method._lacks_theta:
        options = options.with_options(penalty=TNN(1))
    if method.reg is not None:
        return _choose_theta(path, options)
    weighs_graphs = bool(method.graphs) and method.graph_reg is None
    if weighs_graphs:
        options = options.with_options(graph_reg=_first_graph_reg(method, validator.train))
    # Data that a constant fits exactly have no steepness, and any small reg will do.
    steepness = max(path.steepness_after(options, None))
    steepness = steepness or 1e-9 * (moments(validator.train).rms or 1.0)
    best = path.descend(path.first_stop(options, 1.1 * steepness))
    if weighs_graphs and (moved := path.weigh_graphs(best)) is not best:
        best = path.descend(moved)
    validator.best = best.trial


def _choose_theta(path: _Search, options: NORT) -> None:
    """Free more singular values until that has twice failed to help."""

    def thetas() -> Iterator[int]:
        yield (theta := 1)
        while theta < max(path.validator.train.shape):
            yield (theta := theta + 1 + theta // 8)

    def attempt(theta: int, last: _Stop | None) -> _Stop:
        return path.visit(options.with_options(penalty=TNN(theta)), 0.0, last, 2 * theta + 6)

    Path[_Stop](lambda *_: 1, path.margin, simplest=True).follow(warm_started(attempt, thetas()))
