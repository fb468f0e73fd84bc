"""A pymanopt problem's derivatives, without the work that pymanopt repeats.

pymanopt computes the Euclidean gradient anew for each Hessian product. Under autograd it also
traces the cost and its gradient anew, though neither depends on the direction, and it evaluates
the cost a second time for the gradient.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.core import make_vjp
from autograd.tracer import getval, isbox
from pymanopt.autodiff import Function

from ..manifolds.support import nested
from .points import leaves


class Shortcuts:
    """Quicker derivatives of a problem. Each gives None where the problem's own must be used."""

    def __init__(self, problem: pymanopt.Problem) -> None:
        self._problem = problem
        self._manifold = problem.manifold
        #: Whether the Riemannian gradient is pymanopt's own conversion of the Euclidean one.
        self._plain = type(problem) is pymanopt.Problem and not _is_given(
            problem.riemannian_gradient
        )
        self._cost = inspect.unwrap(problem.cost)
        #: Whether that comes from autograd too. pymanopt names its backend only in `str`.
        self._traceable = (
            self._plain
            and str(self._cost) == "Function <Autograd>"
            and not _is_given(problem.euclidean_gradient)
        )

    def cost_and_gradient(self, point: Any) -> tuple[float, Callable[[], Any]] | None:
        """The cost, and the Riemannian gradient as a backward pass over the cost's trace."""
        if not self._traceable:
            return None
        backward, cost = make_vjp(partial(_tied, self._flat_cost), _flat(point))

        def gradient() -> Any:
            euclidean = _nested(point, leaves(backward(np.ones_like(cost))))
            return self._manifold.euclidean_to_riemannian_gradient(point, euclidean)

        return float(np.asarray(cost).item()), gradient

    def hessian_at(self, point: Any) -> Callable[[Any], Any] | None:
        """The Riemannian Hessian at a point."""
        problem, manifold = self._problem, self._manifold
        if not self._plain or _is_given(problem.riemannian_hessian):
            return None
        by_hand = _is_given(problem.euclidean_hessian)
        if by_hand or not self._traceable:
            gradient = problem.euclidean_gradient(point)
            euclidean: Callable[[Any], Any] = partial(problem.euclidean_hessian, point)
        else:
            gradient, euclidean = self._traced(point)
        # Autograd needs a tangent vector as a change of the point's arrays, which some are not.
        checked = by_hand

        def product(tangent: Any) -> Any:
            nonlocal checked
            if not checked and _shapes(point) != _shapes(manifold.embedding(point, tangent)):
                raise NotImplementedError(f"The {manifold} has no Hessian by differentiation.")
            checked = True
            return manifold.euclidean_to_riemannian_hessian(
                point, gradient, euclidean(tangent), tangent
            )

        return product

    def _flat_cost(self, arrays: Any) -> Any:
        """Call the user's function on one array, or on a flat tuple of them."""
        return self._cost(arrays) if self._manifold.point_layout == 1 else self._cost(*arrays)

    def _traced(self, point: Any) -> tuple[Any, Callable[[Any], Any]]:
        """The Euclidean gradient, and the Hessian as a backward pass over that gradient's trace."""
        first = autograd.grad(partial(_tied, self._flat_cost))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Output seems independent")  # a linear cost's
            backward, gradient = make_vjp(first, _flat(point))

        def product(tangent: Any) -> Any:
            return _nested(point, leaves(backward(_flat(self._manifold.embedding(point, tangent)))))

        return _nested(point, leaves(gradient)), product


def _tied(cost: Callable[[Any], Any], arrays: Any) -> Any:
    """Call the cost, and tie a constant result to the arrays, so that autograd does not warn.

    A cost may return a constant such as infinity outside its domain.
    """
    value = cost(arrays)
    if isbox(value):
        return value
    first = arrays[0] if isinstance(getval(arrays), tuple) else arrays
    return value + 0.0 * anp.sum(anp.real(first))


def _is_given(derivative: Callable[..., Any]) -> bool:
    """Whether the user wrote a derivative, as opposed to pymanopt deriving it."""
    return isinstance(inspect.unwrap(derivative), Function)


def _shapes(value: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in leaves(value)]


def _flat(value: Any) -> Any:
    """A nested point as the flat tuple that the user's function takes. One array stays as it is."""
    return tuple(leaves(value)) if isinstance(value, list | tuple) else value


def _nested(point: Any, arrays: Iterator[np.ndarray]) -> Any:
    """Autograd's flat derivatives, in the point's layout and pymanopt's complex convention."""
    return nested(point, map(np.conj, arrays), list)
