"""Many Hessian products of a pymanopt problem at one point, for less than pymanopt spends.

pymanopt computes the Euclidean gradient anew for each product, and under autograd traces the cost
and its gradient anew as well. Neither depends on the direction.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import autograd
import numpy as np
import pymanopt
from pymanopt.autodiff import Function

from .points import leaves


def shared_hessian(problem: pymanopt.Problem, point: Any) -> Callable[[Any], Any] | None:
    """The Riemannian Hessian at a point, or None if the problem has a way of its own to it."""
    derivatives = problem.riemannian_gradient, problem.riemannian_hessian
    if type(problem) is not pymanopt.Problem or any(map(_is_given, derivatives)):
        return None
    manifold, cost = problem.manifold, inspect.unwrap(problem.cost)
    by_hand = _is_given(problem.euclidean_gradient) or _is_given(problem.euclidean_hessian)
    if by_hand or str(cost) != "Function <Autograd>":
        gradient = problem.euclidean_gradient(point)
        euclidean = partial(problem.euclidean_hessian, point)
    else:
        gradient, euclidean = _traced(cost, manifold, point)
    shapes = [np.shape(leaf) for leaf in leaves(point)]

    def product(tangent: Any) -> Any:
        if not by_hand and shapes != list(
            map(np.shape, leaves(manifold.embedding(point, tangent)))
        ):
            raise NotImplementedError(f"The tangent vectors of the {manifold} are no derivatives.")
        return manifold.euclidean_to_riemannian_hessian(
            point, gradient, euclidean(tangent), tangent
        )

    return product


def _is_given(derivative: Callable[..., Any]) -> bool:
    """Whether the user wrote a derivative, as opposed to pymanopt deriving it."""
    return isinstance(inspect.unwrap(derivative), Function)


def _traced(cost: Function, manifold: Any, point: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The Euclidean gradient, and the Hessian as a backward pass over that gradient's trace."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent")  # a linear cost's gradient
        trace = autograd.make_vjp(autograd.grad(lambda arrays: cost(*arrays)))
        backward, gradient = trace(tuple(leaves(point)))

    def product(tangent: Any) -> Any:
        return _nested(point, iter(backward(tuple(leaves(manifold.embedding(point, tangent))))))

    return _nested(point, iter(gradient)), product


def _nested(point: Any, arrays: Iterator[np.ndarray]) -> Any:
    """Autograd's flat derivatives, in the point's layout and pymanopt's complex convention."""
    if isinstance(point, list | tuple):
        return [_nested(part, arrays) for part in point]
    return np.conj(next(arrays))
