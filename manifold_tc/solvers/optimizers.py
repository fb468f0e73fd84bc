"""Our Riemannian solvers as pymanopt optimizers, and `minimize`."""

from __future__ import annotations

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from ..manifolds.support import draw
from .conjugate_gradients import conjugate_gradients
from .driver import Control, Steps, deadline_after, drive
from .progress import open_progress
from .status import Record, Solution
from .trust_regions import trust_regions


class _DrivenOptimizer(Optimizer):
    """A pymanopt optimizer on the shared driver: silent, and with a relative tolerance."""

    default_iterations: int

    def __init__(self, control: Control | None = None) -> None:
        super().__init__(verbosity=0)
        self._control = control or Control()

    @abstractmethod
    def _steps(self, problem: Any, point: Any) -> Steps: ...

    def solve(self, problem: Any, point: Any = None) -> Solution:
        """Minimise from `point`, the problem's own start, or a random one."""
        if point is None and hasattr(problem, "initial_point"):
            point = problem.initial_point(seed=self._control.seed)
        elif point is None:
            point = draw(problem.manifold.random_point, np.random.default_rng(self._control.seed))
        steps = self._steps(problem, point)
        return drive(
            problem, steps, self._control, tol=1e-8, max_iterations=self.default_iterations
        )

    def run(self, problem: Any, *, initial_point: Any = None) -> OptimizerResult:
        began = time.time()
        solution = self.solve(problem, initial_point)
        return self._return_result(
            start_time=began,
            point=solution.point,
            cost=solution.cost,
            iterations=len(solution.history),
            stopping_criterion=solution.status.message,
        )


class TrustRegions(_DrivenOptimizer):
    """Trust regions, on differences of gradients where the problem has no Hessian."""

    default_iterations = 1000

    def _steps(self, problem: Any, point: Any) -> Steps:
        try:
            problem.riemannian_hessian(point, problem.riemannian_gradient(point))
            hessian = None
        except NotImplementedError:
            hessian = _difference_hessian(problem)
        return trust_regions(problem, point, hessian=hessian, deadline=self._control.deadline)


class ConjugateGradients(_DrivenOptimizer):
    """Conjugate gradients."""

    default_iterations = 10_000

    def _steps(self, problem: Any, point: Any) -> Steps:
        return conjugate_gradients(problem, point)


def _difference_hessian(problem: Any) -> Callable[[Any, Any], Any]:
    manifold = problem.manifold

    def hessian(point: Any, tangent: Any) -> Any:
        size = 1e-6 / float(manifold.norm(point, tangent) or 1.0)
        moved = manifold.retraction(point, size * tangent)
        ahead = manifold.transport(moved, point, problem.riemannian_gradient(moved))
        return (1 / size) * (ahead - problem.riemannian_gradient(point))

    return hessian


_OPTIMIZERS = {"trust_regions": TrustRegions, "conjugate_gradients": ConjugateGradients}


def minimize(
    problem: pymanopt.Problem,
    optimizer: str = "trust_regions",
    *,
    seed: int = 0,
    init: Any = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Record], Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve any pymanopt problem.

    Parameters
    ----------
    problem : pymanopt.Problem
        With a gradient. Trust regions use its Hessian if it has one.
    optimizer : {"trust_regions", "conjugate_gradients"}
    seed : int
        Seeds the start. NumPy's global generator is left as it was.
    init : point or Solution, optional
        Where to start.
    tol : float, optional
        The gradient norm to reach, as a share of the first; 1e-8 by default. A point that
        rounding lets no step improve has converged too.
    max_iterations, max_time, callback, progress
        As in `complete`.

    Examples
    --------
    >>> sphere = pymanopt.manifolds.Sphere(3)
    >>> @pymanopt.function.autograd(sphere)
    ... def cost(x):
    ...     return x @ np.diag([3.0, 2.0, 5.0]) @ x
    >>> solution = minimize(pymanopt.Problem(sphere, cost))
    >>> round(solution.cost, 9), solution.converged
    (2.0, True)
    """
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"minimize takes a pymanopt.Problem; got {type(problem).__name__}. "
            "A method that is not Riemannian is solved by complete()."
        )
    if optimizer not in _OPTIMIZERS:
        raise ValueError(
            f"Unknown optimizer {optimizer!r}. Use one of {', '.join(map(repr, _OPTIMIZERS))}."
        )
    control = Control(seed, tol, max_iterations, deadline_after(max_time), callback)
    with open_progress(progress) as bar:
        solver = _OPTIMIZERS[optimizer](replace(control, progress=bar))
        return solver.solve(problem, init.point if isinstance(init, Solution) else init)
