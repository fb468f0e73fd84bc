"""Constraints on the factors of a CP model: no negative element, or no change at all.

A factor that is not fixed is *free*. Alternating least squares keeps both kinds exactly: it passes
over a fixed factor, and solves each row of a non-negative one by non-negative least squares. This
file brings other factors, such as a start, into the *feasible* set, where the constraints hold.

A CP model is unchanged if its components are reordered, or if a component's columns are scaled by
numbers whose product is 1. That freedom is used first, so that as little as possible is cut off.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .penalty import squared_norms

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the factors must satisfy. It is false if there is nothing.

    Attributes
    ----------
    nonnegative : frozenset of int
        The free modes whose factors have no negative element.
    fixed : mapping
        By mode, a factor of shape (size, rank) that stays as it is.
    """

    nonnegative: frozenset[int] = frozenset()
    fixed: Mapping[int, Array] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.nonnegative or self.fixed)

    def projected(self, factors: Sequence[Array]) -> list[Array]:
        """The feasible factors that are nearest element by element, as new float64 arrays."""
        result = [np.array(self.fixed.get(k, a), np.float64) for k, a in enumerate(factors)]
        self.clip(result)
        return result

    def clip(self, factors: Sequence[Array]) -> None:
        """Set negative elements to zero in place, in the modes that may have none."""
        for mode in self.nonnegative:
            np.maximum(factors[mode], 0, out=factors[mode])

    def reflected(self, factors: Sequence[Array]) -> list[Array]:
        """`factors`, with absolute values in the non-negative modes. No column becomes zero."""
        return [np.abs(a) if mode in self.nonnegative else a for mode, a in enumerate(factors)]

    def feasible(self, factors: Sequence[Array]) -> list[Array]:
        """Feasible factors of a model near that of `factors`. Feasible ones stay as they are.

        With fixed factors the result has their rank. A component may come out as zero.
        """
        result = self.matched(factors)
        self._orient(result)
        self.clip(result)
        return result

    def matched(self, factors: Sequence[Array]) -> list[Array]:
        """Copy `factors` with the fixed ones in place, and the rest reordered and scaled to suit.

        Each fixed component takes the free columns of the given component that is most nearly
        parallel to it in the fixed modes. Where there are too few to go round, it gets zeros.
        """
        given = [np.array(factor, np.float64) for factor in factors]
        if not self.fixed:
            return given
        from scipy.optimize import linear_sum_assignment

        given_sizes = np.sqrt(squared_norms([given[mode] for mode in self.fixed])).prod(axis=0)
        fixed_sizes = np.sqrt(squared_norms(list(self.fixed.values()))).prod(axis=0)
        overlaps = np.prod([given[mode].T @ factor for mode, factor in self.fixed.items()], axis=0)
        cosines = _ratio(overlaps, np.outer(given_sizes, fixed_sizes))
        sources, targets = linear_sum_assignment(np.abs(cosines), maximize=True)

        free = [mode for mode in range(len(given)) if mode not in self.fixed]
        scales = _ratio(given_sizes[sources], fixed_sizes[targets]) ** (1 / len(free))
        result = []
        for mode, factor in enumerate(given):
            if mode in self.fixed:
                result.append(np.array(self.fixed[mode]))
                continue
            columns = np.zeros((len(factor), len(fixed_sizes)))
            columns[:, targets] = factor[:, sources] * scales
            result.append(columns)
        result[free[0]][:, targets] *= np.where(cosines[sources, targets] < 0, -1.0, 1.0)
        return result

    def _orient(self, factors: list[Array]) -> None:
        """Negate pairs of a component's free columns in place, so that clipping removes least."""
        free = [mode for mode in range(len(factors)) if mode not in self.fixed]
        rank = factors[0].shape[1]
        # The share of each column's squared norm that is positive, less the share that is negative.
        leanings = np.zeros((len(free), rank))
        for place, mode in enumerate(free):
            if mode in self.nonnegative:
                signed = factors[mode] * np.abs(factors[mode])
                leanings[place] = _ratio(signed.sum(axis=0), np.abs(signed).sum(axis=0))
        signs = np.where(leanings < 0, -1.0, 1.0)
        # An odd number of changes would negate the component, so the mode that cares least yields.
        signs[np.abs(leanings).argmin(axis=0), np.arange(rank)] *= signs.prod(axis=0)
        for mode, sign in zip(free, signs, strict=True):
            factors[mode] *= sign


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide elementwise, with zero where the denominator is zero."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
