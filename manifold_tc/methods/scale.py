"""Finding a robust loss's scale while fitting.

The *scale* is the residual beyond which an entry counts as an outlier. It should follow the
residuals of the fit, which itself depends on the scale, so the two are found in turn. The scale
starts wide, where even a nonconvex loss is nearly convex, and narrows from there.

It can become too narrow. A bounded loss is then outweighed by the regulariser, and either most
residuals grow, or the fit gives up on large entries that a wider scale explained.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.entries import Entries
from ..solvers.driver import Control
from ..solvers.status import Status
from ..terms.data import scaled_loss, total_loss
from .base import Fit, Method

#: ``solve(method, control, start)`` fits the entries at the scale that `method` holds.
Solve = Callable[[Method, Control, Fit | None], Fit]

_CUT_SHORT = (Status.MAX_TIME, Status.INTERRUPTED, Status.CALLBACK)
_MOST_ROUNDS = 12
#: The scale has settled once the residuals' own is between these multiples of it.
_SETTLED = (0.7, 2.0)
#: The scale narrows by this factor at most in a round.
_FASTEST_NARROWING = 0.1
#: Signs of too narrow a scale: the residuals' scale grew by the first factor in a round, or the
#: loss at the wider scale by the second, or the final residuals' scale is the third times its own.
_RESIDUALS_GREW = 1.2
_LOSS_GREW = 30
_FAR_TOO_NARROW = 4


def fit_with_scale(
    solve: Solve, method: Method, obs: Entries, control: Control, start: Fit | None
) -> Fit:
    """Fit `method`, whose robust loss has no scale yet. The result's method holds the one found."""
    tried = _rough_fits(solve, method, obs, control, start)
    _, fit = tried[-1]
    if control.rough or fit.status in _CUT_SHORT:
        return fit
    # Too narrow a scale may show only at the tight tolerance. Then go back to a wider one.
    for scale, rough in reversed(tried):
        fit = solve(_at_scale(method, scale), control, rough)
        if fit.status in _CUT_SHORT or _residual_scale(method, obs, fit) < _FAR_TOO_NARROW * scale:
            break
    return fit


def _rough_fits(
    solve: Solve, method: Method, obs: Entries, control: Control, start: Fit | None
) -> list[tuple[float, Fit]]:
    """Fit roughly at one scale after another, until it settles or would become too narrow.

    Returns each scale with its fit; or only the last, if a limit cut that short.
    """
    loss = method.loss_function
    earlier = start.method.loss_function if start else loss
    # A start's scale carries over only from the same kind of loss.
    scale = scaled_loss(earlier if type(earlier) is type(loss) else loss, obs)._scale_or_one
    rough = control if control.rough else control.preliminary()
    tried: list[tuple[float, Fit]] = []
    estimate = math.inf
    for _ in range(_MOST_ROUNDS):
        start = solve(_at_scale(method, scale), rough, start)
        if start.status in _CUT_SHORT:
            return [(scale, start)]
        previous, estimate = estimate, _residual_scale(method, obs, start)
        if tried:
            last_scale, last_fit = tried[-1]
            residuals_grew = estimate > _RESIDUALS_GREW * previous
            if scale < last_scale and (residuals_grew or _gives_up(obs, last_fit, start)):
                break
        tried.append((scale, start))
        if _SETTLED[0] < estimate / scale < _SETTLED[1]:
            break
        scale = max(estimate, _FASTEST_NARROWING * scale)
    return tried


def _at_scale(method: Method, scale: float) -> Method:
    """Return `method` with its robust loss at this scale."""
    loss: Any = method.loss_function  # a dataclass with the field `scale`
    return method._with_options(loss=replace(loss, scale=scale))


def _residual_scale(method: Method, obs: Entries, fit: Fit) -> float:
    """Return the scale that the residuals of `fit` call for."""
    return scaled_loss(method.loss_function, obs, fit.tensor)._scale_or_one


def _gives_up(obs: Entries, wider: Fit, narrower: Fit) -> bool:
    """Tell whether a nonconvex loss has dropped entries that it fitted closely at a wider scale."""
    loss = wider.method.loss_function
    far_out = np.array([3 * loss._scale_or_one])
    if loss.curvature(far_out, np.zeros(1))[0] >= 0:  # a convex loss gives up on nothing
        return False
    return total_loss(loss, obs, narrower.tensor) > _LOSS_GREW * total_loss(loss, obs, wider.tensor)
