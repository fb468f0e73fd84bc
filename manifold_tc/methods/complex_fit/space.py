"""The ranks and weights of complex ``"tucker"`` and ``"tt"``, for the one search.

`MultiRankSpace` supplies the growth, the weights and the trimming. This file measures complex
models for it, and proposes the ways out of a local minimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...data.entries import moments
from ...tensors.cp import constant_tensor
from ...terms.losses import Loss
from ..multirank import GAIN, MultiRankSpace, Ranks, Sizes
from ..search_space import Proposal
from ..validation import Trial, Validator

#: The share of the data's spread below which a held-out error counts as zero.
_PRECISION = 1e-7
#: The gain that a fresh start needs, since it is a second chance.
_FRESH_GAIN = 3 * GAIN
#: Fresh starts go this far above the best rank, as on sparse data components show only together.
_FRESH_REACH = 3


class ComplexRankSpace(MultiRankSpace[Any]):
    """Several ranks on complex values.

    Parameters
    ----------
    method : Method
    validator : Validator
    cuts : int
        How many ranks the model has.
    attainable : callable
        ``attainable(shape, rank)`` gives the nearest ranks that a tensor can have.
    spectra : callable
        ``spectra(tensor)`` gives the singular values at each cut.
    """

    def __init__(
        self,
        method: Any,
        validator: Validator,
        cuts: int,
        attainable: Callable[[Sequence[int], Sequence[int]], Ranks],
        spectra: Callable[[Any], Sequence[np.ndarray]],
    ) -> None:
        super().__init__(method, validator)
        self._cuts = self.single_cuts = cuts
        self._attainable = attainable
        self._spectra = spectra
        self._started_afresh: set[Ranks] = set()
        constant = constant_tensor(self.shape, moments(self.train).mean)
        self.set_scale(constant, method.loss_function, _PRECISION)

    def attainable(self, rank: Iterable[int]) -> Ranks:
        return self._attainable(self.shape, list(rank))

    def dimension(self, rank: Ranks) -> int:
        return self.method._with_options(rank=rank)._parameter_count(self.shape)

    def spectra(self, trial: Trial) -> Sequence[np.ndarray]:
        root_cells = math.sqrt(math.prod(map(float, self.shape)))
        return [values / root_cells for values in self._spectra(trial.fits[0].tensor)]

    def sizes(self, entries: Any, tensor: Any, loss: Loss) -> Sizes:
        values = tensor._values_at(entries.indices)
        residual, model = (
            math.sqrt(np.average(np.abs(each) ** 2, weights=entries.weights))
            for each in (values - entries.values, values)
        )
        weight = len(entries) if entries.weights is None else entries.weights.sum()
        return Sizes(residual, model, float(weight))

    def starts(self) -> Iterator[Proposal]:
        yield self.at_rank(self.method.rank or (1,) * self._cuts, None)

    def neighbours(self, best: Trial) -> Iterator[Proposal]:
        """Propose one more component at single cuts, and then fresh starts."""
        if self.method.rank is not None:
            return
        rank = best.method.rank
        if not self.is_nearly_exact(best):
            for step in np.eye(self._cuts, dtype=int):
                if proposal := self.at_larger_rank(rank + step, best):
                    yield proposal
        for more in range(_FRESH_REACH + 1):
            fresh = self.attainable(r + more for r in rank)
            if max(fresh) > 1 and fresh not in self._started_afresh and self.is_affordable(fresh):
                self._started_afresh.add(fresh)
                yield Proposal(best.method._with_options(rank=fresh), gain=_FRESH_GAIN)
            # A model that explains most of the data has found its strong components.
            if more and self.held_out_residual(best) < self.spread / 2:
                break
