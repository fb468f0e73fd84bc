"""Which library some arrays belong to: autograd (and so NumPy), JAX or PyTorch.

The helpers for costs are written once, with the functions that all three spell alike. JAX and
PyTorch are slow to import, and an array can be theirs only if the user has imported them. So they
are looked up among the loaded modules, and never imported here.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval


def is_jax(array: object) -> bool:
    """Whether this is one of JAX's arrays, traced or not."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(array, jax.Array)


def is_traced_by_jax(array: object) -> bool:
    """Whether this is a placeholder of JAX's, whose values are not known yet, as under ``jit``."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(array, jax.core.Tracer)


def is_torch(array: object) -> bool:
    """Whether this is one of PyTorch's tensors."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def in_one_library(arrays: Sequence[Any]) -> tuple[ModuleType, list[Any]]:
    """Find the library that is to compute with some arrays, and make them all fit for it.

    Parameters
    ----------
    arrays : sequence of arrays
        Those of one library. NumPy's may be among them, as constants.

    Returns
    -------
    module
        `torch`, `jax.numpy` or `autograd.numpy`. The last also serves plain NumPy arrays.
    list of arrays
    """
    if any(map(is_torch, arrays)):
        return sys.modules["torch"], _as_tensors(arrays)
    if any(map(is_jax, arrays)):
        jnp = sys.modules["jax.numpy"]
        return jnp, [jnp.asarray(array) for array in arrays]
    return anp, list(arrays)


def _as_tensors(arrays: Sequence[Any]) -> list[Any]:
    """Convert to tensors of one type, since PyTorch's products do not promote their operands."""
    torch = sys.modules["torch"]
    device = next(array.device for array in arrays if is_torch(array))
    # A copy, as PyTorch takes no array that is read-only or has a negative stride.
    tensors = [
        array if is_torch(array) else torch.as_tensor(np.array(array), device=device)
        for array in arrays
    ]
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))
    return [tensor.to(dtype) for tensor in tensors]


def conjugate(xp: ModuleType, array: Any) -> Any:
    """Conjugate an array of the library `xp`. A real one adds no step to a trace."""
    return xp.conj(array) if _is_complex(array) else array


def real_part(xp: ModuleType, array: Any) -> Any:
    """Take the real part of an array of the library `xp`. A real one adds no step to a trace."""
    return xp.real(array) if _is_complex(array) else array


def _is_complex(array: Any) -> bool:
    return array.is_complex() if is_torch(array) else np.iscomplexobj(getval(array))


def as_numpy(array: Any) -> np.ndarray:
    """Return the values of any library's array, without their derivatives. Memory may be shared."""
    if is_torch(array):
        return array.detach().cpu().resolve_conj().resolve_neg().numpy()
    return np.asarray(array)
