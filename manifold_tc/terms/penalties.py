"""Spectral penalties: functions ``sum_i kappa(sigma_i)`` of a matrix's singular values.

The nuclear norm shrinks every singular value alike. The nonconvex penalties flatten out, so they
remove small values and leave large ones nearly unbiased. Solvers need each one's *prox* (proximal
map), which acts on each singular value alone. Where its objective has several local minima, the
closed forms below list the candidates and take the best.

The formulas are those of Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex
overlapped nuclear norm regularization*, Table 1, with SCAD's last piece made continuous.
"""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

__all__ = ["LSP", "MCP", "SCAD", "TNN", "CappedL1", "Nuclear", "Penalty"]

#: The sizes of the grids of a numerical prox. The first is fine, so as to find the right local
#: minimum, and each later one spans the two cells around the best point so far.
_GRID_SIZES = (513, 65, 65, 65, 65)


class Penalty(ABC):
    """A non-decreasing function ``kappa`` of each singular value, with ``kappa(0) = 0``.

    A subclass needs only `value`. Its `prox` is then found numerically; override that where a
    closed form exists.

    Examples
    --------
    >>> class SquareRoot(Penalty):
    ...     def value(self, sigma):
    ...         return np.sqrt(sigma)
    >>> SquareRoot().prox(np.array([4.25, 1.0]), 1.0).round(6)
    array([4., 0.])
    """

    @abstractmethod
    def value(self, sigma: np.ndarray) -> np.ndarray:
        """``kappa`` of each singular value. They decrease along the last axis."""

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        """For each ``sigma``, the ``y >= 0`` of least ``(y - sigma)²/2 + weight kappa(y)``."""
        # The minimiser lies in [0, sigma], because kappa does not decrease.
        best = sigma / 2.0
        radius = sigma / 2.0
        for points in _GRID_SIZES:
            grid = best + radius * np.linspace(-1.0, 1.0, points)[:, None]
            best = self._best_of(grid, sigma, weight)
            radius = radius * 2 / (points - 1)
        return self._best_of([0 * sigma, best], sigma, weight)

    def resolved(self, weight: float) -> Penalty:
        """This penalty with any parameter that was left out set to suit ``prox(., weight)``."""
        return self

    @property
    def _is_nuclear_norm(self) -> bool:
        """Whether this is exactly the nuclear norm: convex, with soft thresholding as its prox."""
        return False

    @property
    def _free_values(self) -> int:
        """How many of the largest singular values carry no penalty."""
        return 0

    def _best_of(
        self, candidates: list[np.ndarray] | np.ndarray, sigma: np.ndarray, weight: float
    ) -> np.ndarray:
        """Return, for each singular value, the candidate at which the prox's objective is least."""
        stacked = np.clip(candidates, 0.0, sigma)
        costs = 0.5 * (stacked - sigma) ** 2 + weight * self.value(stacked)
        return np.take_along_axis(stacked, costs.argmin(axis=0)[None], axis=0)[0]


def _check_above(penalty: Penalty, name: str, bound: float) -> None:
    """Refuse the parameter `name` unless it is left out, or finite and above `bound`."""
    value = getattr(penalty, name)
    if value is None:
        return
    if not (isinstance(value, numbers.Real) and bound < float(value) < np.inf):
        owner = type(penalty).__name__
        raise ValueError(f"{owner} needs a finite {name} above {bound:g}, not {value!r}.")


def _given(value: float | None, name: str = "theta") -> float:
    """Return a parameter's value, or raise if it was left out and has not been `resolved`."""
    if value is None:
        raise ValueError(f"This penalty has no {name} yet: give one, or call resolved(weight).")
    return value


@dataclass(frozen=True)
class Nuclear(Penalty):
    """The convex penalty ``kappa(s) = s``.

    Examples
    --------
    >>> Nuclear().prox(np.array([3.0, 0.5]), 1.0)
    array([2., 0.])
    """

    def value(self, sigma: np.ndarray) -> np.ndarray:
        return sigma

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        return np.maximum(sigma - weight, 0.0)

    @property
    def _is_nuclear_norm(self) -> bool:
        return type(self) is Nuclear  # a subclass may have changed `value`


@dataclass(frozen=True)
class CappedL1(Penalty):
    """``kappa(s) = min(s, theta)``. Left out, ``theta`` is twice the prox's weight.

    Examples
    --------
    >>> CappedL1(theta=2.0).prox(np.array([3.0, 1.5, 0.5]), 1.0)
    array([3. , 0.5, 0. ])
    """

    theta: float | None = None

    def __post_init__(self) -> None:
        _check_above(self, "theta", 0)

    def value(self, sigma: np.ndarray) -> np.ndarray:
        return np.minimum(sigma, _given(self.theta))

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        return self._best_of([sigma - weight, sigma], sigma, weight)

    def resolved(self, weight: float) -> Penalty:
        return replace(self, theta=self.theta or 2.0 * weight or 1.0)


@dataclass(frozen=True)
class LSP(Penalty):
    """The log-sum penalty ``kappa(s) = log(1 + s / theta)``.

    Left out, ``theta`` is the square root of the prox's weight.

    Examples
    --------
    >>> LSP(theta=1.0).prox(np.array([3.25, 0.5]), 1.0)
    array([3., 0.])
    """

    theta: float | None = None

    def __post_init__(self) -> None:
        _check_above(self, "theta", 0)

    def value(self, sigma: np.ndarray) -> np.ndarray:
        return np.log1p(sigma / _given(self.theta))

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        theta = _given(self.theta)
        root = np.sqrt(np.maximum((sigma + theta) ** 2 - 4.0 * weight, 0.0))
        # The larger stationary point, in a form that does not cancel when theta is large.
        stationary = sigma - 2.0 * weight / (sigma + theta + root)
        return self._best_of([0 * sigma, stationary], sigma, weight)

    def resolved(self, weight: float) -> Penalty:
        return replace(self, theta=self.theta or float(np.sqrt(weight)) or 1.0)


@dataclass(frozen=True)
class TNN(Penalty):
    """The truncated nuclear norm: the ``theta`` largest singular values are free.

    Left out, ``theta`` is chosen on held-out entries by a method that can, and is 1 otherwise.

    Examples
    --------
    >>> TNN(theta=1).prox(np.array([3.0, 2.0, 0.5]), 1.0)
    array([3., 1., 0.])
    """

    theta: int | None = None

    def __post_init__(self) -> None:
        theta = self.theta
        if theta is not None and not (isinstance(theta, numbers.Integral) and theta >= 0):
            raise ValueError(f"TNN's theta counts singular values: 0, 1, 2, ..., not {theta!r}.")

    def value(self, sigma: np.ndarray) -> np.ndarray:
        return np.where(np.arange(sigma.shape[-1]) < _given(self.theta), 0.0, sigma)

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        free = np.arange(sigma.shape[-1]) < _given(self.theta)
        return np.where(free, sigma, np.maximum(sigma - weight, 0.0))

    def resolved(self, weight: float) -> Penalty:
        return replace(self, theta=1 if self.theta is None else self.theta)

    @property
    def _free_values(self) -> int:
        return self.theta or 0


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation.

    ``kappa`` has slope 1 up to ``knee``; the slope then falls linearly, to 0 at ``theta * knee``.
    Left out, ``knee`` is the prox's weight.

    Examples
    --------
    >>> SCAD(theta=3.0, knee=1.0).prox(np.array([4.0, 2.5, 1.5]), 1.0)
    array([4. , 2. , 0.5])
    """

    theta: float = 3.7
    knee: float | None = None

    def __post_init__(self) -> None:
        _given(self.theta)
        _check_above(self, "theta", 2)
        _check_above(self, "knee", 0)

    def value(self, sigma: np.ndarray) -> np.ndarray:
        knee = _given(self.knee, "knee")
        clipped = np.minimum(sigma, self.theta * knee)
        return clipped - np.maximum(clipped - knee, 0.0) ** 2 / (2.0 * (self.theta - 1.0) * knee)

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        knee = _given(self.knee, "knee")
        span = (self.theta - 1.0) * knee
        candidates = [np.minimum(sigma - weight, knee), sigma]
        if weight < span:  # otherwise the middle piece is concave, and least at an end
            candidates.append((span * sigma - weight * self.theta * knee) / (span - weight))
        return self._best_of(candidates, sigma, weight)

    def resolved(self, weight: float) -> Penalty:
        return replace(self, knee=self.knee or weight or 1.0)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty: ``s - s² / (2 theta)`` up to ``theta``, and constant beyond.

    Left out, ``theta`` is three times the prox's weight.

    Examples
    --------
    >>> MCP(theta=2.0).prox(np.array([3.0, 1.5, 0.5]), 1.0)
    array([3., 1., 0.])
    """

    theta: float | None = None

    def __post_init__(self) -> None:
        _check_above(self, "theta", 0)

    def value(self, sigma: np.ndarray) -> np.ndarray:
        theta = _given(self.theta)
        clipped = np.minimum(sigma, theta)
        return clipped - clipped**2 / (2.0 * theta)

    def prox(self, sigma: np.ndarray, weight: float) -> np.ndarray:
        theta = _given(self.theta)
        if weight < theta:
            return np.clip(theta * (sigma - weight) / (theta - weight), 0.0, sigma)
        return self._best_of([0 * sigma, sigma], sigma, weight)

    def resolved(self, weight: float) -> Penalty:
        return replace(self, theta=self.theta or 3.0 * weight or 1.0)


_BY_NAME: dict[str, type[Penalty]] = {
    "capped_l1": CappedL1,
    "lsp": LSP,
    "tnn": TNN,
    "scad": SCAD,
    "mcp": MCP,
    "nuclear": Nuclear,
}


def as_penalty(penalty: str | Penalty) -> Penalty:
    """Return the penalty that a user's option stands for: a name gives default parameters."""
    if isinstance(penalty, Penalty):
        return penalty
    names = ", ".join(map(repr, _BY_NAME))
    if not isinstance(penalty, str):
        raise TypeError(f"penalty must be one of {names} or a Penalty instance, not {penalty!r}.")
    if penalty not in _BY_NAME:
        raise ValueError(f"Unknown penalty {penalty!r}. Choose from {names}, or pass a Penalty.")
    return _BY_NAME[penalty]()
