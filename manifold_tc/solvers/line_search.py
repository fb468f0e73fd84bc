"""The line search of conjugate gradients and L-BFGS. It has no unit of length or of cost.

It looks for a *size*, the multiple of a descent direction to step by. The *slope* is the cost's
derivative in the size. While the cost can show the decrease, the search fits parabolas to costs.
Where rounding hides the decrease, it looks for a zero of the slope instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .iterates import Iterate, Tangent, for_inner_products, iterate_at, try_likely_step, try_step
from .stopping import Monitor

_MOST_TRIALS = 60
#: The trials that a search by slopes has left once it has bracketed the minimum.
_BRACKETED_TRIALS = 12
#: Armijo's condition: a step must gain this share of what the first slope predicts.
_SUFFICIENT = 1e-4
#: The most that one trial lengthens the step by, in a search by costs.
_MOST_GROWTH = 10.0
#: After a step that gains too little, the next is between these shares of it.
_LEAST_SHARE = 0.01
_MOST_SHARE = 0.5
#: The share after a step whose cost is not finite, and so gives no parabola.
_SHARE_WITHOUT_COST = 0.1
#: A search by slopes must lower the slope to this share at least, whatever the slack.
_LOOSEST_SLOPE = 0.9


class _Accepted(NamedTuple):
    """A step that lowers the cost enough. Its gradient is computed only if it stays the best."""

    size: float
    cost: float
    iterate: Callable[[], Iterate]


def line_search(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate] | None:
    """Find a step size and the iterate there, or None if no step helps.

    The search starts at `monitor.at`, where `direction` has the negative `slope`. `size` is the
    first guess. It is kept if it is within about a share `slack` of the minimum.
    """
    if -slope * size > monitor.noise or monitor.settled:
        size, found = _by_costs(monitor, direction, slope, size, slack)
        if found is not None:
            return size, found
    if monitor.settled:
        return None
    return _by_slopes(monitor, direction, slope, size, min(slack, _LOOSEST_SLOPE))


def _by_costs(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate | None]:
    """Find a step with sufficient decrease, near the minimum of a parabola through the costs.

    After a failure, the iterate is None and the size is the last one tried.
    """
    problem, at = monitor.problem, monitor.at
    least_visible = 1e-16 * abs(at.cost) if monitor.settled else monitor.noise
    best: _Accepted | None = None
    may_refine = True
    for count in range(_MOST_TRIALS):
        if count > 0 or slack > 1:
            candidate, cost, finish = try_likely_step(problem, at.point, size * direction)
        else:  # a guess seldom comes within a small slack
            candidate, cost = try_step(problem, at.point, size * direction)
            finish = partial(iterate_at, problem, candidate, cost)
        # The parabola with the first cost and slope, and this cost, is least at `factor * size`.
        above_tangent = cost - at.cost - slope * size
        factor = -0.5 * slope * size / above_tangent if above_tangent > 0 else math.inf
        to_beat = at.cost + _SUFFICIENT * slope * size if best is None else best.cost
        if -math.inf < cost < to_beat:
            best = _Accepted(size, cost, finish)
            if not may_refine or abs(factor - 1) < slack:
                break
            may_refine = factor > _MOST_GROWTH  # one more trial, unless the minimum is far ahead
            size *= min(factor, _MOST_GROWTH)
        elif best is not None or -slope * size < least_visible:
            break
        elif math.isfinite(cost):
            size *= min(max(factor, _LEAST_SHARE), _MOST_SHARE)
        else:
            size *= _SHARE_WITHOUT_COST
    if best is None:
        return size, None
    return _with_gradient(monitor, direction, best.size, best.iterate())


def _with_gradient(
    monitor: Monitor, direction: Tangent, size: float, found: Iterate
) -> tuple[float, Iterate | None]:
    """Halve a step while its gradient is NaN: a cost can be defined further out than that."""
    problem, at = monitor.problem, monitor.at
    for _ in range(_MOST_TRIALS):
        if not math.isnan(found.norm):
            return size, found
        size /= 2
        candidate, cost = try_step(problem, at.point, size * direction)
        if cost < at.cost:
            found = iterate_at(problem, candidate, cost)
    return size, None


def _by_slopes(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate] | None:
    """Find a step to where the slope has nearly vanished. The cost only must not rise."""
    problem, at = monitor.problem, monitor.at
    bracket = _Bracket(slope)
    for _ in range(_MOST_TRIALS):
        candidate, cost, finish = try_likely_step(problem, at.point, size * direction)
        new_slope = math.nan
        if -math.inf < cost <= monitor.ceiling:
            found = finish()
            along = for_inner_products(problem, at.point, candidate, direction)
            new_slope = problem.inner(candidate, found.gradient, along)
            visibly_lower = new_slope < 0 and cost < at.cost - 10 * monitor.noise
            if abs(new_slope) <= -slack * slope or visibly_lower:
                return size, found
        slack = max(slack, 0.1)  # a secant is exact on a parabola, and elsewhere this will do
        size = bracket.next_size(size, new_slope)
        if bracket.trials_left == 0:
            break
    return None


class _Bracket:
    """The sizes between which the slope changes sign, narrowed by secants."""

    def __init__(self, first_slope: float) -> None:
        self._first_slope = first_slope
        self._low, self._low_slope = 0.0, first_slope
        self._high, self._high_slope = math.inf, math.nan
        self.trials_left = _BRACKETED_TRIALS

    def next_size(self, size: float, slope: float) -> float:
        """Take in the slope at a size, or NaN if the cost rose there, and propose the next size."""
        if slope < 0:
            self._low, self._low_slope = size, slope
        else:
            self._high, self._high_slope = size, slope
        if self._high < math.inf:
            return self._interpolated()
        if slope > self._first_slope:  # it is levelling off, so extend the secant to its zero
            return size * min(self._first_slope / (self._first_slope - slope), 100.0)
        return size * 10.0

    def _interpolated(self) -> float:
        """A size within the bracket. Trials that only shrink it towards 0 are not counted."""
        has_low_end = self._low > 0
        if self._high_slope > 0:
            share = self._low_slope / (self._low_slope - self._high_slope)
        else:  # the far end has no slope to go by
            share = 0.5 if has_low_end else 0.1
        # After a first secant, keep clear of the ends, which a curved slope would creep towards.
        is_first = self.trials_left == _BRACKETED_TRIALS
        margin = 0.0 if is_first else 0.1
        share = min(max(share, margin if has_low_end else 0.0), 1 - margin)
        if has_low_end or is_first:
            self.trials_left -= 1
        return self._low + (self._high - self._low) * share
