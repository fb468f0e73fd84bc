"""Tensors built from other tensors, as the automatic method returns them.

That method fits several models, each to the data in its own units or order, and averages them.
`Mapped` undoes the change of units, `Reordered` the change of order, and `Blend` is the average.
They wrap the fitted models instead of writing them out, so predictions need no dense tensor.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from ..data.indices import pick
from .factored import DenseTensor as DenseTensor
from .factored import FactoredTensor, Rank

_LARGEST_EXPONENT = 300.0  # keeps an exponential, and its square, finite
_SMALLEST_POSITIVE = 1e-300  # keeps a logarithm finite

_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda values: values,
    "probit": ndtr,
    "logistic": expit,
    "exp": lambda values: np.exp(np.minimum(values, _LARGEST_EXPONENT)),
    "log": lambda values: np.log(np.maximum(values, _SMALLEST_POSITIVE)),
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
        """Apply the map to values of the inner tensor, which it may overwrite.

        They are the (m,) values at (m, K) `indices`, or without those the whole dense tensor.
        """
        values = _LINKS[self.link](inner)
        values *= picked(self.scale, indices)
        values += picked(self.centre, indices)
        if self.logged is not None:
            values = np.where(picked(self.logged, indices), _LINKS["exp"](values), values)
        return values.clip(picked(self.lower, indices), picked(self.upper, indices), out=values)

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.outer(self.inner._values_at(indices), indices)

    def _expand(self) -> np.ndarray:
        return self.outer(self.inner._expand())


def picked(table: float | np.ndarray, indices: np.ndarray | None) -> float | np.ndarray:
    """Look up a number or an array at some entries of a tensor.

    Parameters
    ----------
    table : float or array
        An array has one axis for each mode, of the mode's size or of size 1.
    indices : (m, K) array or None
        None stands for the whole tensor.

    Returns
    -------
    float or array
        The (m,) values, or `table` itself if it is a number or there are no indices.
    """
    if indices is None or not isinstance(table, np.ndarray):
        return table
    return pick(table, indices)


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

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        return self.inner._values_at(moved(indices, self.positions))

    def _expand(self) -> np.ndarray:
        values = self.inner._expand()
        for mode, along in enumerate(self.positions):
            if along is not None:
                values = values.take(along, mode)
        return values


def moved(indices: np.ndarray, positions: tuple[np.ndarray | None, ...]) -> np.ndarray:
    """Return where entries go when the slices of a tensor are reordered.

    Parameters
    ----------
    indices : (m, K) array
    positions : tuple
        For each mode, the new position of each slice, or None if its order is kept.

    Returns
    -------
    (m, K) array
        A copy.
    """
    indices = indices.copy()
    for mode, along in enumerate(positions):
        if along is not None:
            indices[:, mode] = along[indices[:, mode]]
    return indices


def rescaled(inner: FactoredTensor, centre: float, scale: float, link: str = "identity") -> Mapped:
    """Return the tensor ``centre + scale · link(inner)``, for two numbers and a `Mapped` link."""
    ones = np.ones((1,) * len(inner.shape))
    return Mapped(inner, centre * ones, scale * ones, link)


@dataclass(frozen=True, eq=False, repr=False)
class Blend(FactoredTensor):
    """``Σ_j weights[0, j] · parts[j]``, and the same with ``weights[1]`` inside the `holes`.

    A hole is a region with little or no data, such as an empty fibre, where other models do best
    than among scattered gaps. Each is a boolean array that broadcasts to the tensor's shape.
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

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        rows = in_holes(self.holes, indices).view(np.int8)  # of `weights`: 1 inside a hole
        result = np.zeros(len(indices))
        for part, weights in zip(self.parts, self.weights.T, strict=True):
            result += weights[rows] * part._values_at(indices)
        return result

    def _expand(self) -> np.ndarray:
        inside = np.zeros((), bool)
        for hole in self.holes:
            inside = inside | hole
        result = np.zeros(self.shape)
        for part, weights in zip(self.parts, self.weights.T, strict=True):
            values = part._expand()
            values *= weights[inside.view(np.int8)]
            result += values
        return result


def in_holes(holes: tuple[np.ndarray, ...], indices: np.ndarray) -> np.ndarray:
    """Tell which entries lie in any of the `holes` of a `Blend`.

    Parameters
    ----------
    holes : tuple of boolean arrays
        Each broadcasts to the tensor's shape.
    indices : (m, K) array

    Returns
    -------
    (m,) boolean array
    """
    inside = np.zeros(len(indices), bool)
    for hole in holes:
        inside |= pick(hole, indices)
    return inside
