"""The proximal average with adaptive momentum, for a smooth term plus several penalties.

Algorithms 2 and 3 of Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped
nuclear norm regularization*, with the penalties' results averaged. One iteration is

    V = W + γ (W − W_before),   Z = V − ∇f(V) / τ,   Y_k = prox(Z, g_k / (τ share_k)),
    W = Σ_k share_k Y_k

and without momentum it cannot raise the relaxed objective

    f(W) + Σ_k g_k(Y_k) + (τ/2) Σ_k share_k ‖Y_k − W‖²,

by which momentum is accepted or cut back. Here ``f`` is the smooth term, ``g_k`` a penalty, ``Y_k``
its *estimate* of the tensor, γ the momentum, and τ a bound on the curvature of ``f``. How the
estimates are held, dense or factored, is left to a `Relaxation`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .driver import Step, Steps
from .status import Status

Y = TypeVar("Y")  # the penalties' estimates

#: In a continuation, a new threshold as a fraction of the largest singular value left out so far.
DESCENT = 0.6
_FIRST_MOMENTUM = 0.1
_TRIALS = 60  # of one iteration, nearly all of which double τ


@dataclass(frozen=True, eq=False)
class Iterate(Generic[Y]):
    """The estimates, what the smooth term sees of their average, and the relaxed objective."""

    point: Y
    measured: np.ndarray
    cost: float


class Relaxation(ABC, Generic[Y]):
    """The relaxed objective. It changes by *stages*, each of which starts without momentum."""

    @abstractmethod
    def iterate(self, point: Y) -> Iterate[Y]:
        """Evaluate estimates: give them with their cost at the present stage."""

    @abstractmethod
    def first_report(self, current: Iterate[Y]) -> Step:
        """The start, for the driver."""

    @abstractmethod
    def begin(self, current: Iterate[Y]) -> Iterate[Y]:
        """Enter the first stage, and give the start's cost there."""

    @abstractmethod
    def advance(self, current: Iterate[Y], before: Iterate[Y], momentum: float, age: int) -> Y:
        """The next estimates, `age` iterations into the stage."""

    @abstractmethod
    def is_safe(self, current: Iterate[Y], new: Iterate[Y]) -> bool:
        """Whether the smooth term bent no more than τ, so that a rise is only rounding."""

    def accepts(self, current: Iterate[Y], new: Iterate[Y], momentum: float) -> bool:
        """Whether to keep the result of the last `advance`."""
        return new.cost <= current.cost or (not momentum and self.is_safe(current, new))

    @abstractmethod
    def stiffen(self) -> None:
        """Double τ."""

    @abstractmethod
    def review(
        self, new: Iterate[Y], current: Iterate[Y], before: Iterate[Y], momentum: float, age: int
    ) -> tuple[Step, bool]:
        """The report on an accepted iterate, and whether it ends the stage."""

    @abstractmethod
    def next_stage(self, current: Iterate[Y]) -> None:
        """Change the relaxed objective, towards the problem's own."""

    def ending(self) -> Status | None:
        """A reason to stop that the reports do not show."""
        return None


def proximal_average(relaxation: Relaxation[Y], point: Y, accelerated: bool = True) -> Steps:
    """Minimise by the proximal average.

    Parameters
    ----------
    relaxation : Relaxation
        The objective, and the operations on estimates.
    point : object
        The estimates to start from, in the relaxation's form.
    accelerated : bool
        If false, γ is always 0.

    Returns
    -------
    generator of Step
        The relaxation's reports, for `drive`.
    """
    current = relaxation.iterate(point)
    del point  # estimates can fill much of the memory
    yield relaxation.first_report(current)
    before = current = relaxation.begin(current)
    momentum = _FIRST_MOMENTUM if accelerated else 0.0
    age = 0  # iterations in this stage
    while (status := relaxation.ending()) is None:
        used = momentum if age else 0.0
        for _ in range(_TRIALS):
            new = relaxation.iterate(relaxation.advance(current, before, used, age))
            if relaxation.accepts(current, new, used):
                break
            del new
            if used:  # try again without momentum, and with less of it next time
                used = 0.0
                momentum /= 2
            else:  # even the plain step was too long
                relaxation.stiffen()
                current = relaxation.iterate(current.point)
        else:
            return Status.STALLED
        if used:
            momentum = min(2 * momentum, 1.0)
        age += 1
        step, ended = relaxation.review(new, current, before, used, age)
        before, current = current, new
        yield step
        if ended:
            relaxation.next_stage(current)
            before = current = relaxation.iterate(current.point)
            age = 0
    return status
