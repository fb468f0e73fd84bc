"""A problem plus a smooth term that autograd, JAX or PyTorch differentiates.

``problem + mtc.term(function)`` keeps the *base* problem's own cost and derivatives, compiled or
not, and adds the term's. A term is a function of the point's arrays, so it is refused where the
base's gradient is not made of the partial derivatives in those arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymanopt

from ..data.messages import DataWarning, warn
from ..manifolds.support import draw, nested, rotated
from .autodiff import Derivatives, as_autograd
from .base import D, P, Problem
from .points import PointCache, leaves, moved
from .riemannian import RiemannianProblem, as_problem
from .shortcuts import require_changes
from .traits import Trait
from .wrapper import Wrapper


def term(function: Callable[..., Any], autodiff: str = "autograd") -> Term:
    """A smooth term to add to a problem, with an exact gradient and Hessian.

    The sum keeps the problem's compiled kernels, start and preconditioner. Terms can be added to
    each other and scaled.

    Parameters
    ----------
    function : callable
        A function of the point's arrays that returns a number.
    autodiff : {"autograd", "jax", "pytorch"}
        The library in which it is written: `autograd.numpy`, `jax.numpy` or `torch`. It gets that
        library's float64 arrays. Terms of different libraries can be added.

    Returns
    -------
    Term

    Examples
    --------
    >>> import autograd.numpy as anp
    >>> import manifold_tc as mtc
    >>> obs = mtc.Observations.from_dense(np.random.default_rng(0).random((6, 5, 4)))
    >>> rough = mtc.term(lambda core, u1, u2, u3: anp.sum(anp.diff(u1, axis=0) ** 2))
    >>> both = mtc.Tucker(rank=2, reg=0).problem(obs) + 0.1 * rough
    >>> mtc.check_hessian(both).passed, mtc.minimize(both).converged
    (True, True)
    """
    if not callable(function):
        raise TypeError(f"term takes a function of the point's arrays; got {function!r}.")
    return Term(as_autograd(function, autodiff))


@dataclass(frozen=True, eq=False)
class Term:
    """What `term` returns. `function` is for autograd, and includes every weight and summand."""

    function: Callable[..., Any]

    # Without this, a NumPy scalar on the left would make an array of objects.
    __array_ufunc__ = None

    def __add__(self, other: object) -> Any:
        """Add another term, which gives a term, or a problem, which gives a problem."""
        if isinstance(other, Term):
            return Term(lambda *arrays: self.function(*arrays) + other.function(*arrays))
        if isinstance(other, Problem):
            # A problem with a way of its own to add a term goes first.
            result = other.__add__(self)
            return _added(other, self) if result is NotImplemented else result
        if isinstance(other, pymanopt.Problem):
            return _added(as_problem(other), self)
        if callable(getattr(other, "build_problem", None)):
            raise TypeError("A term is added to a method's problem: method.problem(obs) + term.")
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    __radd__ = __add__

    def __mul__(self, weight: float) -> Term:
        if not isinstance(weight, Real):
            return NotImplemented
        if not math.isfinite(weight):
            raise ValueError(f"The weight of a term must be finite; got {weight}.")
        return Term(lambda *arrays: float(weight) * self.function(*arrays))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Term:
        return self * (1 / divisor) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> Term:
        return self * -1.0

    def __sub__(self, other: object) -> Term:
        return self + -other if isinstance(other, Term) else NotImplemented

    def __rsub__(self, other: object) -> Any:
        return (-self).__add__(other)

    def value(self, point: object) -> float:
        """The term at a point of any nesting."""
        arrays = list(leaves(point))
        try:
            value = self.function(*arrays)
        except TypeError as error:
            shapes = ", ".join(str(np.shape(array)) for array in arrays)
            raise TypeError(
                f"A term of this problem is called with {len(arrays)} arrays, of shapes "
                f"{shapes}, and this one failed: {error}"
            ) from error
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
            got = f"shape {np.shape(value)}" if np.ndim(value) else repr(value)
            raise ValueError(f"A term must return one real number; got {got}.")
        return float(value)


class Sum(Wrapper[P, D]):
    """``base + term``, where a direction is a change of the point's arrays."""

    def __init__(self, base: Problem[P, D], added: Term) -> None:
        Wrapper.__init__(self, base)
        self.term = added
        #: Gives the term's `Derivatives` at a point.
        self.derivatives = PointCache(lambda x: Derivatives(added.function, list(leaves(x))))

    def cost(self, point: P) -> float:
        return self.base.cost(point) + self.term.value(point)

    def smooth_cost(self, point: P) -> float:
        return self.base.smooth_cost(point) + self.term.value(point)

    def gradient(self, point: P) -> D:
        return _plus(self.base.gradient(point), self.derivatives(point).gradient)

    def hessian(self, point: P, direction: D) -> D:
        product = self.base.hessian(point, direction)
        return _plus(product, self.derivatives(point).hessian(list(leaves(direction))))

    def _traits(self) -> frozenset[Trait]:
        # A solver that needs more of the base than smoothness would not know of the term.
        return self.base._traits() & {Trait.SMOOTH}


class RiemannianSum(Sum[P, D], RiemannianProblem[P, D]):
    """``base + term`` on a manifold. The base may have Riemannian derivatives only."""

    base: RiemannianProblem[P, D]
    # These go through the Riemannian members below, and not through those of `Sum`.
    gradient = RiemannianProblem.gradient
    hessian = RiemannianProblem.hessian
    smooth_cost = RiemannianProblem.smooth_cost

    def __init__(self, base: RiemannianProblem[P, D], added: Term) -> None:
        RiemannianProblem.__init__(self, base.manifold)
        Sum.__init__(self, base, added)

    def euclidean_gradient(self, point: P) -> Any:
        return _plus(self.base.euclidean_gradient(point), self.derivatives(point).gradient)

    def euclidean_hessian(self, point: P, tangent: D) -> Any:
        return _plus(
            self.base.euclidean_hessian(point, tangent), self._term_product(point, tangent)
        )

    def riemannian_gradient(self, point: P) -> D:
        partials = nested(point, iter(self.derivatives(point).gradient))
        own = self.manifold.euclidean_to_riemannian_gradient(point, partials)
        return own + self.base.riemannian_gradient(point)

    def riemannian_hessian(self, point: P, tangent: D) -> D:
        theirs = self.base.hessian_at(point)(tangent)
        partials = nested(point, iter(self.derivatives(point).gradient))
        product = nested(point, iter(self._term_product(point, tangent)))
        own = self.manifold.euclidean_to_riemannian_hessian(point, partials, product, tangent)
        return own + theirs

    def preconditioner(self, point: P, tangent: D) -> D:
        return self.base.preconditioner(point, tangent)

    def _term_product(self, point: P, tangent: D) -> list[np.ndarray]:
        """The term's Euclidean Hessian times a tangent vector, as a flat list of arrays."""
        changes = list(leaves(self.manifold.embedding(point, tangent)))
        require_changes(self.manifold, list(leaves(point)), changes)
        return self.derivatives(point).hessian(changes)


def _added(problem: Problem, added: Term) -> Sum:
    """Check that a term suits a problem, and build their sum. Sums are merged, not nested."""
    if isinstance(problem, RiemannianProblem):
        check_invariance(problem, added)
    else:
        _check_arrays(problem, added)
    if isinstance(problem, Sum):
        added = problem.term + added
        problem = problem.base
    if isinstance(problem, RiemannianProblem):
        return RiemannianSum(problem, added)
    return Sum(problem, added)


def check_invariance(problem: RiemannianProblem, added: Term) -> None:
    """Warn if the term tells apart arrays that the manifold takes for the same point."""
    rng = np.random.default_rng(0)
    point = draw(problem.manifold.random_point, rng)
    with np.errstate(all="ignore"):
        value = added.value(point)
        other = rotated(problem.manifold, point, rng)
        if other is point:  # the manifold knows of no other arrays for it
            return
        change = abs(added.value(other) - value)
        # Off the manifold too, since on it a term may be zero but for rounding.
        size = np.fmax(abs(value), abs(added.value(moved(point, point, -0.01))))
    if change > 1e-6 * size:
        warn(
            DataWarning(
                "The term changes when a factor is rotated, so it is not a function on this "
                "manifold, and optimizers will ignore that freedom.",
                "Write it in terms of U Uᵀ or of the tensor.",
                code="not-invariant",
            )
        )


def _check_arrays(problem: Problem, added: Term) -> None:
    """Refuse a problem whose gradient is not the partial derivatives in its point's arrays."""
    unwrapped = problem._without_offsets()
    name = type(unwrapped[0] if unwrapped else problem).__name__
    point = problem.initial_point()
    remedy = (
        "Add it to the problem of Tucker or CP, or write the whole smooth cost for mtc.composite."
    )

    def shapes(value: object) -> list[tuple[int, ...] | None]:
        return [np.shape(a) if isinstance(a, np.ndarray | Real) else None for a in leaves(value)]

    if None in shapes(point) or shapes(gradient := problem.gradient(point)) != shapes(point):
        raise TypeError(
            f"A term cannot be added to a {name}: its points and directions stay factored or "
            f"sparse, and the gradient of a term would be dense. {remedy}"
        )
    rng = np.random.default_rng(0)
    # A random direction, laid out like the gradient.
    probe = _plus(gradient, (rng.standard_normal(np.shape(a)) - a for a in leaves(gradient)))
    plain = Problem.inner(problem, point, probe, probe)
    if not math.isclose(problem.inner(point, probe, probe), plain, rel_tol=1e-6):
        raise TypeError(
            f"A term cannot be added to a {name}: it has an inner product of its own, in which "
            f"the gradient of a term is unknown. {remedy}"
        )
    added.value(point)


def _plus(vector: Any, arrays: Iterable[np.ndarray]) -> Any:
    """A nested vector plus the flat list of another's arrays."""
    return nested(vector, (a + b for a, b in zip(leaves(vector), arrays, strict=True)))
