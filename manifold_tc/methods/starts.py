"""A user's `init` as the start of a fit: of the right shape, and on the model's scale."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..solvers.status import Status
from ..tensors.blend import DenseTensor
from ..tensors.convert import as_factored, dense_start
from ..terms.losses import Logistic, Loss, Poisson, has_link, same_link
from .base import Fit, Given, Method

_EDGE = 1e-3  # how near a start may come to a probability of 0 or 1, or a rate of 0


def as_start(init: object, method: Method, shape: tuple[int, ...]) -> Fit:
    """An earlier fit, or anything that stands for a tensor, as a start for `method`."""
    loss = method.loss_function
    if not isinstance(init, Fit):
        return Fit(Given(loss), as_factored(init, shape), math.nan, Status.INTERRUPTED)
    as_factored(init.tensor, shape)
    earlier = init.method.loss_function
    if same_link(earlier, loss):
        return replace(init, calibration=None, notes=())
    values = _link(loss, earlier.mean(dense_start(init.tensor)))
    return Fit(Given(loss), DenseTensor(values), math.nan, Status.INTERRUPTED)


def _link(loss: Loss, predictions: np.ndarray) -> np.ndarray:
    """The model whose predictions under `loss` these are."""
    if isinstance(loss, Logistic):
        return logit(predictions.clip(_EDGE, 1 - _EDGE))
    if isinstance(loss, Poisson):
        return np.log(predictions.clip(_EDGE * (float(np.abs(predictions).mean()) or 1.0)))
    if has_link(loss):
        raise ValueError(
            f"init is on another scale than a model under the {type(loss).__name__} loss. Start "
            "from a result of that loss, or pass a tensor on the model's scale."
        )
    return predictions
