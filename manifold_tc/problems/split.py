"""The copies through which a sum of spectral penalties is handled one penalty at a time.

Each norm gets a copy of the parts that it covers, which makes the penalty's prox one thresholding
for each copy. That the copies agree is a linear constraint, and it has multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..tensors.dense import mode_product
from ..tensors.spectra import spectral_norm
from ..terms.entrywise import ProxTerm
from ..terms.thresholding import Thresholder
from ..terms.trace_norms import TraceNorm
from .structures import Parts

#: A dual point, as an array for each part, and a function from a limit to the best dual value among
#: that point's multiples up to the limit.
Dual = tuple[Parts, Callable[[float], float]]


class Copy:
    """One norm's copy of the parts. Thresholding splits it into `low` and `rest`.

    `low` has low rank, and `rest` divided by the step is the multiplier: a subgradient of the norm
    at `low`, whose spectral norm, for a nuclear norm, cannot exceed the weight.

    Both are matrices: the unfoldings of the parts, side by side. `low_parts` and `rest_parts` map
    the number of each part to a view of them in that part's shape.
    """

    def __init__(self, norm: TraceNorm) -> None:
        self.norm = norm
        self.low = norm.zeros()
        self.rest = norm.zeros()
        self.low_parts = dict(norm.views(self.low))
        self.rest_parts = dict(norm.views(self.rest))
        self.thresholder = Thresholder(norm.penalty)

    def threshold(self, step: float, error: float) -> None:
        """Move the prox of what `rest` holds from there into `low`, to within `error` in norm."""
        if self.norm.weight > 0:
            self.thresholder(self.rest, step * self.norm.weight, self.low, error)
        else:
            self.low[...] = self.rest
        self.rest -= self.low

    def basis(self) -> np.ndarray:
        """An orthonormal basis for the columns of `low`."""
        return self.thresholder.column_space(self.low)

    def value(self) -> float:
        """The norm at `low`, from the singular values that thresholding left."""
        return self.norm.of_spectrum(self.thresholder.values)

    @property
    def acts(self) -> bool:
        """Whether thresholding can change anything, which it cannot at a weight of 0."""
        return self.norm.weight > 0


class ProxCopy(Copy):
    """The copy of a `ProxTerm`, for which thresholding is the term's prox."""

    def __init__(self, term: ProxTerm) -> None:
        self.term = term
        self.norm = cast(TraceNorm, term)  # it has the members that concern no spectrum
        self.low = term.zeros()
        self.rest = term.zeros()
        self.low_parts = dict(term.views(self.low))
        self.rest_parts = dict(term.views(self.rest))

    def threshold(self, step: float, error: float) -> None:
        self.low[...] = self.term.matrix(self.term.prox(list(self.rest_parts.values()), step))
        self.rest -= self.low

    def value(self) -> float:
        return self.term.value(list(self.low_parts.values()))

    @property
    def acts(self) -> bool:
        return True


def copies_for(norms: Sequence[TraceNorm], terms: Sequence[ProxTerm]) -> list[Copy]:
    """Make a copy for each of the `norms`, and then for each of the `terms`, all of them zero."""
    return [*map(Copy, norms), *map(ProxCopy, terms)]


def cut_to_subspaces(parts: Parts, copies: Sequence[Copy]) -> Parts:
    """Project an iterate onto the column spaces of the copies, in new arrays.

    The iterate itself has full rank until the very limit, but the copies find the rank early.
    """
    cut = [part.copy() for part in parts]
    for copy in copies:
        if copy.norm.weight > 0:
            basis, mode = copy.basis(), copy.norm.mode
            for at in copy.norm.shapes:
                cut[at] = mode_product(mode_product(cut[at], basis.T, mode), basis, mode)
    return [np.ascontiguousarray(part) for part in cut]


def total_pulls(parts: Parts, copies: Sequence[Copy], step: float) -> Parts:
    """Sum the multipliers on each part.

    Parameters
    ----------
    parts : list of ndarray
        Only their shapes matter.
    copies : sequence of Copy
    step : float
        The step at which the copies were thresholded.

    Returns
    -------
    list of ndarray
        The *pull* of the norms on each part, which at the optimum cancels the gradient.
    """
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
    pulls = total_pulls(parts, copies, step)
    weights = np.zeros(len(parts))  # of all the norms on each part
    for copy in copies:
        weights[list(copy.rest_parts)] += copy.norm.weight
    targets, value = dual(parts, pulls)
    shortfalls = [np.subtract(t, pull, out=pull) for t, pull in zip(targets, pulls, strict=True)]
    excess = 1e-300  # the largest spectral norm of a shifted multiplier, over its weight
    for copy in copies:
        if copy.norm.weight > 0:
            multiplier = copy.rest / (step * copy.norm.weight)
            for at, view in copy.norm.views(multiplier):
                view += shortfalls[at] / weights[at]
            excess = max(excess, spectral_norm(multiplier))
    return value(1 / excess)
