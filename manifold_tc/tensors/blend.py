"""Tensors built from other tensors, as the automatic method returns them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from ..data.indices import pick
from .factored import FactoredTensor, Rank

_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda values: values,
    "probit": ndtr,
    "logistic": expit,
    "exp": lambda values: np.exp(np.minimum(values, 300.0)),
    "square": lambda values: np.maximum(values, 0.0) ** 2,
}


@dataclass(frozen=True, eq=False, repr=False)
class DenseTensor(FactoredTensor):
    """A model with no smaller form than its `values`."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def rank(self) -> None:
        return None

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.values[tuple(indices.T)].astype(np.float64)

    def expand(self) -> np.ndarray:
        return self.values.astype(np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(FactoredTensor):
    """``clip(centre + scale · link(inner), lower, upper)``, entry by entry.

    `centre` and `scale` have one axis for each mode, and broadcast. `link` is ``"identity"``,
    ``"probit"``, ``"logistic"``, ``"exp"`` or ``"square"``.
    """

    inner: FactoredTensor
    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def rank(self) -> Rank | None:
        return self.inner.rank

    def _map(self, values: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        values = _LINKS[self.link](values)
        values *= scale
        values += centre
        return values.clip(self.lower, self.upper, out=values)

    def values_at(self, indices: np.ndarray) -> np.ndarray:
        inner = self.inner.values_at(indices)
        return self._map(inner, pick(self.centre, indices), pick(self.scale, indices))

    def expand(self) -> np.ndarray:
        return self._map(self.inner.expand(), self.centre, self.scale)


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
