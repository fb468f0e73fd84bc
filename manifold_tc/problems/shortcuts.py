"""A pymanopt problem's derivatives, without the work that pymanopt repeats.

pymanopt computes the Euclidean gradient anew for each Hessian product. It also traces the cost and
its gradient anew, though neither depends on the direction, and it evaluates the cost a second time
for the gradient. Under PyTorch its Hessian fails for a cost that is linear, or ignores an array.
So a cost written for autograd, JAX or PyTorch is differentiated by `Derivatives` instead.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.autodiff import Function
from pymanopt.manifolds.manifold import Manifold

from ..manifolds.support import nested
from .autodiff import Derivatives, as_autograd, decorated_library
from .points import is_complex, leaves

_DERIVATIVES = (
    "euclidean_gradient",
    "riemannian_gradient",
    "euclidean_hessian",
    "riemannian_hessian",
)


def on_manifold(problem: pymanopt.Problem, manifold: Manifold) -> pymanopt.Problem:
    """Return an equal problem on another manifold with the same points.

    Parameters
    ----------
    problem : pymanopt.Problem
        It is not changed, and is returned as it is if it has that manifold already.
    manifold : pymanopt manifold
    """
    if problem.manifold is manifold:
        return problem
    result = copy.copy(problem)
    members = vars(result)  # pymanopt forbids setting some of them twice
    if "_original_cost" not in members:  # a subclass that does without pymanopt's constructor
        members["manifold"] = manifold
        return result
    # The derivatives that pymanopt has wrapped or derived refer to the old manifold.
    wrapped = {name: members[f"_{name}"] for name in _DERIVATIVES}
    given = {name: inspect.unwrap(each) for name, each in wrapped.items() if _is_given(each)}
    del members["manifold"]
    preconditioner = members.pop("preconditioner")
    cost = members["_original_cost"]
    pymanopt.Problem.__init__(result, manifold, cost, preconditioner=preconditioner, **given)
    return result


def with_own_derivatives(problem: pymanopt.Problem) -> pymanopt.Problem:
    """Return an equal problem whose cost is differentiated by `Derivatives`, where that can be.

    Parameters
    ----------
    problem : pymanopt.Problem
        It is returned as it is if it is of a subclass, has a gradient by hand, or uses another
        backend.
    """
    if type(problem) is not pymanopt.Problem:
        return problem
    cost = inspect.unwrap(problem.cost)
    if decorated_library(cost) is None or _is_given(problem.riemannian_gradient):
        return problem
    if _is_given(problem.euclidean_gradient):
        return problem
    hessians = {
        name: inspect.unwrap(getattr(problem, name))
        for name in ("euclidean_hessian", "riemannian_hessian")
        if _is_given(getattr(problem, name))
    }
    function = as_autograd(cost)
    result = pymanopt.Problem(problem.manifold, _Cost(function, problem.manifold), **hessians)
    # The preconditioner, and whatever the user has attached, such as `initial_point`.
    vars(result).update({name: value for name, value in vars(problem).items() if name[0] != "_"})
    return result


class _Cost(Function):
    """An autograd function of a point's arrays, in the form that pymanopt's decorators give."""

    def __init__(self, function: Callable[..., Any], manifold: Manifold) -> None:
        self.function = function
        self._manifold = manifold

    def __str__(self) -> str:
        return "Function <manifold_tc>"

    def __call__(self, *arrays: np.ndarray) -> Any:
        return self.function(*arrays)

    def get_gradient_operator(self) -> Callable[..., Any]:
        return lambda *arrays: self._unpacked(Derivatives(self.function, arrays).gradient)

    def get_hessian_operator(self) -> Callable[..., Any]:
        def product(*both: np.ndarray) -> Any:
            count = self._manifold.num_values
            arrays, changes = both[:count], both[count:]
            require_changes(self._manifold, arrays, changes)
            return self._unpacked(Derivatives(self.function, arrays).hessian(changes))

        return product

    def _unpacked(self, parts: list[np.ndarray]) -> Any:
        """pymanopt expects a list, but a lone array where a point is one."""
        return parts[0] if self._manifold.num_values == 1 else parts


class Shortcuts:
    """Quicker derivatives of a problem. Each gives None where the problem's own must be used.

    Parameters
    ----------
    problem : pymanopt.Problem
        As `with_own_derivatives` gives it.
    """

    def __init__(self, problem: pymanopt.Problem) -> None:
        self._problem = problem
        self._manifold = problem.manifold
        #: Whether the Riemannian gradient is pymanopt's own conversion of the Euclidean one.
        self._plain = type(problem) is pymanopt.Problem and not _is_given(
            problem.riemannian_gradient
        )
        cost = inspect.unwrap(problem.cost)
        #: The cost as an autograd function, if the Euclidean gradient comes from it.
        self._function = cost.function if isinstance(cost, _Cost) else None

    def cost_and_gradient(self, point: Any) -> tuple[float, Callable[[], Any]] | None:
        """The cost, and the Riemannian gradient as a backward pass over the cost's trace."""
        if self._function is None:
            return None
        derivatives = Derivatives(self._function, list(leaves(point)))

        def gradient() -> Any:
            euclidean = nested(point, iter(derivatives.gradient), list)
            return self._manifold.euclidean_to_riemannian_gradient(point, euclidean)

        return (derivatives.real_part if is_complex(point) else derivatives.value), gradient

    def hessian_at(self, point: Any) -> Callable[[Any], Any] | None:
        """The Riemannian Hessian at a point."""
        problem, manifold = self._problem, self._manifold
        if not self._plain or _is_given(problem.riemannian_hessian):
            return None
        by_hand = _is_given(problem.euclidean_hessian)
        if by_hand or self._function is None:
            gradient = problem.euclidean_gradient(point)
            euclidean: Callable[[Any], Any] = partial(problem.euclidean_hessian, point)
        else:
            gradient, euclidean = self._traced(self._function, point)
        checked = by_hand

        def product(tangent: Any) -> Any:
            nonlocal checked
            if not checked:
                changes = manifold.embedding(point, tangent)
                require_changes(manifold, list(leaves(point)), list(leaves(changes)))
                checked = True
            return manifold.euclidean_to_riemannian_hessian(
                point, gradient, euclidean(tangent), tangent
            )

        return product

    def _traced(self, function: Callable[..., Any], point: Any) -> tuple[Any, Callable[[Any], Any]]:
        """The Euclidean gradient, and the Hessian as a backward pass over that gradient's trace."""
        derivatives = Derivatives(function, list(leaves(point)))
        derivatives.prepare_hessian()

        def product(tangent: Any) -> Any:
            changes = list(leaves(self._manifold.embedding(point, tangent)))
            return nested(point, iter(derivatives.hessian(changes)), list)

        return nested(point, iter(derivatives.gradient), list), product


def _is_given(derivative: Callable[..., Any]) -> bool:
    """Whether the user wrote a derivative, as opposed to pymanopt deriving it."""
    return isinstance(inspect.unwrap(derivative), Function)


def require_changes(manifold: Manifold, arrays: Sequence[Any], changes: Sequence[Any]) -> None:
    """Refuse a manifold whose tangent vectors are not changes of the point's arrays."""
    if list(map(np.shape, arrays)) != list(map(np.shape, changes)):
        raise NotImplementedError(
            f"pymanopt's {manifold} has no Hessian by differentiation, whatever the cost. The "
            "solvers take differences of gradients instead. For matrices of a fixed rank, "
            "FixedRankTucker has an exact Hessian."
        )
