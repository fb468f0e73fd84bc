"""What a solver reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Any


class Status(Enum):
    """Why a solver stopped. `message` says what to try."""

    CONVERGED = "Converged."
    MAX_ITERATIONS = "Stopped at the iteration limit. Raise max_iterations, or loosen tol."
    MAX_TIME = "Stopped at the time limit. Raise max_time, or continue from this result."
    INTERRUPTED = "Interrupted. To go on, start again from this result."
    CALLBACK = "Stopped by the callback. To go on, start again from this result."
    STALLED = "No step lowers the cost. Loosen tol, raise reg, or check the derivatives."
    NOT_FINITE = "The cost stopped being finite. Rescale the data, or raise reg."

    @property
    def message(self) -> str:
        """The reason and its remedy."""
        return self.value

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record:
    """One iteration.

    Attributes
    ----------
    iteration : int
        Counted from 1.
    cost : float
        The objective after it.
    error : float
        The relative measure that `tol` bounds: a gradient norm, a gap or a change.
    time : float
        Seconds since the solver began.
    gradient_norm, gap : float or None
        Given by the solvers that compute them.
    """

    iteration: int
    cost: float
    error: float
    time: float = field(compare=False)
    gradient_norm: float | None = None
    gap: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The `point` that a solver reached, its `cost`, the `status` and the `history`."""

    point: Any = field(repr=False)
    cost: float
    status: Status
    history: tuple[Record, ...] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met, as opposed to a limit."""
        return self.status is Status.CONVERGED
