"""Which entries to hold out."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tensors.observations import Observations, take


def holdout(obs: Any, seed: int, folds: int = 1) -> list[tuple[Any, Any]]:
    """`(train, held)` pairs: one of 15% held out, or `folds` that hold each entry once."""
    if len(obs) < 2:
        return [(obs, obs)]
    if folds == 1:
        return [obs.split(0.15, seed)]
    if not isinstance(obs, Observations):
        raise ValueError("Entries on a cluster are validated on one split. Leave folds out.")
    folds = min(folds, len(obs))
    owner = np.random.default_rng(seed).permutation(len(obs)) % folds
    return [(take(obs, owner != fold), take(obs, owner == fold)) for fold in range(folds)]
