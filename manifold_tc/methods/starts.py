"""Turning a user's `init` into the start of a fit: of the right shape, on the model's scale."""

from __future__ import annotations

import math
from dataclasses import replace

from ..solvers.status import Status
from ..tensors.convert import as_factored, dense_start
from ..tensors.factored import DenseTensor
from .base import Fit, Given, Method


def as_start(
    init: object, method: Method, shape: tuple[int, ...], allow_complex: bool = False
) -> Fit:
    """Return `init` as a start for `method`.

    Parameters
    ----------
    init : Fit, or anything that stands for a tensor
        A tensor is taken to be on the model's scale. A fit under another link is mapped to that
        scale through its predictions, which needs its dense form.
    method : Method
    shape : tuple of int
        The data's shape, which `init` must have.
    allow_complex : bool
        Whether the data are complex, so that `init` may be.

    Returns
    -------
    Fit
        With no notes and no calibration, as those belong to the earlier data.
    """
    loss = method.loss_function
    if not isinstance(init, Fit):
        return Fit(
            Given(loss), as_factored(init, shape, allow_complex), math.nan, Status.INTERRUPTED
        )
    as_factored(init.tensor, shape, allow_complex)  # refuses another shape
    earlier = init.method.loss_function
    link = loss._link_function
    if earlier._link_function == link:
        return replace(init, calibration=None, notes=())
    if not link.is_known:
        raise ValueError(
            f"init is on another scale than a model under the {type(loss).__name__} loss. Start "
            "from a result of that loss, or pass a tensor on the model's scale."
        )
    values = link.start(earlier.mean(dense_start(init.tensor)))
    return Fit(Given(loss), DenseTensor(values), math.nan, Status.INTERRUPTED)
