"""Tensors built from other tensors, as the automatic method returns them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from ..data.indices import pick
from .factored import DenseTensor as DenseTensor
from .factored import FactoredTensor, Rank

_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda values: values,
    "probit": ndtr,
    "logistic": expit,
    "exp": lambda values: np.exp(np.minimum(values, 300.0)),
    "log": lambda values: np.log(np.maximum(values, 1e-300)),
    "square": lambda values: np.maximum(values, 0.0) ** 2,
}


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(FactoredTensor):
    """``clip(centre + scale · link(inner), lower, upper)``, entry by entry.

    `centre` and `scale` have one axis for each mode, and broadcast. `link` is ``"identity"``,
    ``"probit"``, ``"logistic"``, ``"exp"``, ``"log"`` or ``"square"``. The bounds may broadcast
    too. Where the mask `logged` is true, the exponential is taken before clipping.
    """

    inner: FactoredTensor
    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"
    lower: float | np.ndarray = -math.inf
    upper: float | np.ndarray = math.inf
    logged: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def rank(self) -> Rank | None:
        return self.inner.rank

    def outer(self, inner: np.ndarray, indices: np.ndarray | None = None) -> np.ndarray:
        """The map of `inner` values, which it overwrites: at `indices`, or of the whole tensor."""
        values = _LINKS[self.link](inner)
        values *= picked(self.scale, indices)
        values += picked(self.centre, indices)
        if self.logged is not None:
            values = np.where(picked(self.logged, indices), _LINKS["exp"](values), values)
        return values.clip(picked(self.lower, indices), picked(self.upper, indices), out=values)

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.outer(self.inner.values_at(indices), indices)

    def expand(self) -> np.ndarray:
        return self.outer(self.inner.expand())


def picked(table: float | np.ndarray, indices: np.ndarray | None) -> float | np.ndarray:
    """A number as it is, or an array that broadcasts at any (m, K) `indices`."""
    return table if indices is None or not isinstance(table, np.ndarray) else pick(table, indices)


@dataclass(frozen=True, eq=False, repr=False)
class Reordered(FactoredTensor):
    """`inner` with its slices in another order: slice i of mode k is its ``positions[k][i]``."""

    inner: FactoredTensor
    positions: tuple[np.ndarray | None, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def rank(self) -> Rank | None:
        return self.inner.rank

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.inner.values_at(moved(indices, self.positions))

    def expand(self) -> np.ndarray:
        values = self.inner.expand()
        for mode, along in enumerate(self.positions):
            values = values if along is None else values.take(along, mode)
        return values


def moved(indices: np.ndarray, positions: tuple[np.ndarray | None, ...]) -> np.ndarray:
    """A copy of (m, K) `indices`, with each mode's looked up in its `positions`, if it has any."""
    indices = indices.copy()
    for mode, along in enumerate(positions):
        if along is not None:
            indices[:, mode] = along[indices[:, mode]]
    return indices


def rescaled(inner: FactoredTensor, centre: float, scale: float, link: str = "identity") -> Mapped:
    """``centre + scale · link(inner)`` for two numbers."""
    ones = np.ones((1,) * len(inner.shape))
    return Mapped(inner, centre * ones, scale * ones, link)


@dataclass(frozen=True, eq=False, repr=False)
class Blend(FactoredTensor):
    """``Σ_j weights[0, j] · parts[j]``, and the same with ``weights[1]`` inside the `holes`.

    Each of `holes` is a boolean array that broadcasts to the tensor's shape.
    """

    parts: tuple[FactoredTensor, ...]
    weights: np.ndarray
    holes: tuple[np.ndarray, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    @property
    def rank(self) -> None:
        return None

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        kinds = in_holes(self.holes, indices).view(np.int8)
        result = np.zeros(len(indices))
        for part, weights in zip(self.parts, self.weights.T, strict=True):
            result += weights[kinds] * part.values_at(indices)
        return result

    def expand(self) -> np.ndarray:
        inside = np.zeros((), bool)
        for hole in self.holes:
            inside = inside | hole
        result = np.zeros(self.shape)
        for part, weights in zip(self.parts, self.weights.T, strict=True):
            values = part.expand()
            values *= weights[inside.view(np.int8)]
            result += values
        return result


def in_holes(holes: tuple[np.ndarray, ...], indices: np.ndarray) -> np.ndarray:
    """Whether each of the (m, K) indices lies in one of the `holes`."""
    inside = np.zeros(len(indices), bool)
    for hole in holes:
        inside |= pick(hole, indices)
    return inside
