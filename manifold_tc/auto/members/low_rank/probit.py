"""Bayesian CP with a probit link: the probability of the higher of two values.

Tried when the data hold two values only.
"""

from __future__ import annotations

import math

import numpy as np

from ...tensors.blend import rescaled
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..ensemble import Ensemble
from ..gibbs.chain import Chain
from ..kinds import Kind
from ..work import Work
from .sampling import sampled_member

_EFFORT = 1.5  # a chain with latent scores mixes more slowly
_VARIANCE_ENTRIES = 5000  # enough to estimate one variance


def probit_member(ensemble: Ensemble, rank: int) -> Work:
    """Add the probit chain."""
    low, high = float(ensemble.obs.values.min()), float(ensemble.obs.values.max())

    def backward(mean: CPTensor, chain: Chain) -> FactoredTensor:
        # For a Gaussian score s, the mean of Φ(s) is Φ(mean / √(1 + variance)).
        indices = ensemble.held.indices[:_VARIANCE_ENTRIES]
        variance = np.mean((chain.predict(indices) - mean._values_at(indices)) ** 2)
        tempered = CPTensor((mean.factors[0] / math.sqrt(1 + variance), *mean.factors[1:]))
        return rescaled(tempered, low, high - low, "probit")

    return sampled_member(ensemble, Kind.PROBIT, rank, "probit", backward=backward, effort=_EFFORT)
