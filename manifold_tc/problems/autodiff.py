"""Derivatives of an autograd function of several arrays."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np


class Derivatives:
    """The gradient at given arrays, with its trace kept: a Hessian product is one reverse pass.

    Attributes
    ----------
    gradient : list of ndarray
        One part for each array, zero for those that the function ignores.
    """

    def __init__(self, function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> None:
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
