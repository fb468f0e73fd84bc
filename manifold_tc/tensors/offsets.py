"""Simple means: a constant, plus an offset for each slice.

The model is ``mean + offsets[0][i] + offsets[1][j] + …``. It is the baseline that results are
measured against, and what centring takes off the data.

The offsets are fitted by backfitting, one mode at a time. Each mode's are treated as random
effects in a one-way analysis of variance, so a slice with few entries is shrunk towards zero, and
a mode whose slices differ no more than by chance gets none. Reference: Searle, Casella and
McCulloch, *Variance Components*.
"""

from __future__ import annotations

import numpy as np

from ..data.observations import Observations
from .cp import CPTensor


def fit_offsets(obs: Observations, rounds: int = 4) -> tuple[float, list[np.ndarray]]:
    """Fit the mean and each slice's offset.

    Parameters
    ----------
    obs : Observations
        Their weights count.
    rounds : int
        Passes over the modes. With 0, every offset is zero.

    Returns
    -------
    mean : float
    offsets : list of (n_k,) arrays
        One for each mode, in the data's units. An empty slice gets 0.
    """
    weights = np.ones(len(obs)) if obs.weights is None else obs.weights / obs.weights.mean()
    mean = float(np.average(obs.values, weights=weights))
    residual = obs.values - mean
    offsets = [np.zeros(size) for size in obs.shape]
    counts = [np.bincount(obs.indices[:, k], weights, size) for k, size in enumerate(obs.shape)]
    for _ in range(rounds):
        for mode, count in enumerate(counts):
            slices = np.ascontiguousarray(obs.indices[:, mode])
            residual += offsets[mode][slices]
            offsets[mode] = _shrunk_means(residual, weights, slices, count)
            residual -= offsets[mode][slices]
    return mean, offsets


def _shrunk_means(
    values: np.ndarray, weights: np.ndarray, slices: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return each slice's mean of `values`, shrunk as far as the means' spread could be chance.

    `slices` gives each value's slice, and `counts` each slice's total weight.
    """
    sums = np.bincount(slices, weights * values, len(counts))
    seen = counts > 0
    # Sums of squares between the slices and within them, and the variances that they imply.
    between = float(np.sum(sums[seen] ** 2 / counts[seen]))
    within = max(float(values @ (weights * values)) - between, 0.0)
    noise = within / max(len(values) - int(seen.sum()), 1)
    signal = (between - noise * seen.sum()) / len(values)
    means = np.zeros(len(counts))
    # With one entry in each slice, offsets cannot be told from noise.
    if signal > 0 and seen.sum() < len(values):
        means[seen] = sums[seen] / (counts[seen] + noise / signal)
    return means


def offset_tensor(mean: float, offsets: list[np.ndarray]) -> CPTensor:
    """Write the result of `fit_offsets` as a CP tensor, with one component for each mode."""
    factors = [np.ones((len(offset), len(offsets))) for offset in offsets]
    for mode, offset in enumerate(offsets):
        factors[mode][:, mode] = offset
    factors[0][:, 0] += mean
    return CPTensor(tuple(factors))


def simple_means(obs: Observations) -> CPTensor:
    """Fit the mean and the offsets of `obs`, and return them as a tensor."""
    return offset_tensor(*fit_offsets(obs))
