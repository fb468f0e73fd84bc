"""The one loop that every solver runs in.

A solver is a generator of `Step`s, and knows nothing of limits. `drive` draws its steps, keeps the
history, tells the callback and the progress bar, and stops at the tolerance, at a limit or on
Ctrl-C. A `Control` carries the caller's settings to it, through any searches on the way.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Protocol

from ..data.indices import is_integer
from ..problems.base import Problem
from ..tensors.factored import Offsets
from .progress import Progress
from .status import Record, Solution, Status


@dataclass(frozen=True, eq=False)
class Step:
    """A solver's state. A solver is a generator function ``solver(problem, point)`` of these.

    It yields its start and then one step for each iteration, and never checks a limit: it is
    stopped from outside. If it returns, it has converged, or it gives a `Status` of its own.

    Attributes
    ----------
    point, cost : object, float
        The current point, which the solver must not change later, and its objective.
    error : float
        A relative measure of what is left to do. The solver has converged once it is within `tol`.
    gradient_norm, gap : float, optional
        They go into the history.

    Examples
    --------
    >>> import manifold_tc as mtc, numpy as np
    >>> def descend(problem, x):
    ...     while True:
    ...         yield Step(x, problem.cost(x))
    ...         x = problem.step(x, -1.0 * problem.gradient(x), 0.5)
    >>> problem = mtc.HoMP(rank=9).problem(mtc.Observations.from_dense(np.eye(4)))
    >>> len(mtc.minimize(problem, descend, max_iterations=5).history)
    5
    """

    point: Any
    cost: float
    error: float = math.inf
    gradient_norm: float | None = None
    gap: float | None = None


Steps = Generator[Step, None, Status | None]


class Journal(Protocol):
    """Where fits are kept as they go, so that a killed call can resume."""

    def key(self, method: Any, obs: Any) -> str:
        """The name of the fit of `method` to `obs`."""

    def recall(self, key: str) -> Any:
        """What an earlier call had reached in that fit, or None."""

    def record(self, key: str, build: Callable[[], Any], finished: bool = False) -> None:
        """Offer the fit's current state, which is built only if it is to be kept."""


@dataclass(frozen=True)
class Control:
    """The settings of a call, which every fit within it obeys.

    Attributes
    ----------
    seed : int
    tol, max_iterations : optional
        None means the solver's own.
    deadline : float
        The time, on `time.monotonic`, at which to stop.
    callback : callable, optional
        The user's function of each `Record`. A true result stops the fit.
    progress : Progress
    observer : callable, optional
        Our own function of the problem and each `Step`, such as one that writes checkpoints.
    journal : Journal, optional
        The checkpoint, if there is one.
    rough : bool
        True for a fit that only guides a choice, and may stop at a looser tolerance.
    """

    seed: int = 0
    tol: float | None = None
    max_iterations: int | None = None
    deadline: float = math.inf
    callback: Callable[[Record], Any] | None = None
    progress: Progress = field(default_factory=Progress)
    observer: Callable[[Any, Step], None] | None = None
    journal: Journal | None = None
    rough: bool = False

    def __post_init__(self) -> None:
        if not is_integer(self.seed) or self.seed < 0:
            raise ValueError(f"seed must be a non-negative integer; got {self.seed!r}.")
        if self.tol is not None and not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a non-negative number; got {self.tol!r}.")
        limit = self.max_iterations
        if limit is not None and not (is_integer(limit) and limit >= 0):
            raise ValueError(f"max_iterations must be a non-negative integer; got {limit!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one record; got {self.callback!r}.")

    @property
    def remaining(self) -> float:
        """Seconds until the deadline."""
        return self.deadline - time.monotonic()

    def with_offsets(self, offsets: Offsets) -> Control:
        """The control for a fit of centred data, whose callback sees whole models."""
        if (callback := self.callback) is None:
            return self
        return replace(self, callback=lambda record: callback(record._with_offsets(offsets)))

    def preliminary(self, share: float = 1.0) -> Control:
        """The control for a rough, unobserved fit that may take `share` of the time left."""
        deadline = time.monotonic() + share * self.remaining
        return replace(self, tol=None, deadline=deadline, callback=None, observer=None, rough=True)


def deadline_after(max_time: float | None) -> float:
    """Turn a user's time limit into a deadline.

    Parameters
    ----------
    max_time : float or None
        Seconds from now, or None for no limit.

    Returns
    -------
    float
        A time on `time.monotonic`, or infinity.
    """
    if max_time is not None and not (isinstance(max_time, Real) and max_time >= 0):
        raise ValueError(f"max_time must be a non-negative number of seconds; got {max_time!r}.")
    return math.inf if max_time is None else time.monotonic() + float(max_time)


def drive(
    problem: Problem | None,
    steps: Steps,
    control: Control,
    *,
    tol: float,
    max_iterations: int,
    keep_best: bool = False,
) -> Solution:
    """Run a solver until it converges, meets a limit or is interrupted.

    Parameters
    ----------
    problem : Problem or None
        It is passed to the observer, and builds the tensors that a callback asks for.
    steps : generator of Step
        The start, and then one step for each iteration. It is closed at the end.
    control : Control
    tol, max_iterations : float, int
        They apply where `control` has none.
    keep_best : bool
        For a solver whose cost can rise: if it stops early, give its cheapest point, not its last.

    Returns
    -------
    Solution
        It has no tensor yet.
    """
    tol = tol if control.tol is None else control.tol
    limit = max_iterations if control.max_iterations is None else control.max_iterations
    began = time.monotonic()
    history: list[Record] = []
    best = step = next(steps)
    if not math.isfinite(step.cost):
        raise ValueError(
            f"The cost at the starting point is {step.cost}. Rescale the data, or start elsewhere."
        )
    status = None
    control.progress.begin_fit(None if control.rough else limit)
    try:
        while status is None:
            status = _reason_to_stop(step, tol, len(history) >= limit, control)
            if status is not None:
                break
            following = next(steps)
            if not math.isfinite(following.cost):
                status = Status.NOT_FINITE
                break
            step = following
            if not keep_best or step.cost <= best.cost:
                best = step
            record = Record(
                len(history) + 1,
                float(step.cost),
                float(step.error),
                time.monotonic() - began,
                step.gradient_norm,
                step.gap,
            )
            history.append(record)
            if _announce(problem, step, record, control):
                status = Status.CALLBACK
    except StopIteration as finished:
        status = finished.value or Status.CONVERGED
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    steps.close()
    final = step if status is Status.CONVERGED else best
    return Solution(final.point, float(final.cost), status, tuple(history), gap=final.gap)


def with_points(steps: Steps, convert: Callable[[Any], Any]) -> Steps:
    """Convert the points of a solver that works in a form of its own.

    Parameters
    ----------
    steps : generator of Step
    convert : callable
        From the solver's point to the problem's.

    Returns
    -------
    generator of Step
        The same steps and status, with the points converted.
    """
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as finished:
                return finished.value
            yield replace(step, point=convert(step.point))


def _announce(problem: Problem | None, step: Step, record: Record, control: Control) -> bool:
    """Tell the bar, the observer and the callback of an iteration. True if the last says stop."""
    control.progress.update(record)
    if control.observer is not None:
        control.observer(problem, step)
    if control.callback is None:
        return False
    return bool(control.callback(record._at(problem, step.point)))


def _reason_to_stop(step: Step, tol: float, exhausted: bool, control: Control) -> Status | None:
    """The status to end with at this step, if any. `exhausted` means that no iteration is left."""
    if step.error <= tol:
        return Status.CONVERGED
    if exhausted:
        return Status.MAX_ITERATIONS
    return Status.MAX_TIME if control.remaining <= 0 else None
