"""NORT's path over reg, and the choice of its graph weight and of TNN's theta.

The path moves in *steepness*: the singular value of the gradient at which a new component enters.
Each step reads the next one off the last fit's residual, so the data's units never matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.entries import moments, slice_counts
from ...data.observations import Observations, take
from ...methods.base import Fit
from ...methods.fitting import fit_method
from ...methods.search import search
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...terms.data import scaled_loss
from ...terms.graphs import laplacians
from ...terms.nonsmooth import NonsmoothLoss, typical_size
from ...terms.penalties import TNN, as_penalty
from ...terms.robust import RobustLoss
from ...terms.thresholds import weight_for_threshold
from .method import NORT, starting_point
from .problem import loss_curvature
from .solver import DESCENT
from .structured import SparsePlusLowRank

_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class _Stop:
    """A place on the path. Its `options` lack only reg."""

    options: NORT
    steepness: float
    trial: Trial

    @property
    def error(self) -> float:
        return self.trial.error

    @property
    def rank(self) -> int:
        return max(self.trial.fits[0].rank)

    @property
    def room(self) -> int:
        """The cap for the next candidate."""
        return max(8, 4 * (self.rank // 2))

    @property
    def flooded(self) -> bool:
        """Whether the rank rose as far as it was allowed to, as it does when noise gets in."""
        return self.trial.method.max_rank != self.options.max_rank


class _Path:
    def __init__(self, method: NORT, validator: Validator) -> None:
        self.method, self.validator = method, validator
        # Noise is steeper on all the entries than on the training ones, by this factor.
        self.growth = math.sqrt(len(validator.obs) / len(validator.train))
        # Outliers among the held-out entries add much to every candidate's error alike.
        self.margin = 3e-4 if isinstance(method.loss_function, RobustLoss | NonsmoothLoss) else 2e-3

    def beats(self, one: _Stop | Trial, other: _Stop | Trial | None) -> bool:
        """Whether the gain is enough to give up the simpler candidate that came before."""
        return other is None or one.error < other.error - self.margin * abs(other.error)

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

        def fit(_: Any, train: Any, control: Control, start: Fit | None) -> Fit:
            return fit_method(on_part.with_options(max_rank=cap), train, control, start)

        leader = validator.best
        trial = validator.trial(final, start.trial if start else None, fit)
        if max(trial.fits[0].rank) >= cap and options.reg is None:
            trial = replace(trial, method=final.with_options(max_rank=cap))
        validator.best = trial if self.beats(trial, leader) else leader
        return _Stop(options, steepness, trial)

    def step(self, steepness: float, start: _Stop, cap: int) -> _Stop:
        """Move to another steepness; then let TNN free the singular values that came in."""
        stop = self.visit(start.options, steepness, start, cap)
        if self.method._lacks_theta:
            theta = stop.options.penalty.theta  # type: ignore[union-attr]
            found = theta + 1 if stop.flooded else int(np.median(stop.trial.fits[0].rank))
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
        if last.flooded:
            return last.steepness  # again, with more room
        entering, edge = self.steepness_after(last.options, last.trial.fits[0])
        below = DESCENT * min(entering, last.steepness)
        if 1.03 * edge < 0.9 * last.steepness:
            return max(below, 1.03 * edge)
        return max(below, 0.75 * min(edge, last.steepness))

    def descend(self, best: _Stop) -> _Stop:
        """Lower reg until the held-out error stops falling."""
        last, misses, retreats = best, 0.0, True
        perfect = 1e-6 * moments(self.validator.train).deviation
        for _ in range(_MOST_STEPS):
            if misses >= 2 or best.error <= perfect or not (steepness := self.next_steepness(last)):
                break
            previous, last = last, self.step(steepness, last, last.room)
            if retreats and last.flooded and not previous.flooded and self.beats(last, best):
                # A weak component may have come in with the noise, and outlast it on the way back.
                back = self.step(previous.steepness, last, previous.room)
                retreats = not self.beats(last, back)
                last = back if retreats else last
            if self.beats(last, best):
                best, misses = last, 0.0
            elif last.error < previous.error and best.error > 0.98 * self.validator.path[0].error:
                misses += 0.25  # a slow start, as when a graph must carry the fit to empty slices
            elif last.flooded:
                misses += 2
            else:
                misses += 1 if self.beats(best, last) or last.rank > best.rank else 0.5
            self.validator.best = best.trial
        return best

    def weigh_graphs(self, best: _Stop) -> _Stop:
        """Move the graphs' weight by factors of 4 for as long as that helps."""
        first = best
        for factor in (4.0, 0.25):
            for _ in range(4):
                mu: Any = best.options.graph_reg
                scaled = {mode: factor * weight for mode, weight in mu.items()}
                stop = self.visit(
                    best.options.with_options(graph_reg=scaled), best.steepness, best, best.room
                )
                if not self.beats(stop, best):
                    break
                best = stop
            if best is not first:
                break
        return best


def _first_graph_reg(method: NORT, obs: Observations) -> dict[int, float]:
    """Weights at which an entry feels its neighbours about as much as it feels the data."""
    loss = scaled_loss(method.loss_function, obs)
    pull = loss_curvature(obs, loss) * len(obs) / math.prod(obs.shape) / 2
    graphs = laplacians(method.graphs, obs.shape)
    return {mode: pull / (float(each.diagonal().mean()) or 1.0) for mode, each in graphs.items()}


def _hold_out_slices(method: NORT, validator: Validator) -> None:
    """Where the gaps are mostly whole slices that a graph must fill, hold out whole slices."""
    obs = validator.obs
    gaps = 1 - len(obs) / math.prod(obs.shape)
    for mode in method.graphs or ():
        seen = np.flatnonzero(slice_counts(obs, mode))
        if len(seen) >= 3 and 1 - len(seen) / obs.shape[mode] > gaps / 2:
            count = max(round(0.15 * len(seen)), min(3, len(seen) // 3))
            chosen = np.random.default_rng(validator.control.seed).permutation(seen)[:count]
            held = np.isin(obs.indices[:, mode], chosen)
            validator.splits = [(take(obs, ~held), take(obs, held))]
            return


@search.register
def _search_nort(method: NORT, validator: Validator) -> None:
    _hold_out_slices(method, validator)
    path, options = _Path(method, validator), method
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
    best = path.descend(path.visit(options, 1.1 * steepness, None, 8))
    if weighs_graphs and (moved := path.weigh_graphs(best)) is not best:
        best = path.descend(moved)
    validator.best = best.trial


def _choose_theta(path: _Path, options: NORT) -> None:
    """Free more singular values until that has twice failed to help."""
    last = best = path.visit(options, 0.0, None, 8)
    theta, misses = 1, 0
    while misses < 2 and theta < max(path.validator.train.shape):
        theta += 1 + theta // 8
        last = path.visit(options.with_options(penalty=TNN(theta)), 0.0, last, 2 * theta + 6)
        best, misses = (last, 0) if path.beats(last, best) else (best, misses + 1)
