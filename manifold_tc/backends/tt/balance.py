"""Bringing the slices of a tensor to one size, which leaves the ranks of a train as they are.

Where values span decades, a few large entries are all that a squared error sees, and a search
stalls as if it had no others.
"""

from __future__ import annotations

import numpy as np

from ...data.observations import Observations, take, with_values
from ...tensors.offsets import fit_offsets

_UNEVEN = 0.3  # sizes are worth removing if their squares amount to under this share of the entries
_WIDEST = 100.0  # the logarithm of the largest ratio of sizes whose squares stay far from overflow


def slice_sizes(obs: Observations) -> list[np.ndarray] | None:
    """A size for each slice, whose products follow the values. None if they are much alike."""
    if not obs.values.any():
        return None
    obs = take(obs, obs.values != 0)
    logs = fit_offsets(with_values(obs, np.log(np.abs(obs.values))))[1]
    if sum(map(np.ptp, logs)) > _WIDEST:
        return None
    sizes = [np.exp(log) for log in logs]
    squares = _products(obs, sizes) ** 2
    return sizes if squares.mean() ** 2 < _UNEVEN * np.mean(squares**2) else None


def divided(obs: Observations, sizes: list[np.ndarray]) -> Observations:
    """The entries, each over the sizes of its slices."""
    return with_values(obs, obs.values / _products(obs, sizes))


def _products(obs: Observations, sizes: list[np.ndarray]) -> np.ndarray:
    products = np.ones(len(obs))
    for size, column in zip(sizes, obs.indices.T, strict=True):
        products *= size[column]
    return products
