"""Finding a robust loss's scale while fitting."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.entries import Entries
from ..solvers.driver import Control
from ..solvers.status import Status
from ..terms.data import scaled_loss, total_loss
from ..terms.robust import RobustLoss
from .base import Fit, Method

_CUT_SHORT = (Status.MAX_TIME, Status.INTERRUPTED, Status.CALLBACK)


def fit_with_scale(
    solve: Callable[[Method, Control, Fit | None], Fit],
    method: Method,
    obs: Entries,
    control: Control,
    start: Fit | None,
) -> Fit:
    """Alternate between the fit and the scale of its residuals until the scale settles.

    The scale starts wide, where even a nonconvex loss is nearly convex.
    """
    loss = method.loss_function
    assert isinstance(loss, RobustLoss)

    def scale_of(fit: Fit) -> float:
        return scaled_loss(loss, obs, fit.tensor).scale_or_one

    earlier = start.method.loss_function if start else loss
    scale = scaled_loss(earlier if type(earlier) is type(loss) else loss, obs).scale_or_one
    rough = control if control.rough else control.preliminary()
    tried: list[tuple[float, Fit]] = []
    estimate = math.inf
    for _ in range(12):
        start = solve(method.with_options(loss=replace(loss, scale=scale)), rough, start)
        if start.status in _CUT_SHORT:
            return start
        previous, estimate = estimate, scale_of(start)
        # At too small a scale the regulariser outweighs a bounded loss. Then most residuals
        # grow, or the fit gives up on large entries that a wider scale explained.
        shrunk = bool(tried) and scale < tried[-1][0]
        if shrunk and (estimate > 1.2 * previous or _gives_up(obs, tried[-1][1], start)):
            break
        tried.append((scale, start))
        if 0.7 < estimate / scale < 2:
            break
        scale = max(estimate, 0.1 * scale)
    if control.rough:
        return tried[-1][1]
    for scale, start in reversed(tried):  # the same can show only at the tight tolerance
        fit = solve(method.with_options(loss=replace(loss, scale=scale)), control, start)
        if fit.status in _CUT_SHORT or scale_of(fit) < 4 * scale:
            break
    return fit


def _gives_up(obs: Entries, wider: Fit, narrower: Fit) -> bool:
    """Whether a nonconvex loss has dropped entries that it fitted closely at a wider scale."""
    loss = wider.method.loss_function
    assert isinstance(loss, RobustLoss)
    if loss.curvature(np.array([3 * loss.scale_or_one]), np.zeros(1))[0] >= 0:
        return False
    return total_loss(loss, obs, narrower.tensor) > 30 * total_loss(loss, obs, wider.tensor)
