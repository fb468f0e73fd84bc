"""What a solver reports: a record of each iteration, why it stopped, and what it reached."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from .._former_names import FormerNames
from ..problems.base import Problem, model_at
from ..problems.offsets import with_offsets
from ..tensors.factored import FactoredTensor, Offsets


class Status(Enum):
    """Why a solver stopped. `message` says what to try."""

    CONVERGED = "Converged."
    MAX_ITERATIONS = "Stopped at the iteration limit. Raise max_iterations, or loosen tol."
    MAX_TIME = "Stopped at the time limit. Raise max_time, or continue from this result."
    INTERRUPTED = "Interrupted. To go on, start again from this result."
    CALLBACK = "Stopped by the callback. To go on, start again from this result."
    STALLED = (
        "No step lowers the cost. Loosen tol. If the cost is your own, run check_gradient and look "
        "for a kink; a built-in method may need a larger reg."
    )
    NOT_FINITE = (
        "The cost stopped being finite. Rescale the data. If the cost is your own, check that it "
        "has a minimum; a built-in method may need a larger reg."
    )
    INFEASIBLE = "No point was found that meets the constraints. Check them, or start from one."

    @property
    def message(self) -> str:
        """The reason and its remedy."""
        return self.value

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record(FormerNames):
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
    point : object
        The solver's current point, in the record that a callback gets. A history keeps none.
    """

    _former_names = ("at", "with_offsets")

    iteration: int
    cost: float
    error: float
    time: float = field(compare=False)
    gradient_norm: float | None = None
    gap: float | None = None
    point: Any = field(default=None, init=False, repr=False, compare=False)
    _problem: Problem | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def tensor(self) -> FactoredTensor | None:
        """The model at `point`, built on request; None where there is none."""
        return None if self._problem is None else model_at(self._problem, self.point)

    def _with_offsets(self, offsets: Offsets) -> Record:
        """Copy this record, with the offsets added to its tensor."""
        whole = None if self._problem is None else with_offsets(self._problem, offsets)
        return self._at(whole, self.point)

    def _at(self, problem: Problem | None, point: object) -> Record:
        """Copy this record for a callback, which may read the point and its tensor."""
        record = replace(self)
        vars(record).update(point=point, _problem=problem)  # the class is frozen
        return record


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver reached.

    Attributes
    ----------
    point, cost : object, float
        The last point, or the cheapest if the solver was stopped, and its objective.
    status : Status
    history : tuple of Record
    tensor : factored tensor or None
        The model that the point stands for, where the problem has one.
    gap : float or None
        A bound on the cost's distance from the global optimum, where the problem or the solver
        gives one. It is relative, except with ``grow_rank``, where the optimum may be 0.
    violation : float or None
        Under `constrained`, the most by which any constraint is broken, in its own units.
    multipliers : (equal, at_most) or None
        Under `constrained`, a named pair of arrays in the shapes of the two functions' results.
    """

    point: Any = field(repr=False)
    cost: float
    status: Status
    history: tuple[Record, ...] = field(repr=False)
    tensor: FactoredTensor | None = field(default=None, repr=False)
    gap: float | None = None
    violation: float | None = None
    multipliers: Any = field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met, as opposed to a limit."""
        return self.status is Status.CONVERGED
