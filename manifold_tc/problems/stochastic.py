"""A cost that is a mean over many rows of data, and is only ever computed a batch at a time.

    f(x) = (1 / n) Σ_i loss_i(x) + term(x)

The user gives the mean over any *batch* of rows. The whole cost and its derivatives are weighted
sums over consecutive batches, so every solver runs in the memory of one batch. The mini-batch
solvers take `StochasticProblem.on_rows` instead, whose gradient is an unbiased estimate.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from autograd.tracer import getval
from pymanopt.manifolds.manifold import Manifold

from ..data.indices import is_integer
from ..manifolds.support import draw, nested
from .autodiff import Derivatives, as_autograd
from .base import D, P, Problem
from .points import leaves
from .riemannian import RiemannianProblem
from .shortcuts import require_changes
from .sums import Term, check_invariance
from .traits import Trait

#: A function of a point's arrays that autograd can differentiate.
Function = Callable[..., Any]

#: By default an epoch has this many steps, as far as the two bounds below allow.
_BATCHES = 100
#: Below this a step's time is all overhead.
_SMALLEST_DEFAULT_BATCH = 128
#: Above this the overhead no longer matters, and memory does.
_LARGEST_DEFAULT_BATCH = 8192


def stochastic(
    manifold: Manifold,
    loss: Callable[..., Any],
    samples: int,
    batch_size: int | None = None,
    autodiff: str = "autograd",
) -> Problem[Any, Any]:
    """A problem whose cost is a mean over rows of data, for the solvers "sgd" and "adam".

    They find their own step size, and an iteration of theirs is an epoch: one pass over all the
    rows, in a random order. Any other solver uses all the rows in each iteration. `loss` never
    gets more than `batch_size` rows at once. A `term` can be added.

    Parameters
    ----------
    manifold : pymanopt manifold
        One of ours or of pymanopt's.
    loss : callable
        ``loss(rows, *arrays)`` gives the mean loss over some rows, at the point with these arrays.
        `rows` is a NumPy array of integers below `samples`.
    samples : int
        The number of rows.
    batch_size : int, optional
        By default a hundredth of the rows, but at least 128 and at most 8,192.
    autodiff : {"autograd", "jax", "pytorch"}
        The library in which `loss` is written.

    Returns
    -------
    Problem
        Its default solver is "adam".

    Examples
    --------
    >>> import manifold_tc as mtc, pymanopt
    >>> data = np.random.default_rng(0).normal(size=(5000, 3)) * [1, 4, 1]
    >>> def loss(rows, x):
    ...     return -((data[rows] @ x) ** 2).mean()
    >>> problem = mtc.stochastic(pymanopt.manifolds.Sphere(3), loss, samples=5000)
    >>> abs(mtc.minimize(problem, "sgd", max_iterations=5).point).round(1).tolist()
    [0.0, 1.0, 0.0]
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"stochastic takes a manifold first; got {type(manifold).__name__}.")
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(rows, *arrays); got {loss!r}.")
    if not is_integer(samples) or samples < 1:
        raise ValueError(
            f"samples must be the number of rows, a positive integer; got {samples!r}."
        )
    if batch_size is None:
        batch_size = min(max(samples // _BATCHES, _SMALLEST_DEFAULT_BATCH), _LARGEST_DEFAULT_BATCH)
    if not is_integer(batch_size) or batch_size < 1:
        raise ValueError(f"batch_size must be a positive integer; got {batch_size!r}.")
    as_autograd(loss, autodiff)  # refuse an unknown or absent library now
    return StochasticProblem(manifold, loss, int(samples), int(min(batch_size, samples)), autodiff)


class _WeightedSum(RiemannianProblem[P, D]):
    """A cost ``Σ weight · function(arrays)``, whose summands are traced one at a time."""

    is_fitted_to_data = False

    def _summands(self) -> Iterator[tuple[float, Function]]:
        """Yield each weight and its function."""
        raise NotImplementedError

    def initial_point(self, seed: int = 0) -> P:
        return draw(self.manifold.random_point, np.random.default_rng(seed))

    def cost(self, point: P) -> float:
        arrays = list(leaves(point))
        return sum(weight * float(function(*arrays)) for weight, function in self._summands())

    def euclidean_gradient(self, point: P) -> Any:
        return self._cost_and_partials(point)[1]

    def euclidean_hessian(self, point: P, tangent: D) -> Any:
        arrays = list(leaves(point))
        changes = list(leaves(self.manifold.embedding(point, tangent)))
        require_changes(self.manifold, arrays, changes)
        total: list[Any] = [0.0] * len(arrays)
        for weight, function in self._summands():
            total = _accumulated(total, weight, Derivatives(function, arrays).hessian(changes))
        return nested(point, iter(total), list)

    def cost_and_gradient(self, point: P) -> tuple[float, Callable[[], D]]:
        cost, partials = self._cost_and_partials(point)
        return cost, partial(self.manifold.euclidean_to_riemannian_gradient, point, partials)

    def hessian_at(self, point: P) -> Callable[[D], D]:
        partials = self.euclidean_gradient(point)

        def product(tangent: D) -> D:
            euclidean = self.euclidean_hessian(point, tangent)
            return self.manifold.euclidean_to_riemannian_hessian(
                point, partials, euclidean, tangent
            )

        return product

    def _cost_and_partials(self, point: P) -> tuple[float, Any]:
        """The cost and its Euclidean gradient, from one pass over the summands."""
        arrays = list(leaves(point))
        cost = 0.0
        total: list[Any] = [0.0] * len(arrays)
        for weight, function in self._summands():
            derivatives = Derivatives(function, arrays)
            cost += weight * derivatives.value
            total = _accumulated(total, weight, derivatives.gradient)
        return cost, nested(point, iter(total), list)


class StochasticProblem(_WeightedSum[P, D]):
    """What `stochastic` returns. Its arguments are described there."""

    default_solver = "adam"

    def __init__(
        self, manifold: Manifold, loss: Function, samples: int, batch_size: int, autodiff: str
    ) -> None:
        super().__init__(manifold)
        self.samples = samples
        self.batch_size = batch_size
        self._loss = loss
        self._autodiff = autodiff
        self._term: Term | None = None

    def on_rows(self, rows: np.ndarray) -> RiemannianProblem[P, D]:
        """The problem of one batch of rows, with the whole of any added term."""
        functions: list[Function] = [partial(self._mean_loss, rows)]
        if self._term is not None:
            functions.append(self._term.function)
        return _Batch(self.manifold, functions)

    def __add__(self, other: Any) -> Problem[P, D]:
        if not isinstance(other, Term):
            return super().__add__(other)
        check_invariance(self, other)
        result = copy.copy(self)
        result._term = other if self._term is None else self._term + other
        return result

    def _summands(self) -> Iterator[tuple[float, Function]]:
        for first in range(0, self.samples, self.batch_size):
            rows = np.arange(first, min(first + self.batch_size, self.samples))
            yield len(rows) / self.samples, partial(self._mean_loss, rows)
        if self._term is not None:
            yield 1.0, self._term.function

    def _mean_loss(self, rows: np.ndarray, *arrays: Any) -> Any:
        """Call the user's loss, and refuse a result that is not one real number."""
        result = as_autograd(partial(self._loss, rows), self._autodiff)(*arrays)
        value = np.asarray(getval(result))
        if value.ndim or value.dtype.kind not in "fiu":
            got = f"shape {value.shape}" if value.ndim else repr(value.item())
            raise ValueError(
                f"loss(rows, *arrays) must return one real number, the rows' mean; got {got}."
            )
        return result

    def _traits(self) -> frozenset[Trait]:
        return frozenset({Trait.SMOOTH, Trait.STOCHASTIC})


class _Batch(_WeightedSum[P, D]):
    """The plain sum of a few functions."""

    def __init__(self, manifold: Manifold, functions: list[Function]) -> None:
        self.manifold = manifold  # it is corrected already
        self._functions = functions

    def _summands(self) -> Iterator[tuple[float, Function]]:
        return ((1.0, function) for function in self._functions)


def _accumulated(total: list[Any], weight: float, parts: list[np.ndarray]) -> list[np.ndarray]:
    """``total + weight * parts``, array by array."""
    return [so_far + weight * part for so_far, part in zip(total, parts, strict=True)]
