"""From a model of any form to the form that a solver starts from.

A user's `init` may be an earlier result, a factored tensor or a dense array. Each form knows its
own shortest way to the others (see `factored`), so no conversion here writes out a CP, Tucker or
TT tensor. `components.to_cp` is the conversion to CP.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from . import tt_algebra
from .dense import working_dtype
from .factored import DenseTensor, FactoredTensor, SpectralTensor
from .tt import TTTensor
from .tucker import TuckerTensor


@runtime_checkable
class HoldsTensor(Protocol):
    """A result of `complete` or of `minimize`."""

    @property
    def tensor(self) -> FactoredTensor | None: ...


#: What can stand for a tensor.
Model = FactoredTensor | HoldsTensor | np.ndarray


def as_factored(model: object, shape: Sequence[int], allow_complex: bool = False) -> FactoredTensor:
    """Return the tensor that a user's `init` stands for, or say why it cannot be a start.

    Parameters
    ----------
    model : Model
        A result, a factored tensor, or an array with no gap.
    shape : sequence of int
        The shape that it must have.
    allow_complex : bool
        Whether the fit is complex. A real one refuses a complex start.
    """
    tensor = model.tensor if isinstance(model, HoldsTensor) else model
    if isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biufc":
        values = np.array(np.ma.filled(tensor.astype(working_dtype(tensor)), np.nan))
        if not np.isfinite(values).all():
            raise ValueError("init must be finite, with no gap. Fill it first, or leave it out.")
        tensor = DenseTensor(values)
    if not isinstance(tensor, FactoredTensor):
        raise TypeError(
            "init takes an earlier result, a factored tensor or a dense array of real numbers; "
            f"got {type(model).__name__}."
        )
    if tensor.shape != tuple(shape):
        raise ValueError(
            f"init has shape {tensor.shape}, and the data have {tuple(shape)}. "
            "Start from a result of the same shape, or leave init out."
        )
    if not allow_complex:
        tensor._require_real("A start for real numbers", "Give a real one, or leave init out.")
    return tensor


def dense_start(tensor: FactoredTensor) -> np.ndarray:
    """Return every value of a start as a new array, or raise if there is no room to convert it."""
    return tensor._dense_start()


def with_factors(tensor: FactoredTensor) -> SpectralTensor:
    """Return the same tensor in a form that `mode_spectrum` takes.

    A Tucker tensor gets orthonormal factors, CP and TT stay as they are, and the rest become dense.
    """
    return tensor._spectral_form()


def mode_spectrum(tensor: SpectralTensor, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the SVD of an unfolding from the tensor's parts.

    Parameters
    ----------
    tensor : SpectralTensor
        A result of `with_factors`.
    mode : int

    Returns
    -------
    vectors : (n_mode, r) array
        The left singular vectors.
    values : (r,) array
        The singular values, largest first.
    """
    return tensor._mode_spectrum(mode)


def to_tucker(tensor: FactoredTensor, rank: Sequence[int]) -> TuckerTensor:
    """Approximate any tensor by its truncated higher-order SVD.

    Parameters
    ----------
    tensor : FactoredTensor
    rank : sequence of int
        The most columns for each mode's factor.

    Returns
    -------
    TuckerTensor
        With orthonormal factors.
    """
    form = tensor._spectral_form()
    bases = tuple(form._mode_spectrum(mode)[0][:, :count] for mode, count in enumerate(rank))
    return TuckerTensor(form._core_in(bases), bases)


def to_tt(tensor: FactoredTensor, rank: Sequence[int]) -> TTTensor:
    """Approximate any tensor by its TT-SVD.

    Parameters
    ----------
    tensor : FactoredTensor
    rank : sequence of int
        The most for each of the ``K − 1`` bonds.

    Returns
    -------
    TTTensor
        With left-orthogonal cores. Its rank is lower where the form of `tensor` shows that less
        will do.
    """
    if tensor._has_zero_rank:
        tensor = TTTensor(tuple(tt_algebra.zeros(tensor.shape, tensor._dtype)))
    return TTTensor(tuple(tensor._train_cores(rank)))
