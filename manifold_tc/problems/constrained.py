"""`constrained`: a smooth problem under equalities ``h = 0`` and inequalities ``g ≤ 0``.

The entries of ``h`` and then of ``g`` form one vector ``c``, with a multiplier ``y_i`` for each.
The *Lagrangian* is ``f + ⟨y, c⟩``. With a weight ``w_i`` for each constraint, the *augmented
Lagrangian* is

    f + Σ_i (y_i v_i + w_i v_i² / 2),    v_i = c_i, or max(c_i, −y_i / w_i) for an inequality

Its gradient is the Lagrangian's at the multipliers ``y + w v``. Both are the problem plus a term,
so a backend keeps its compiled cost and its preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.tracer import getval

from ..manifolds.support import draw, nested
from .autodiff import Derivatives, as_autograd
from .base import D, P, Problem
from .hints import ExplainedError
from .points import PointCache, leaves
from .riemannian import RiemannianProblem, as_problem
from .sums import RiemannianSum, Sum, Term
from .traits import Trait
from .wrapper import Wrapper

Function = Callable[..., Any]


def constrained(
    problem: Problem | pymanopt.Problem,
    equal: Function | None = None,
    at_most: Function | None = None,
    autodiff: str = "autograd",
) -> ConstrainedProblem:
    """A smooth problem under the constraints ``equal(*arrays) == 0`` and ``at_most(*arrays) <= 0``.

    `minimize` solves it by an augmented Lagrangian, with the named optimizer inside. The cost and
    each constraint may have any units. The `Solution` has the cost alone, the `violation` and the
    `multipliers`. On spectrahedra and elliptopes, ``grow_rank=True`` also gives a `gap`.

    Parameters
    ----------
    problem : Problem or pymanopt.Problem
        Any with a smooth cost: your own on a manifold, a method's, or either plus a `term`.
    equal, at_most : callable, optional
        Smooth functions of the point's arrays. Each returns a real number or an array of any
        shape, with one constraint in each entry.
    autodiff : {"autograd", "jax", "pytorch"}
        The library in which both are written. The cost may be in another.

    Returns
    -------
    Problem

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> sphere = pymanopt.manifolds.Sphere(3)
    >>> height = pymanopt.Problem(sphere, pymanopt.function.autograd(sphere)(lambda x: x[2]))
    >>> solution = mtc.minimize(constrained(height, at_most=lambda x: 0.6 - x[0]))
    >>> round(solution.cost, 6), solution.multipliers.at_most.round(6).item()
    (-0.8, 0.75)
    """
    base = as_problem(problem)
    if equal is None and at_most is None:
        raise ValueError("constrained needs a function as equal=, as at_most=, or as both.")
    equalities = _as_functions(equal, "equal", autodiff)
    inequalities = _as_functions(at_most, "at_most", autodiff)
    if isinstance(base, ConstrainedProblem):
        equalities = [*base.constraints.equalities, *equalities]
        inequalities = [*base.constraints.inequalities, *inequalities]
        base = base.base
    if Trait.SMOOTH not in base._traits():
        raise ValueError(
            "constrained needs a smooth cost, and this problem has a penalty or a step of its own. "
            "Use the problem of Tucker, TT or plain CP, or for a convex set under spectral "
            "penalties, mtc.composite(within=) or mtc.composite(constraint=)."
        )
    constraints = Constraints(equalities, inequalities, _any_point(base))
    # Random weights, so that no symmetry among the constraints hides a fault.
    combined = constraints.linear_term(np.random.default_rng(0).random(constraints.count))
    _ = combined + base  # it checks that a function of the arrays suits this problem
    return ConstrainedProblem(base, constraints)


class Multipliers(NamedTuple):
    """The Lagrange multipliers, in the shapes of the two functions' results, or else empty."""

    equal: np.ndarray
    at_most: np.ndarray


class Constraints:
    """The user's functions as one vector, the equalities first.

    Parameters
    ----------
    equalities, inequalities : sequence of callable
        Functions for autograd.
    point : point
        Any, at which they are tried, to learn their shapes and to refuse a faulty one.
    """

    def __init__(
        self, equalities: Sequence[Function], inequalities: Sequence[Function], point: Any
    ) -> None:
        self.equalities = equalities
        self.inequalities = inequalities
        self._shapes = (
            _shape_of(equalities, "equal", point),
            _shape_of(inequalities, "at_most", point),
        )
        self._equality_count, inequality_count = (int(np.prod(shape)) for shape in self._shapes)
        self.count = self._equality_count + inequality_count
        self.is_inequality = np.arange(self.count) >= self._equality_count

    def _stacked(self, *arrays: Any) -> Any:
        """The vector ``c``, which autograd may be tracing."""
        return _joined([function(*arrays) for function in (*self.equalities, *self.inequalities)])

    def values(self, point: Any) -> np.ndarray:
        """The vector ``c`` at a point."""
        values = np.array(self._stacked(*leaves(point)), float)
        if len(values) != self.count:
            raise ValueError(
                f"The constraints had {self.count} entries at one point, and {len(values)} at "
                "another. Their number must not depend on the point, or on a rank that grows."
            )
        return values

    def broken(self, values: np.ndarray) -> np.ndarray:
        """The `values`, with zero for each inequality that holds."""
        return np.where(self.is_inequality, np.maximum(values, 0.0), values)

    def split(self, multipliers: np.ndarray) -> Multipliers:
        """Arrange a vector of multipliers as the user's functions arrange their results."""
        equal, at_most = np.split(multipliers.copy(), [self._equality_count])
        return Multipliers(equal.reshape(self._shapes[0]), at_most.reshape(self._shapes[1]))

    def joined(self, multipliers: Sequence[np.ndarray] | None) -> np.ndarray:
        """Undo `split`. Multipliers that belong to other constraints give zeros."""
        if multipliers is None or tuple(map(np.shape, multipliers)) != self._shapes:
            return np.zeros(self.count)
        return np.concatenate([np.ravel(part) for part in multipliers])

    def linear_term(self, multipliers: np.ndarray) -> Term:
        """What the Lagrangian adds to the cost."""
        return Term(lambda *arrays: anp.dot(multipliers, self._stacked(*arrays)))

    def penalty_term(self, multipliers: np.ndarray, weights: np.ndarray) -> Term:
        """What the augmented Lagrangian adds to the cost."""
        floors = np.where(self.is_inequality, -multipliers / weights, -np.inf)
        has_inequalities = self.is_inequality.any()

        def penalty(*arrays: Any) -> Any:
            values = self._stacked(*arrays)
            if has_inequalities:
                values = anp.where(getval(values) < floors, floors, values)
            return anp.dot(values, multipliers + (0.5 * weights) * values)

        return Term(penalty)


class ConstrainedProblem(Wrapper[P, D]):
    """`base` under `constraints`. Its cost and derivatives are those of `base` alone.

    It is no pymanopt problem, so that no optimizer can run on it and ignore the constraints.
    """

    default_solver = "trust_regions"

    def __init__(self, base: Problem[P, D], constraints: Constraints) -> None:
        super().__init__(base)
        self.constraints = constraints

    def cost(self, point: P) -> float:
        return self.base.cost(point)

    def gradient(self, point: P) -> D:
        return self.base.gradient(point)

    def hessian(self, point: P, direction: D) -> D:
        return self.base.hessian(point, direction)

    def inner(self, point: P, first: D, second: D) -> float:
        return self.base.inner(point, first, second)

    def __add__(self, other: Any) -> Problem[P, D]:
        if not isinstance(other, Term):
            return super().__add__(other)
        return ConstrainedProblem(other + self.base, self.constraints)

    def _traits(self) -> frozenset[Trait]:
        return frozenset()


def plus(problem: Problem, added: Term) -> Problem:
    """Add a term of the constraints, which `constrained` has checked already, to a problem.

    Parameters
    ----------
    problem : Problem
        A smooth one.
    added : Term

    Returns
    -------
    Problem
        It is on a manifold if `problem` is.
    """
    if isinstance(problem, Sum):
        added = problem.term + added
        problem = problem.base
    if isinstance(problem, RiemannianProblem):
        return Lagrangian(problem, added)
    return Sum(problem, added)


def without_cost(problem: Problem) -> Problem:
    """Replace a problem's cost by zero, so that the constraints can be studied alone.

    Parameters
    ----------
    problem : Problem
        A smooth one.

    Returns
    -------
    Problem
        It has the same points.
    """
    if isinstance(problem, RiemannianProblem):
        return _ZeroOnManifold(problem.manifold)
    return _ZeroOnArrays(problem)


class Lagrangian(RiemannianSum[P, D]):
    """A problem on a manifold plus a term of its constraints, each traced once at a point."""

    def __init__(self, base: RiemannianProblem[P, D], added: Term) -> None:
        super().__init__(base, added)
        self._base_hessians = PointCache(base.hessian_at, size=1)

    def cost(self, point: P) -> float:
        return self.base.cost(point) + self.derivatives(point).value

    def riemannian_hessian(self, point: P, tangent: D) -> D:
        theirs = self._base_hessians(point)(tangent)
        partials = nested(point, iter(self.derivatives(point).gradient))
        product = nested(point, iter(self._term_product(point, tangent)))
        own = self.manifold.euclidean_to_riemannian_hessian(point, partials, product, tangent)
        return own + theirs


class _ZeroOnManifold(RiemannianProblem):
    is_fitted_to_data = False

    def initial_point(self, seed: int = 0) -> Any:
        return draw(self.manifold.random_point, np.random.default_rng(seed))

    def cost(self, point: Any) -> float:
        return 0.0

    def euclidean_gradient(self, point: Any) -> Any:
        return _zeros_like(point)

    def euclidean_hessian(self, point: Any, tangent: Any) -> Any:
        return _zeros_like(point)

    def riemannian_gradient(self, point: Any) -> Any:
        return self.manifold.zero_vector(point)

    def riemannian_hessian(self, point: Any, tangent: Any) -> Any:
        return self.manifold.zero_vector(point)


class _ZeroOnArrays(Wrapper):
    def cost(self, point: Any) -> float:
        return 0.0

    def gradient(self, point: Any) -> Any:
        return _zeros_like(point)

    def hessian(self, point: Any, direction: Any) -> Any:
        return _zeros_like(point)

    def _traits(self) -> frozenset[Trait]:
        return self.base._traits()


def _zeros_like(point: Any) -> Any:
    return nested(point, (0.0 * array for array in leaves(point)))


def _any_point(problem: Problem) -> Any:
    """A point of the problem. A backend's own start may take long to compute."""
    if isinstance(problem, RiemannianProblem):
        return draw(problem.manifold.random_point, np.random.default_rng(0))
    return problem.initial_point()


def _as_functions(function: object, name: str, autodiff: str) -> list[Function]:
    """Convert the argument `name` to a list of no or one function for autograd."""
    if function is None:
        return []
    if not callable(function):
        raise TypeError(
            f"{name} must be one function of the point's arrays, which returns all its "
            f"constraints in one array; got a {type(function).__name__}."
        )
    return [as_autograd(function, autodiff)]


def _joined(results: Any) -> Any:
    """Flatten an array, or nested lists of them, to one vector."""
    parts = [anp.ravel(part) for part in leaves(results)]
    return parts[0] if len(parts) == 1 else anp.concatenate(parts or [np.empty(0)])


def _shape_of(functions: Sequence[Function], name: str, point: Any) -> tuple[int, ...]:
    """Try the functions that were given as `name`, and return the shape of their multipliers."""
    with np.errstate(all="ignore"):  # the point may be outside their domain
        results = [_checked_result(function, name, list(leaves(point))) for function in functions]
    if len(results) == 1 and not isinstance(results[0], list | tuple):
        return np.shape(results[0])
    return _joined(results).shape


def _checked_result(function: Function, name: str, arrays: list[np.ndarray]) -> Any:
    """Call a constraint, and refuse it unless it gives real numbers that have a derivative."""
    try:
        result = function(*arrays)
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, ExplainedError):
            raise
        shapes = ", ".join(str(np.shape(array)) for array in arrays)
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} is called with the point's arrays, of shapes {shapes}, and failed: {error}"
        ) from error
    for part in leaves(result):
        dtype = np.asarray(part).dtype
        if dtype.kind == "b":
            raise ValueError(f"{name} returned booleans. For a == b or a <= b, return a - b.")
        if dtype.kind == "c":
            raise ValueError(f"{name} is complex. Return its real and imaginary parts together.")
        if dtype.kind not in "fiu":
            raise ValueError(f"{name} must return real numbers; got {type(part).__name__}.")
    try:
        _ = Derivatives(lambda *traced: anp.sum(_joined(function(*traced))), arrays).gradient
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        if isinstance(error, ExplainedError):
            raise
        raise TypeError(
            f"{name} cannot be differentiated. Write it with autograd.numpy in place of numpy, or "
            f"with the library that autodiff= names, and assign to no array. ({error})"
        ) from error
    return result
