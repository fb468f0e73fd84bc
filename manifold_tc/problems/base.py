"""The interface that every problem has, whichever solver it is given to.

A *point* is whatever the problem optimizes over: an array, a list of factors, a sum of atoms. A
*direction* is a change of a point. A solver handles both through the problem's members alone.
"""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeVar

import numpy as np

from .._former_names import FormerNames
from ..kernels.runtime import serial_blas
from ..manifolds.support import nested
from ..tensors.convert import Model
from ..tensors.factored import DenseTensor, FactoredTensor, Offsets
from .points import leaves, like, moved
from .traits import Trait

P = TypeVar("P")  # a point
D = TypeVar("D")  # a direction


class Problem(FormerNames, ABC, Generic[P, D]):
    """An objective ``cost = smooth_cost + penalty`` on given data.

    What a point is depends on the problem. A direction has ``+``, ``-`` and a scalar ``*``, and
    stays sparse or factored where the problem is. A solver that uses only the members below runs
    on every problem.

    A problem of your own needs `initial_point`, `cost`, `gradient` and `tensor`. The defaults of
    the rest suit a smooth cost whose point is a number, an array or a list of arrays.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> obs = mtc.Observations.from_dense(np.random.default_rng(0).random((4, 5, 6)))
    >>> problem = mtc.NORT(reg=0.1).problem(obs)
    >>> x = problem.initial_point()
    >>> problem.cost(problem.step(x, -1.0 * problem.gradient(x), 0.5)) < problem.cost(x)
    True
    """

    _former_names = (
        "checked_point",
        "duality_gap",
        "random_direction",
        "smooth_cost_along",
        "snapshot",
        "threads",
        "uses_kernels",
    )

    #: The solver that `minimize` uses unless it is given another.
    default_solver: str = "gradient_descent"
    #: The shape of the tensor that a point stands for, where that is known.
    shape: tuple[int, ...] | None = None
    #: Whether compiled kernels do the heavy work, so that BLAS must leave them the cores.
    _uses_kernels: bool = False

    @abstractmethod
    def initial_point(self, seed: int = 0) -> P:
        """A point to start from."""

    @abstractmethod
    def cost(self, point: P) -> float:
        """The objective."""

    @abstractmethod
    def gradient(self, point: P) -> D:
        """The gradient of `smooth_cost`, with respect to `inner`."""

    @abstractmethod
    def tensor(self, point: P) -> FactoredTensor:
        """The model that a point stands for. A problem of your own may give a dense array."""

    def smooth_cost(self, point: P) -> float:
        """The part of the objective that has a gradient."""
        return self.cost(point)

    def step(self, point: P, direction: D, size: float) -> P:
        """The move along `size` times `direction` that the problem's structure allows.

        It is a retraction on a manifold, the prox of `size` times the penalty after a straight
        move, or for pursuit the atom best aligned with the direction. For a small enough size,
        a step against the gradient lowers `cost`, unless the point is stationary.
        """
        return moved(point, direction, size)

    def inner(self, point: P, first: D, second: D) -> float:
        """The inner product of two directions at a point."""
        pairs = zip(leaves(first), leaves(second), strict=True)
        return float(sum(np.vdot(a, b).real for a, b in pairs))

    def point_from(self, tensor: Model) -> P:
        """A point whose model is `tensor`, or is as near to it as the problem allows.

        `tensor` is a factored tensor of any form, a result that holds one, or a dense array.
        """
        raise ValueError(
            f"{type(self).__name__} cannot turn a tensor into one of its points. Give it a "
            "point_from method, start from a point, or leave init out and delete any checkpoint."
        )

    def hessian(self, point: P, direction: D) -> D:
        """The derivative of `gradient` along a direction. No solver insists on it."""
        raise NotImplementedError(f"{type(self).__name__} has no hessian method.")

    def __add__(self, other: Any) -> Problem[P, D]:
        """The problem with a `term` added to its smooth part."""
        if inspect.isroutine(other):
            raise TypeError(
                "To add a function to a problem, wrap it: problem + mtc.term(function)."
            )
        return NotImplemented  # the term does the adding

    # The rest serves `minimize` and the checks.

    def _checked_point(self, point: object) -> P:
        """A user's start as a valid point, or a ValueError that says what is wrong with it."""
        return like(self.initial_point(), point)

    def _threads(self) -> AbstractContextManager[None]:
        """A context that gives the cores to whatever does this problem's heavy work."""
        return serial_blas() if self._uses_kernels else nullcontext()

    def _duality_gap(self, point: P) -> float | None:
        """A bound on the cost's relative excess over the optimum, if the point alone gives one."""
        return None

    def _random_direction(self, point: P, rng: np.random.Generator) -> D:
        """A random direction at a point, of no particular length."""
        gradient: Any = self.gradient(point)
        arrays = (rng.standard_normal(np.shape(array)) for array in leaves(gradient))
        return nested(gradient, arrays, type(gradient))

    def _smooth_cost_along(self, point: P, direction: D, size: float) -> float:
        """`smooth_cost` on a curve from the point with velocity `direction`: no prox is taken."""
        move = moved if self._has_penalty() else self.step
        return self.smooth_cost(move(point, direction, size))

    def _snapshot(self, point: P) -> FactoredTensor | None:
        """As much of the model as a warm start needs, for a checkpoint."""
        return model_at(self, point)

    def _traits(self) -> frozenset[Trait]:
        """What this problem offers to solvers. Each solver says which traits it needs."""
        # The smooth solvers would ignore a subclass's own penalty, move or metric.
        if self._has_penalty() or self._overrides("step") or self._overrides("inner"):
            return frozenset()
        return frozenset({Trait.SMOOTH})

    def _has_penalty(self) -> bool:
        """Whether `cost` may be more than `smooth_cost`, so that `step` takes a prox."""
        return self._overrides("smooth_cost")

    def _overrides(self, member: str) -> bool:
        return getattr(type(self), member) is not getattr(Problem, member)

    def _without_offsets(self) -> tuple[Problem[P, D], Offsets] | None:
        """The problem on centred data that this one wraps, and the offsets; else None."""
        return None


def model_at(problem: Problem[P, D], point: P) -> FactoredTensor | None:
    """Build the model that a point stands for.

    Parameters
    ----------
    problem : Problem
    point : point of that problem

    Returns
    -------
    FactoredTensor or None
        None where the problem's points stand for no tensor. A user's dense array is wrapped.
    """
    try:
        tensor = problem.tensor(point)
    except NotImplementedError:
        return None
    return DenseTensor(tensor) if isinstance(tensor, np.ndarray) else tensor
