"""Simple means: a constant, plus an offset for each slice."""

from __future__ import annotations

import numpy as np

from ..data.observations import Observations
from .cp import CPTensor


def fit_offsets(obs: Observations, rounds: int = 4) -> tuple[float, list[np.ndarray]]:
    """The mean and each mode's offsets, shrunk as far as their spread could be chance."""
    weights = np.ones(len(obs)) if obs.weights is None else obs.weights / obs.weights.mean()
    mean = float(np.average(obs.values, weights=weights))
    residual = obs.values - mean
    offsets = [np.zeros(size) for size in obs.shape]
    counts = [np.bincount(obs.indices[:, k], weights, size) for k, size in enumerate(obs.shape)]
    for _ in range(rounds):
        for mode, count in enumerate(counts):
            column = np.ascontiguousarray(obs.indices[:, mode])
            residual += offsets[mode][column]
            sums = np.bincount(column, weights * residual, len(count))
            seen = count > 0
            between = float(np.sum(sums[seen] ** 2 / count[seen]))
            within = max(float(residual @ (weights * residual)) - between, 0.0)
            noise = within / max(len(obs) - int(seen.sum()), 1)
            signal = (between - noise * seen.sum()) / len(obs)
            offsets[mode] = np.zeros(len(count))
            if signal > 0 and seen.sum() < len(obs):
                offsets[mode][seen] = sums[seen] / (count[seen] + noise / signal)
            residual -= offsets[mode][column]
    return mean, offsets


def offset_tensor(mean: float, offsets: list[np.ndarray]) -> CPTensor:
    """``mean + offsets[0][i] + offsets[1][j] + …``, with one component for each mode."""
    factors = [np.ones((len(offset), len(offsets))) for offset in offsets]
    for mode, offset in enumerate(offsets):
        factors[mode][:, mode] = offset + (mean if mode == 0 else 0.0)
    return CPTensor(tuple(factors))


def simple_means(obs: Observations) -> CPTensor:
    """The additive model that every result is measured against."""
    return offset_tensor(*fit_offsets(obs))
