"""The interface that every backend's problem has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
import pymanopt

from ..tensors.factored import FactoredTensor

T = TypeVar("T")


class Problem(ABC):
    """A formulation on given data. What a point is depends on the formulation."""

    @abstractmethod
    def initial_point(self, seed: int = 0) -> Any:
        """A point to start from."""

    @abstractmethod
    def cost(self, point: Any) -> float:
        """The objective."""

    @abstractmethod
    def gradient(self, point: Any) -> Any:
        """The Riemannian gradient, or for a proximal problem that of its smooth part."""

    @abstractmethod
    def tensor(self, point: Any) -> FactoredTensor:
        """The model that a point stands for."""

    def snapshot(self, point: Any) -> FactoredTensor:
        """As much of the model as a warm start needs, for a checkpoint."""
        return self.tensor(point)


class RiemannianProblem(Problem, pymanopt.Problem):
    """A problem that pymanopt's optimizers can run.

    Subclasses give `cost`, `euclidean_gradient` and `euclidean_hessian` on whole points, or
    override the Riemannian ones. pymanopt's constructor only wraps flat functions, so it is
    not called.
    """

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold

    def euclidean_gradient(self, point: Any) -> Any:
        """The gradient in the ambient space."""
        raise NotImplementedError

    def euclidean_hessian(self, point: Any, tangent: Any) -> Any:
        """The derivative of `euclidean_gradient` along a tangent vector."""
        raise NotImplementedError

    def riemannian_gradient(self, point: Any) -> Any:
        """The gradient on the manifold."""
        return self.manifold.euclidean_to_riemannian_gradient(point, self.euclidean_gradient(point))

    def riemannian_hessian(self, point: Any, tangent: Any) -> Any:
        """The Hessian on the manifold, applied to a tangent vector."""
        return self.manifold.euclidean_to_riemannian_hessian(
            point, self.euclidean_gradient(point), self.euclidean_hessian(point, tangent), tangent
        )

    def preconditioner(self, point: Any, tangent: Any) -> Any:
        """A positive definite stand-in for the inverse Hessian."""
        return tangent

    def gradient(self, point: Any) -> Any:
        return self.riemannian_gradient(point)


def leaves(point: Any) -> Iterator[np.ndarray]:
    """The arrays in a point of any nesting."""
    if isinstance(point, list | tuple):
        for part in point:
            yield from leaves(part)
    else:
        yield point


class PointCache(Generic[T]):
    """Remembers `compute(point)` for the current point and the one on trial.

    Points are compared by value, so changing one in place never gives a stale answer.
    """

    def __init__(self, compute: Callable[[Any], T], size: int = 2) -> None:
        self._compute, self._size = compute, size
        self._slots: list[tuple[list[np.ndarray], T]] = []

    def __call__(self, point: Any) -> T:
        arrays, slots = list(leaves(point)), self._slots
        for slot in slots:
            if all(map(np.array_equal, slot[0], arrays)):
                self._slots = [slot, *(other for other in slots if other is not slot)]
                return slot[1]
        self._slots = slots = slots[: self._size - 1]  # free the oldest before computing
        value = self._compute(point)
        self._slots = [([np.array(array) for array in arrays], value), *slots]
        return value
