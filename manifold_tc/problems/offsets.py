"""A problem that was posed on centred data, as its user sees it.

With the option `center`, a method takes *offsets* off the data: one vector for each mode, standing
for the tensor ``offsets[0][i] + offsets[1][j] + …``. Points, costs and derivatives are those of the
centred problem. Only the tensors that go in and out must include the offsets.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..tensors.convert import Model, as_factored
from ..tensors.factored import FactoredTensor, Offsets
from .base import D, P, Problem
from .riemannian import RiemannianProblem
from .traits import Trait
from .wrapper import Wrapper


def with_offsets(problem: Problem[P, D], offsets: Offsets) -> Problem[P, D]:
    """Wrap a problem on centred data, so that the tensors that it gives and takes are whole.

    Parameters
    ----------
    problem : Problem
        It is shared with the result, and not changed.
    offsets : sequence of ndarray
        What was taken off the data: a vector for each mode, of that mode's size.

    Returns
    -------
    Problem
        It has every attribute of `problem`, and is a pymanopt problem if that is one.
    """
    if isinstance(problem, RiemannianProblem):
        return RiemannianOffsetProblem(problem, offsets)
    return OffsetProblem(problem, offsets)


class OffsetProblem(Wrapper[P, D]):
    """`base`, with `offsets` added to its tensors. Our solvers run on `base` itself."""

    def __init__(self, base: Problem[P, D], offsets: Offsets) -> None:
        Wrapper.__init__(self, base)
        self.offsets = offsets
        self.default_solver = base.default_solver
        self._uses_kernels = base._uses_kernels

    def __getattr__(self, name: str) -> Any:
        """Look up on `base` what only its backend has, such as `manifold` or `prox`."""
        # Copying and unpickling ask for attributes before there is a `base`.
        if name == "base" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.base, name)

    def tensor(self, point: P) -> FactoredTensor:
        return self.base.tensor(point).shifted(self.offsets)

    def _snapshot(self, point: P) -> FactoredTensor | None:
        centred = self.base._snapshot(point)
        return None if centred is None else centred.shifted(self.offsets)

    def point_from(self, tensor: Model) -> P:
        whole = as_factored(tensor, [len(offset) for offset in self.offsets])
        return self.base.point_from(whole.shifted(self.offsets, -1.0))

    def __add__(self, other: Any) -> Problem[P, D]:
        total = self.base.__add__(other)
        if total is NotImplemented:
            return NotImplemented
        return with_offsets(total, self.offsets)

    def _without_offsets(self) -> tuple[Problem[P, D], Offsets]:
        return self.base, self.offsets

    # The rest does not depend on the offsets.

    def cost(self, point: P) -> float:
        return self.base.cost(point)

    def smooth_cost(self, point: P) -> float:
        return self.base.smooth_cost(point)

    def _smooth_cost_along(self, point: P, direction: D, size: float) -> float:
        return self.base._smooth_cost_along(point, direction, size)

    def gradient(self, point: P) -> D:
        return self.base.gradient(point)

    def hessian(self, point: P, direction: D) -> D:
        return self.base.hessian(point, direction)

    def inner(self, point: P, first: D, second: D) -> float:
        return self.base.inner(point, first, second)

    def _duality_gap(self, point: P) -> float | None:
        return self.base._duality_gap(point)

    def _traits(self) -> frozenset[Trait]:
        return self.base._traits()


class RiemannianOffsetProblem(OffsetProblem[P, D], RiemannianProblem[P, D]):
    """The same on a manifold, where pymanopt's optimizers and sums of terms need more members."""

    base: RiemannianProblem[P, D]

    def euclidean_gradient(self, point: P) -> Any:
        return self.base.euclidean_gradient(point)

    def euclidean_hessian(self, point: P, tangent: D) -> Any:
        return self.base.euclidean_hessian(point, tangent)

    def riemannian_gradient(self, point: P) -> D:
        return self.base.riemannian_gradient(point)

    def riemannian_hessian(self, point: P, tangent: D) -> D:
        return self.base.riemannian_hessian(point, tangent)

    def cost_and_gradient(self, point: P) -> tuple[float, Callable[[], D]]:
        return self.base.cost_and_gradient(point)

    def hessian_at(self, point: P) -> Callable[[D], D]:
        return self.base.hessian_at(point)

    def preconditioner(self, point: P, tangent: D) -> D:
        return self.base.preconditioner(point, tangent)
