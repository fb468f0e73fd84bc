"""The line search of conjugate gradients and L-BFGS. It has no unit of length or of cost."""

from __future__ import annotations

import math
from functools import partial

from .iterates import Iterate, Tangent, comparable, iterate_at, likely_trial, trial
from .stopping import Monitor

_TRIALS = 60
_BLIND_TRIALS = 12  # once the minimum is bracketed


def line_search(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate] | None:
    """A step size along a descent direction and the iterate there, or None if no step helps.

    `size` is the first guess. It is kept if it is within about a share `slack` of the minimum.
    """
    if -slope * size > monitor.noise or monitor.settled:
        size, found = _by_costs(monitor, direction, slope, size, slack)
        if found is not None:
            return size, found
    if monitor.settled:
        return None
    return _by_slopes(monitor, direction, slope, size, min(slack, 0.9))


def _by_costs(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate | None]:
    """A step with sufficient decrease, near the minimum of a parabola through the costs."""
    problem, at, best, refine = monitor.problem, monitor.at, None, True
    floor = 1e-16 * abs(at.cost) if monitor.settled else monitor.noise
    for count in range(_TRIALS):
        if count or slack > 1:
            candidate, value, finish = likely_trial(problem, at.point, size * direction)
        else:  # a guess seldom comes within a small slack
            candidate, value = trial(problem, at.point, size * direction)
            finish = partial(iterate_at, problem, candidate, value)
        excess = value - at.cost - slope * size
        factor = -0.5 * slope * size / excess if excess > 0 else math.inf
        if -math.inf < value < (at.cost + 1e-4 * slope * size if best is None else best[2]):
            best = size, finish, value
            if not refine or abs(factor - 1) < slack:
                break
            refine = factor > 10  # one more trial, unless the minimum is still far ahead
            size *= min(factor, 10.0)
        elif best is not None or -slope * size < floor:
            break
        else:
            size *= min(max(factor, 0.01), 0.5) if math.isfinite(value) else 0.1
    if best is None:
        return size, None
    size, found = best[0], best[1]()
    for _ in range(_TRIALS):
        if not math.isnan(found.norm):
            return size, found
        size /= 2  # the cost is defined further out than its gradient
        candidate, value = trial(problem, at.point, size * direction)
        if value < at.cost:
            found = iterate_at(problem, candidate, value)
    return size, None


def _by_slopes(
    monitor: Monitor, direction: Tangent, slope: float, size: float, slack: float
) -> tuple[float, Iterate] | None:
    """A step to where the slope has nearly vanished, by secants. The cost only must not rise."""
    problem, at = monitor.problem, monitor.at
    low, low_slope, high, high_slope, left = 0.0, slope, math.inf, math.nan, _BLIND_TRIALS
    for _ in range(_TRIALS):
        candidate, value, finish = likely_trial(problem, at.point, size * direction)
        ahead = math.nan
        if -math.inf < value <= monitor.ceiling:
            found, along = finish(), comparable(problem, at.point, candidate, direction)
            ahead = problem.inner(candidate, found.gradient, along)
            if abs(ahead) <= -slack * slope or (ahead < 0 and value < at.cost - 10 * monitor.noise):
                return size, found
        slack = max(slack, 0.1)  # a secant is exact on a parabola, and elsewhere this will do
        if ahead < 0:
            low, low_slope = size, ahead
        else:
            high, high_slope = size, ahead
        if high == math.inf:
            size *= min(slope / (slope - ahead), 100.0) if ahead > slope else 10.0
            continue
        share = low_slope / (low_slope - high_slope) if high_slope > 0 else 0.5 if low else 0.1
        # After a first secant, keep clear of the ends, which a curved slope would creep towards.
        margin = 0.0 if left == _BLIND_TRIALS else 0.1
        size = low + (high - low) * min(max(share, margin if low else 0.0), 1 - margin)
        left -= low > 0 or left == _BLIND_TRIALS
        if not left:
            break
    return None
