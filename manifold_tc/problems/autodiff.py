"""Derivatives of an autograd function of several arrays.

The Hessian is symmetric, so its product with a vector is a reverse pass over the gradient's trace.
For complex arrays autograd gives the conjugate of what pymanopt calls the gradient, so results are
conjugated.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np
from autograd.tracer import isbox


class Derivatives:
    """The gradient at given arrays, with its trace kept: a Hessian product is one reverse pass.

    Attributes
    ----------
    gradient : list of ndarray
        One part for each array, zero for those that the function ignores.
    """

    def __init__(self, function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> None:
        # Adding 0.0 turns an integer result, which autograd refuses, into a float.
        gradient = autograd.grad(lambda parts: function(*parts) + 0.0)
        # The trace refers to these arrays, so the caller's must be free to change.
        copies = tuple(np.array(array, np.result_type(array, float)) for array in arrays)
        with warnings.catch_warnings():
            # The gradient of a linear function is constant.
            warnings.filterwarnings("ignore", "Output seems independent of input")
            self._pull_back, parts = autograd.make_vjp(gradient)(copies)
        self.gradient = [np.conj(part) for part in parts]

    def hessian(self, changes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The derivative of `gradient` along a change of each array."""
        return [np.conj(part) for part in self._pull_back(tuple(changes))]


def depends_on_input(function: Callable[[Any], Any], array: np.ndarray) -> bool:
    """Whether autograd can trace a function's result back to its argument, at this array."""
    is_traced = False

    def spy(traced: Any) -> Any:
        nonlocal is_traced
        is_traced = isbox(function(traced))
        return traced

    autograd.make_vjp(spy)(array)
    return is_traced
