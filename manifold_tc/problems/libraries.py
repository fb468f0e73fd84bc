"""JAX and PyTorch behind one interface, so that `autodiff` can differentiate a function of either.

A `Library` works on functions from a tuple of its own arrays to another. The *pullback* of such a
function at some arrays takes a *cotangent* for each result, and returns the gradient of
``Σ cotangent · result`` in each array. For complex arrays it follows the convention of autograd and
JAX, which is the conjugate of PyTorch's.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._optional import require

Arrays = Sequence[Any]
Function = Callable[..., Arrays]
Pullback = Callable[[Arrays], Arrays]


class Library(ABC):
    """An autodiff library other than autograd. Creating one imports it."""

    @abstractmethod
    def session(self) -> AbstractContextManager:
        """The settings under which the other methods, and the user's function, must run."""

    @abstractmethod
    def from_numpy(self, array: np.ndarray) -> Any:
        """Copy an array into the library."""

    @abstractmethod
    def joined(self, parts: Arrays) -> Any:
        """Flatten some arrays or numbers into one vector, keeping their derivatives."""

    @abstractmethod
    def linearized(self, function: Function, arrays: Arrays) -> tuple[Arrays, Pullback | None]:
        """Return the function's results and its pullback, which may be differentiated in turn.

        The pullback is None if no result was traced back to the arrays.
        """


class Jax(Library):
    """JAX. It compiles nothing, since a cost may branch on values; the user may apply ``jit``."""

    def __init__(self) -> None:
        self._jax = require("jax", "jax")

    def session(self) -> AbstractContextManager:
        # By default JAX rounds every array to float32.
        if hasattr(self._jax, "enable_x64"):
            return self._jax.enable_x64(True)
        return require("jax.experimental", "jax").enable_x64()

    def from_numpy(self, array: np.ndarray) -> Any:
        return self._jax.numpy.array(array)

    def joined(self, parts: Arrays) -> Any:
        jnp = self._jax.numpy
        return jnp.concatenate([jnp.asarray(part).ravel() for part in parts])

    def linearized(self, function: Function, arrays: Arrays) -> tuple[Arrays, Pullback | None]:
        jnp = self._jax.numpy

        def as_floats(*arrays: Any) -> list[Any]:
            # JAX would want a cotangent of a special type for an integer.
            return [jnp.asarray(result) * 1.0 for result in function(*arrays)]

        results, backward = self._jax.vjp(as_floats, *arrays)

        def pull_back(cotangents: Arrays) -> Arrays:
            pairs = zip(cotangents, results, strict=True)
            return backward([cotangent.astype(result.dtype) for cotangent, result in pairs])

        return results, pull_back


class PyTorch(Library):
    """PyTorch, on the CPU."""

    def __init__(self) -> None:
        self._torch = require("torch", "pytorch")

    def session(self) -> AbstractContextManager:
        return self._torch.enable_grad()  # the caller may have switched it off

    def from_numpy(self, array: np.ndarray) -> Any:
        return self._torch.from_numpy(np.array(array))

    def joined(self, parts: Arrays) -> Any:
        return self._torch.cat([self._torch.as_tensor(part).ravel() for part in parts])

    def linearized(self, function: Function, arrays: Arrays) -> tuple[Arrays, Pullback | None]:
        torch = self._torch
        is_nested = any(array.requires_grad for array in arrays)  # in the trace of an outer call
        if not is_nested:
            arrays = [array.requires_grad_() for array in arrays]
        results = function(*arrays)
        # PyTorch refuses to differentiate a constant, such as the gradient of a linear function.
        traced = [k for k, result in enumerate(results) if getattr(result, "requires_grad", False)]

        def pull_back(cotangents: Arrays) -> Arrays:
            gradients = torch.autograd.grad(
                [results[k] for k in traced],
                arrays,
                [cotangents[k].conj().to(results[k].dtype) for k in traced],
                retain_graph=True,
                create_graph=is_nested,
                allow_unused=True,
            )
            return [
                torch.zeros_like(array) if gradient is None else gradient.conj()
                for gradient, array in zip(gradients, arrays, strict=True)
            ]

        return results, pull_back if traced else None
