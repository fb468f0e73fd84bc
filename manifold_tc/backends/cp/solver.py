"""Alternating minimisation over the factors of a CP model, with momentum.

Plain sweeps crawl through "swamps", where components are nearly collinear. Each sweep here starts
a little ahead along the last move, and starts again without that if the cost rises (Mitchell, Ye
and De Sterck, *Nesterov acceleration of alternating least squares for canonical tensor
decomposition*).
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ...solvers.driver import Step, Steps
from ...solvers.status import Status
from .blocks import CPBlocks
from .kernels import Stack


def alternating_steps(blocks: CPBlocks, stack: Stack) -> Steps:
    """Sweeps from `stack`. The cost never rises, and the error is its relative decrease."""
    cost, previous, streak = blocks.cost(stack), stack, 0
    # One small decrease, such as the first after a restart, is no sign of convergence.
    decreases: deque[float] = deque(maxlen=3)
    yield Step(stack, cost)
    while True:
        trial = stack.copy()
        if streak > 1:
            np.subtract(stack.array, previous.array, out=trial.array)
            np.multiply(trial.array, (streak - 1) / (streak + 2), out=trial.array)
            np.add(trial.array, stack.array, out=trial.array)
        with np.errstate(over="ignore", invalid="ignore"):
            new_cost = blocks.sweep(trial)
        if new_cost < cost:
            decreases.append((cost - new_cost) / (blocks.excess(new_cost) or 1.0))
            previous, stack, cost, streak = stack, trial, new_cost, streak + 1
            yield Step(stack, cost, max(decreases))
        elif streak > 1:
            streak = 0
        elif math.isfinite(new_cost):
            # A plain sweep cannot raise the cost, except by rounding.
            yield Step(stack, cost, 0.0)
            return Status.CONVERGED
        else:
            return Status.NOT_FINITE
