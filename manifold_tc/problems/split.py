"""The form that ADMM and Douglas–Rachford solve: a data term plus nuclear norms.

    minimise  fit(parts) + Σ_k norm_k(parts)

A point is a few arrays, its *parts*. Each norm gets a copy of the parts that it covers, which makes
the penalty's prox one thresholding for each copy. That the copies agree is a linear constraint.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..tensors.dense import mode_product
from ..tensors.spectra import spectral_norm
from ..terms.thresholding import Thresholder
from ..terms.trace_norms import TraceNorm

Parts = list[np.ndarray]
#: A dual point, as an array for each part, and the best dual value among its multiples to a limit.
Dual = tuple[Parts, Callable[[float], float]]


class Copy:
    """One norm's copy of the parts. Thresholding splits it into `low` and `rest`.

    `low` has low rank, and `rest` divided by the step is the multiplier, whose spectral norm
    cannot exceed the norm's weight.
    """

    def __init__(self, norm: TraceNorm) -> None:
        self.norm = norm
        self.low, self.rest = norm.zeros(), norm.zeros()
        self.low_parts, self.rest_parts = dict(norm.views(self.low)), dict(norm.views(self.rest))
        self.thresholder = Thresholder()

    def threshold(self, step: float, error: float) -> None:
        """Move the prox of what `rest` holds from there into `low`."""
        if self.norm.weight > 0:
            self.thresholder(self.rest, step * self.norm.weight, self.low, error)
        else:
            self.low[...] = self.rest
        self.rest -= self.low

    def basis(self) -> np.ndarray:
        """An orthonormal basis for the columns of `low`."""
        return self.thresholder.column_space(self.low)


class SplitProblem(ABC):
    """A convex problem in that form. Every part must be covered by a norm, if only of weight 0."""

    norms: Sequence[TraceNorm]
    #: The parts in which the data term has no closed prox. `smooth` covers them.
    iterated: tuple[int, ...] = ()

    @abstractmethod
    def fit_cost(self, parts: Parts) -> float:
        """The data term."""

    @abstractmethod
    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        """Apply the data term's prox in place, with a step for each part, except to `iterated`."""

    def smooth(self, arrays: Parts) -> tuple[float, Parts]:
        """The data term in the `iterated` parts, and its gradient."""
        raise NotImplementedError

    @abstractmethod
    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """A dual point, from a primal one and from `pulls`, the sum of each part's multipliers."""

    @abstractmethod
    def first_step(self) -> float:
        """A step in the data's units."""

    def objective(self, parts: Parts) -> float:
        """The data term plus the norms."""
        return self.fit_cost(parts) + sum(norm.value(parts) for norm in self.norms)

    def feasible(self, parts: Parts) -> Parts:
        """The nearest point that meets the data term's constraints, if it has any."""
        return parts

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        """A feasible point near an iterate, in new arrays, and its objective.

        The iterate has full rank until the very limit, so it is cut to the copies' subspaces.
        """
        cut = [part.copy() for part in parts]
        for copy in copies:
            if copy.norm.weight > 0:
                basis, mode = copy.basis(), copy.norm.mode
                for at in copy.norm.shapes:
                    cut[at] = mode_product(mode_product(cut[at], basis.T, mode), basis, mode)
        cut = [np.ascontiguousarray(part) for part in cut]
        return cut, self.objective(cut)

    def lower_bound(self, parts: Parts, copies: Sequence[Copy], step: float) -> float:
        """A value that the optimum cannot be below, by weak duality.

        The multipliers are shifted until they add up to the dual point, and then all shrunk
        until each one's spectral norm is within its weight.
        """
        pulls = [np.zeros_like(part) for part in parts]
        weights = np.zeros(len(parts))
        for copy in copies:
            for at, view in copy.rest_parts.items():
                pulls[at] += view
                weights[at] += copy.norm.weight
        for pull in pulls:
            pull /= step
        targets, value = self.dual(parts, pulls)
        for pull, target in zip(pulls, targets, strict=True):
            np.subtract(target, pull, out=pull)
        excess = 1e-300
        for copy in copies:
            if (weight := copy.norm.weight) > 0:
                multiplier = copy.rest / (step * weight)
                for at, view in copy.norm.views(multiplier):
                    view += pulls[at] / weights[at]
                excess = max(excess, spectral_norm(multiplier))
        return value(1 / excess)
