"""Bayesian CP with Cauchy weights: a model of the bulk of the values, which ignores outliers.

Tried when errors are heavy-tailed or a robust loss is asked for. `outliers` reads its residuals.
"""

from __future__ import annotations

import numpy as np

from ...data.observations import Observations, with_values
from ...tensors.blend import rescaled
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..ensemble import Ensemble
from ..gibbs.chain import Chain
from ..kinds import Kind
from ..units import BULK
from ..work import Work
from .sampling import sampled_member

# Components that the entries cannot determine would be spent on outliers.
_ENTRIES_PER_PARAMETER, _LEAST_RANK = 4, 5
_CLIP = 300  # robust deviations: plainly an outlier, and still safe in single precision
_EFFORT = 0.7  # finding outliers takes less accuracy than predicting


def robust_member(ensemble: Ensemble, rank: int) -> Work:
    """Add the robust chain, in units that no outlier can inflate."""
    low, middle, high = np.quantile(ensemble.train.values, BULK).tolist()
    unit = (high - low) / 2 or 1.0
    determined = len(ensemble.train) // (_ENTRIES_PER_PARAMETER * sum(ensemble.train.shape))
    rank = min(rank, max(determined, _LEAST_RANK))

    def forward(obs: Observations) -> Observations:
        return with_values(obs, ((obs.values - middle) / unit).clip(-_CLIP, _CLIP))

    def backward(mean: CPTensor, _: Chain) -> FactoredTensor:
        return rescaled(mean, middle, unit)

    return sampled_member(
        ensemble, Kind.ROBUST, rank, "outliers", forward, backward, effort=_EFFORT
    )
