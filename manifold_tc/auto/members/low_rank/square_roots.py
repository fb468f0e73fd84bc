"""Bayesian CP of the square roots of the values, which evens out the noise of counts.

Tried when the values are non-negative and skewed, or their slices differ in level, and plain
Bayesian CP is near the best member.
"""

from __future__ import annotations

import numpy as np

from ...data.indices import pick
from ...data.observations import Observations, with_values
from ...tensors.blend import Mapped
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..ensemble import Ensemble
from ..gibbs.chain import Chain
from ..kinds import Kind
from ..work import Work
from .sampling import sampled_member


def root_member(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """Add a chain of the square roots of the values, relative to any slice `levels`."""
    zero = ensemble.zero

    def roots(obs: Observations, scale: np.ndarray) -> np.ndarray:
        return np.sqrt((obs.values - zero.item()).clip(0) / pick(scale, obs.indices))

    scale = np.ones_like(zero) if levels is None else levels
    scale = scale * (float(roots(ensemble.train, scale).var()) or 1.0)

    def forward(obs: Observations) -> Observations:
        return with_values(obs, roots(obs, scale))

    def backward(mean: CPTensor, chain: Chain) -> FactoredTensor:
        # The mean of a square is the square of the mean plus the variance.
        return Mapped(mean, zero + scale / chain.precision, scale, "square")

    return sampled_member(ensemble, Kind.SQUARE_ROOTS, rank, "gaussian", forward, backward)
