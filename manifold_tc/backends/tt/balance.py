"""Bringing the slices of a tensor to one size, which leaves the ranks of a train as they are.

Where values span decades, a few large entries are all that a squared error sees, and a search
stalls as if it had no others. So ``|y[i, j, …]|`` is fitted by a product ``s_1[i] s_2[j] ⋯`` of one
*size* for each slice, and divided by it. A train for the quotient becomes one for the data when
each core's slices are multiplied by their sizes.
"""

from __future__ import annotations

import numpy as np

from ...data.observations import Observations, take, with_values
from ...tensors.offsets import fit_offsets

# Sizes are worth removing if, as weights, their squares leave an effective sample size below this
# share of the entries.
_UNEVEN = 0.3
_WIDEST = 100.0  # the logarithm of the largest ratio of sizes whose squares stay far from overflow


def slice_sizes(obs: Observations) -> list[np.ndarray] | None:
    """Fit the slices' sizes, by least squares on the logarithms of the values that are not zero.

    Returns one array for each mode, or None if the sizes are much alike or too far apart to use.
    """
    if not obs.values.any():
        return None
    obs = take(obs, obs.values != 0)
    logs = fit_offsets(with_values(obs, np.log(np.abs(obs.values))))[1]
    if sum(map(np.ptp, logs)) > _WIDEST:
        return None
    sizes = [np.exp(log) for log in logs]
    squares = _products(obs, sizes) ** 2
    is_uneven = squares.mean() ** 2 < _UNEVEN * np.mean(squares**2)
    return sizes if is_uneven else None


def divided(obs: Observations, sizes: list[np.ndarray]) -> Observations:
    """Divide each entry's value by the sizes of its slices."""
    return with_values(obs, obs.values / _products(obs, sizes))


def _products(obs: Observations, sizes: list[np.ndarray]) -> np.ndarray:
    """For each entry, the product of the sizes of its slices."""
    products = np.ones(len(obs))
    for size, column in zip(sizes, obs.indices.T, strict=True):
        products *= size[column]
    return products
