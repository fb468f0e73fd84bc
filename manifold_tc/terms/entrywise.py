"""Convex terms on a whole tensor that are not smooth, but have a closed prox.

The *prox* of a term ``h`` with the step ``t`` takes ``V`` to the ``W`` of least
``t h(W) + ½‖W − V‖²``. For the ℓ1 distance to some data it is soft thresholding, and for a closed
convex set, whose term is 0 inside and infinite outside, it is the projection. The splitting solvers
treat such a term as they do a `TraceNorm`: it gets a copy of the point. Where the tensor is a sum
of *parts*, as under the latent norm, the term acts on their sum.

Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors*, section 4.5.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..data.observations import Observations
from ..data.values import as_real

Shape = tuple[int, ...]
#: A projection may move its own result by this share of the norm, for rounding or a tolerance.
_IDEMPOTENT = 1e-6


class ProxTerm(ABC):
    """A convex term on the sum of `count` parts, each of the given `shape`."""

    #: It has no spectral penalty, so whatever concerns those passes it over.
    weight = 0.0

    def __init__(self, shape: Shape, count: int) -> None:
        self.shapes = dict.fromkeys(range(count), shape)
        self._shape = shape

    @abstractmethod
    def _value(self, tensor: np.ndarray) -> float:
        """Return the term at a tensor, which is taken to lie in its domain."""

    @abstractmethod
    def _prox(self, tensor: np.ndarray, step: float) -> np.ndarray:
        """Return the prox at a tensor, which is left as it is."""

    @property
    def slope(self) -> float:
        """The norm of a typical subgradient, or 0 if the term has no scale of its own."""
        return 0.0

    def zeros(self) -> np.ndarray:
        """Return a zero matrix for this term's copy, with a row for each part."""
        return np.zeros((len(self.shapes), math.prod(self._shape)))

    def views(self, matrix: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each part's position, and its row of `matrix` as a writable view in its shape."""
        return ((at, row.reshape(self._shape)) for at, row in enumerate(matrix))

    def matrix(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return a new matrix with a row for each part."""
        return np.array([part.ravel() for part in parts], float)

    def value(self, parts: Sequence[np.ndarray]) -> float:
        """Return the term at the sum of the parts."""
        return self._value(sum(parts[1:], parts[0]))

    def prox(self, parts: Sequence[np.ndarray], step: float) -> list[np.ndarray]:
        """Return the prox in the parts, as new arrays.

        Only their sum matters to the term, so they share its move equally. That is `count` times
        cheaper than moving one of them, which multiplies the step.
        """
        if len(parts) == 1:
            return [self._prox(parts[0], step)]  # no rounding, so that bounds hold exactly
        total = sum(parts[1:], parts[0])
        move = (self._prox(total, step * len(parts)) - total) / len(parts)
        return [part + move for part in parts]


class L1Distance(ProxTerm):
    """``Σ weights · |W − targets|``, for dense `targets` and `weights` that are 0 in the gaps."""

    def __init__(self, targets: np.ndarray, weights: np.ndarray, count: int = 1) -> None:
        super().__init__(targets.shape, count)
        self.targets = targets
        self.weights = weights

    @classmethod
    def to_entries(cls, obs: Observations, count: int = 1) -> L1Distance:
        """Return the distance to observed entries, each with its own weight."""
        targets, weights = np.zeros((2, *obs.shape))
        cells = tuple(obs.indices.T)
        targets[cells] = obs.values
        weights[cells] = 1.0 if obs.weights is None else obs.weights
        return cls(targets, weights, count)

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.weights))

    def _value(self, tensor: np.ndarray) -> float:
        return float(np.vdot(self.weights, np.abs(tensor - self.targets)))

    def _prox(self, tensor: np.ndarray, step: float) -> np.ndarray:
        reach = step * self.weights
        return np.clip(self.targets, tensor - reach, tensor + reach)


class ConvexSet(ProxTerm):
    """The closed convex set onto which `project` maps a tensor."""

    def __init__(self, project: Callable[[np.ndarray], np.ndarray], shape: Shape, count: int):
        super().__init__(shape, count)
        self._project = project

    def _value(self, tensor: np.ndarray) -> float:
        return 0.0

    def _prox(self, tensor: np.ndarray, step: float) -> np.ndarray:
        return self._project(tensor)


def l1_distance(data: Any, shape: Shape, count: int) -> L1Distance:
    """Check the option `l1` of `composite`, and build its term.

    Parameters
    ----------
    data : array or Observations
        NaN and masked values are gaps.
    shape : tuple of int
        The tensor's.
    count : int
        The number of parts that add up to it.

    Returns
    -------
    L1Distance
    """
    if not isinstance(data, Observations):
        data = Observations.from_dense(as_real(data, "l1"))
    if data.shape != shape:
        raise ValueError(f"l1 must hold data of the shape {shape}; got {data.shape}.")
    return L1Distance.to_entries(data, count)


def convex_set(within: Any, shape: Shape, count: int) -> ConvexSet:
    """Check the option `within` of `composite`, and build its term.

    Parameters
    ----------
    within : (lower, upper) or callable
        Bounds, each None or broadcast to `shape`, or a function that projects onto the set.
    shape : tuple of int
        The tensor's.
    count : int
        The number of parts that add up to it.

    Returns
    -------
    ConvexSet
    """
    if callable(within):
        return ConvexSet(_checked_projection(within, shape), shape, count)
    if not isinstance(within, tuple | list) or len(within) != 2:
        raise TypeError(
            "within must be bounds, such as (0, None), or a function that projects a tensor onto "
            f"a closed convex set; got {type(within).__name__}."
        )
    lower = _bound(within[0], -math.inf, shape, "lower")
    upper = _bound(within[1], math.inf, shape, "upper")
    empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
    if empty.any():
        index = tuple(np.argwhere(empty)[0].tolist())
        raise ValueError(
            f"No value lies within the bounds at {index}, {lower[index]:g} and {upper[index]:g}. "
            "Give them as (lower, upper)."
        )
    return ConvexSet(lambda tensor: np.clip(tensor, lower, upper), shape, count)


def _bound(given: Any, absent: float, shape: Shape, side: str) -> np.ndarray:
    """Return one side's bound for each entry. None stands for the infinite bound, `absent`."""
    bound = as_real(absent if given is None else given, f"The {side} bound")
    if np.isnan(bound).any():
        raise ValueError(f"The {side} bound holds NaN. Write {absent} where there is none.")
    try:
        return np.broadcast_to(bound.copy(), shape)
    except ValueError:
        raise ValueError(
            f"The {side} bound has the shape {bound.shape}, which does not broadcast to {shape}."
        ) from None


def _checked_projection(
    function: Callable[[np.ndarray], Any], shape: Shape
) -> Callable[[np.ndarray], np.ndarray]:
    """Wrap a user's projection, so that it may work in place. Refuse what is clearly none."""

    def project(tensor: np.ndarray) -> np.ndarray:
        result = as_real(function(tensor.copy()), "The projection of within")
        if result.shape != shape:
            raise ValueError(
                f"within must return a tensor of the shape {shape}; it gave {result.shape}."
            )
        return result.copy()  # the function may hand out one array again and again

    once = project(np.random.default_rng(0).normal(size=shape))
    twice = project(once)
    if not np.linalg.norm(twice - once) <= _IDEMPOTENT * max(float(np.linalg.norm(once)), 1.0):
        raise ValueError(
            "within is no projection: it moves its own result, or gives NaN. It must return the "
            "nearest tensor in a closed convex set."
        )
    return project
