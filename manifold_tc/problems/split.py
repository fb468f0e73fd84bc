"""The copies through which a sum of spectral penalties is handled one penalty at a time.

Each norm gets a copy of the parts that it covers, which makes the penalty's prox one thresholding
for each copy. That the copies agree is a linear constraint, and it has multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..tensors.dense import mode_product
from ..tensors.spectra import spectral_norm
from ..terms.thresholding import Thresholder
from ..terms.trace_norms import TraceNorm
from .structures import Parts

#: A dual point, as an array for each part, and the best dual value among its multiples to a limit.
Dual = tuple[Parts, Callable[[float], float]]


class Copy:
    """One norm's copy of the parts. Thresholding splits it into `low` and `rest`.

    `low` has low rank, and `rest` divided by the step is the multiplier: a subgradient of the norm
    at `low`, whose spectral norm, for a nuclear norm, cannot exceed the weight.
    """

    def __init__(self, norm: TraceNorm) -> None:
        self.norm = norm
        self.low, self.rest = norm.zeros(), norm.zeros()
        self.low_parts, self.rest_parts = dict(norm.views(self.low)), dict(norm.views(self.rest))
        self.thresholder = Thresholder(norm.penalty)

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


def cut_to_subspaces(parts: Parts, copies: Sequence[Copy]) -> Parts:
    """An iterate, which has full rank until the very limit, at the ranks of the copies."""
    cut = [part.copy() for part in parts]
    for copy in copies:
        if copy.norm.weight > 0:
            basis, mode = copy.basis(), copy.norm.mode
            for at in copy.norm.shapes:
                cut[at] = mode_product(mode_product(cut[at], basis.T, mode), basis, mode)
    return [np.ascontiguousarray(part) for part in cut]


def total_pulls(parts: Parts, copies: Sequence[Copy], step: float) -> Parts:
    """The sum of each part's multipliers."""
    pulls = [np.zeros_like(part) for part in parts]
    for copy in copies:
        for at, view in copy.rest_parts.items():
            pulls[at] += view
    for pull in pulls:
        pull /= step
    return pulls


def lower_bound(
    dual: Callable[[Parts, Parts], Dual], parts: Parts, copies: Sequence[Copy], step: float
) -> float:
    """A value that the optimum under nuclear norms cannot be below, by weak duality.

    The multipliers are shifted until they add up to the dual point, and then all shrunk
    until each one's spectral norm is within its weight.
    """
    pulls, weights = total_pulls(parts, copies, step), np.zeros(len(parts))
    for copy in copies:
        weights[list(copy.rest_parts)] += copy.norm.weight
    targets, value = dual(parts, pulls)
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
