"""Smooth problems on a manifold. They are pymanopt problems too, and pymanopt's become ours.

The *Euclidean* gradient and Hessian are the partial derivatives in a point's arrays. The manifold
turns them into the *Riemannian* ones, which are tangent vectors. `RiemannianProblem` is the base of
the backends' problems, and `PymanoptProblem` puts a user's cost behind the same interface.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Grassmann, Oblique, PSDFixedRank, Sphere, Stiefel
from pymanopt.manifolds.manifold import Manifold

from ..manifolds.corrections import Elliptope, corrected
from ..manifolds.fixed_rank import FixedRank
from ..manifolds.spectrahedron import Spectrahedron
from ..manifolds.support import draw
from ..tensors.convert import Model, as_factored
from ..tensors.factored import FactoredTensor
from .base import Problem
from .points import is_complex
from .shortcuts import Shortcuts, on_manifold, with_own_derivatives
from .starts import point_on
from .traits import Trait

P = TypeVar("P")  # a point
D = TypeVar("D")  # a tangent vector

_DOT_METRIC = (
    Elliptope,
    Euclidean,
    Grassmann,
    Oblique,
    PSDFixedRank,
    Spectrahedron,
    Sphere,
    Stiefel,
)


def has_dot_metric(manifold: Manifold) -> bool:
    """Whether the metric is the arrays' dot product, and transport the orthogonal projection."""
    return type(manifold) in _DOT_METRIC


class RiemannianProblem(Problem[P, D], pymanopt.Problem):
    """A problem that pymanopt's optimizers can run.

    Subclasses give `cost`, `euclidean_gradient` and `euclidean_hessian` on whole points, or
    override the Riemannian ones. pymanopt's constructor only wraps flat functions, so it is
    not called. `manifold` is the given one, with any flaw of pymanopt's corrected.
    """

    default_solver = "trust_regions"
    #: Whether `initial_point` comes from data, and the problem has a minimum without added terms.
    is_fitted_to_data = True

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = corrected(manifold)
        if isinstance(manifold, FixedRank):
            self.shape = manifold.shape

    def euclidean_gradient(self, point: P) -> Any:
        """The gradient in the ambient space."""
        raise NotImplementedError

    def euclidean_hessian(self, point: P, tangent: D) -> Any:
        """The derivative of `euclidean_gradient` along a tangent vector."""
        raise NotImplementedError

    def riemannian_gradient(self, point: P) -> D:
        """The gradient on the manifold."""
        return self.manifold.euclidean_to_riemannian_gradient(point, self.euclidean_gradient(point))

    def riemannian_hessian(self, point: P, tangent: D) -> D:
        """The Hessian on the manifold, applied to a tangent vector."""
        return self.manifold.euclidean_to_riemannian_hessian(
            point, self.euclidean_gradient(point), self.euclidean_hessian(point, tangent), tangent
        )

    def cost_and_gradient(self, point: P) -> tuple[float, Callable[[], D]]:
        """The cost, and a function for `riemannian_gradient` that may reuse its work."""
        return float(self.cost(point)), partial(self.riemannian_gradient, point)

    def hessian_at(self, point: P) -> Callable[[D], D]:
        """`riemannian_hessian` at one point, for many products that may share work."""
        return partial(self.riemannian_hessian, point)

    def preconditioner(self, point: P, tangent: D) -> D:
        """A positive definite stand-in for the inverse Hessian."""
        return tangent

    def gradient(self, point: P) -> D:
        return self.riemannian_gradient(point)

    def hessian(self, point: P, direction: D) -> D:
        return self.riemannian_hessian(point, direction)

    def step(self, point: P, direction: D, size: float) -> P:
        return self.manifold.retraction(point, direction * float(size))  # type: ignore[operator]

    def inner(self, point: P, first: D, second: D) -> float:
        return float(self.manifold.inner_product(point, first, second).real)

    def _checked_point(self, point: object) -> P:
        own_start = self.initial_point if self.is_fitted_to_data else None
        return point_on(self.manifold, point, self.cost, own_start)

    def point_from(self, tensor: Model) -> P:
        if not isinstance(self.manifold, FixedRank):
            raise ValueError(
                f"A tensor cannot be turned into a point of the {self.manifold}. "
                "Start from a point, or leave init out."
            )
        start = as_factored(tensor, self.manifold.shape, allow_complex=self.manifold._is_complex)
        return self._checked_point(start)

    def tensor(self, point: Any) -> FactoredTensor:
        if not isinstance(self.manifold, FixedRank):
            raise NotImplementedError(f"A point of the {self.manifold} stands for no tensor.")
        return self.manifold.tensor(point)

    def _random_direction(self, point: P, rng: np.random.Generator) -> D:
        return draw(self.manifold.random_tangent_vector, rng, point)

    def _traits(self) -> frozenset[Trait]:
        return frozenset({Trait.SMOOTH})


class PymanoptProblem(RiemannianProblem[P, D]):
    """A user's `pymanopt.Problem`, behind the common interface."""

    is_fitted_to_data = False
    _cost_is_checked = False

    def __init__(self, problem: pymanopt.Problem) -> None:
        super().__init__(problem.manifold)
        self.wrapped = with_own_derivatives(on_manifold(problem, self.manifold))
        self._shortcuts = Shortcuts(self.wrapped)

    def initial_point(self, seed: int = 0) -> P:
        """A random point, unless the user's problem has a start of its own."""
        if hasattr(self.wrapped, "initial_point"):
            return self.wrapped.initial_point(seed=seed)
        return draw(self.manifold.random_point, np.random.default_rng(seed))

    def cost(self, point: P) -> float:
        value = self.wrapped.cost(point)
        if not self._cost_is_checked:  # at the start only: a trial step may leave the cost's domain
            _require_real_cost(value)
            self._cost_is_checked = True
        return float(np.real(value))

    def euclidean_gradient(self, point: P) -> Any:
        return self.wrapped.euclidean_gradient(point)

    def euclidean_hessian(self, point: P, tangent: D) -> Any:
        return self.wrapped.euclidean_hessian(point, tangent)

    def riemannian_gradient(self, point: P) -> D:
        return self.wrapped.riemannian_gradient(point)

    def riemannian_hessian(self, point: P, tangent: D) -> D:
        return self.wrapped.riemannian_hessian(point, tangent)

    def inner(self, point: P, first: Any, second: Any) -> float:
        if has_dot_metric(self.manifold):  # pymanopt takes a slow way to it
            return float(np.vdot(first, second).real)
        return super().inner(point, first, second)

    def hessian_at(self, point: P) -> Callable[[D], D]:
        return self._shortcuts.hessian_at(point) or super().hessian_at(point)

    def cost_and_gradient(self, point: P) -> tuple[float, Callable[[], D]]:
        if not self._cost_is_checked and is_complex(point):
            self.cost(point)  # the shortcut would drop an imaginary part unseen
        return self._shortcuts.cost_and_gradient(point) or super().cost_and_gradient(point)

    def preconditioner(self, point: P, tangent: D) -> D:
        return self.wrapped.preconditioner(point, tangent)


def _require_real_cost(value: Any) -> None:
    """Refuse a cost whose imaginary part is more than rounding."""
    if not np.iscomplexobj(value):
        return
    if np.any(np.abs(np.imag(value)) > 1e-8 * np.abs(value)):
        raise ValueError(
            f"The cost must be a real number; got {value}. If its data are complex, take abs() of "
            "the residuals. For complex points, use a manifold like FixedRankTT(dtype=complex)."
        )


def as_problem(problem: object) -> Problem[Any, Any]:
    """Put any problem that a user may give behind the common interface.

    Parameters
    ----------
    problem : Problem or pymanopt.Problem
        Anything else raises TypeError.

    Returns
    -------
    Problem
        The same object if it is one already.
    """
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, pymanopt.Problem):
        return PymanoptProblem(problem)
    raise TypeError(
        f"Expected a manifold_tc.Problem or a pymanopt.Problem; got {type(problem).__name__}. "
        "For a method's problem, call method.problem(obs)."
    )
