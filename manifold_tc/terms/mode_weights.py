"""The option `weights`, which gives each mode's nuclear norm a factor of its own.

Left out, every factor is 1. With "scaled", mode ``k`` gets ``1 / √n_k``, which suits modes of very
different sizes. Reference: Wimalawarne, Sugiyama and Tomioka, *Multitask learning meets tensor
factorization: task imputation via convex optimization*.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def check_weights(weights: Any, zero_allowed: bool) -> tuple[float, ...] | str | None:
    """Check the option as far as is possible without the tensor's shape.

    Parameters
    ----------
    weights : None, "scaled" or a sequence of numbers
    zero_allowed : bool
        Whether a weight may be 0. That leaves a mode out of an overlapped norm, but would let a
        latent norm's component fit anything.

    Returns
    -------
    None, "scaled", or a tuple of floats
    """
    if weights is None or isinstance(weights, str):
        if weights not in (None, "scaled"):
            raise ValueError(f"Unknown weights {weights!r}. Use 'scaled', or one for each mode.")
        return weights
    array = np.asarray(weights)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(
            f"weights must be one finite number for each mode, or 'scaled'; got {weights!r}. "
            "Weights on entries belong to Observations."
        )
    if zero_allowed and (np.any(array < 0) or not array.any()):
        raise ValueError(f"weights must be non-negative, and not all zero; got {weights!r}.")
    if not zero_allowed and np.any(array <= 0):
        raise ValueError(
            f"weights must be positive, since a component without a penalty would fit anything; "
            f"got {weights!r}. Give a mode a large weight to switch it off."
        )
    return tuple(float(weight) for weight in array)


def weights_for(weights: Any, shape: tuple[int, ...]) -> tuple[float, ...]:
    """Return one weight for each mode of `shape`, from a result of `check_weights`."""
    if weights is None:
        return (1.0,) * len(shape)
    if isinstance(weights, str):
        return tuple(size**-0.5 for size in shape)
    if len(weights) != len(shape):
        raise ValueError(
            f"weights has length {len(weights)}, but the tensor has {len(shape)} modes. "
            "Give one weight for each mode."
        )
    return tuple(weights)
