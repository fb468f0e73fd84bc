"""From a model of any form to the form that a solver starts from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from ..data.memory import require_dense, require_memory
from . import tt_algebra
from .blend import DenseTensor
from .cp import CPTensor
from .dense import mode_product, unfold
from .factored import FactoredTensor
from .spectra import exact_spectrum
from .tt import TTTensor
from .tucker import TuckerTensor

#: The forms whose unfoldings' spectra `mode_spectrum` can find.
WithFactors = CPTensor | TuckerTensor | TTTensor | DenseTensor

_REMEDY = "Start from a result of the same method, or leave init out."


@runtime_checkable
class HoldsTensor(Protocol):
    """A result of `complete` or of `minimize`."""

    @property
    def tensor(self) -> FactoredTensor | None: ...


#: What can stand for a tensor.
Model = FactoredTensor | HoldsTensor | np.ndarray


def as_factored(model: object, shape: Sequence[int]) -> FactoredTensor:
    """The finite tensor of this shape that a `Model` stands for."""
    tensor = model.tensor if isinstance(model, HoldsTensor) else model
    if isinstance(tensor, np.ndarray) and tensor.dtype.kind in "biuf":
        if not np.isfinite(np.ma.filled(tensor.astype(float), np.nan)).all():
            raise ValueError("init must be finite, with no gap. Fill it first, or leave it out.")
        tensor = DenseTensor(np.array(tensor, float))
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
    return tensor


def dense_start(tensor: FactoredTensor) -> np.ndarray:
    """Every value of a start that has no better way into another form."""
    require_dense(tensor.shape, 5, f"Converting a {type(tensor).__name__}", _REMEDY)
    return tensor.expand()


def with_factors(tensor: FactoredTensor) -> WithFactors:
    """The tensor in a form whose unfoldings' spectra `mode_spectrum` can find."""
    if isinstance(tensor, TuckerTensor):
        core, bases = np.asarray(tensor.core, float), []
        for mode, factor in enumerate(tensor.factors):
            basis, triangle = np.linalg.qr(factor)
            core = mode_product(core, triangle, mode)
            bases.append(basis)
        return TuckerTensor(core, tuple(bases))
    return tensor if isinstance(tensor, CPTensor | TTTensor) else DenseTensor(dense_start(tensor))


def mode_spectrum(tensor: WithFactors, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and the singular values of an unfolding of `with_factors`."""
    if isinstance(tensor, DenseTensor):
        return exact_spectrum(unfold(tensor.values, mode))
    if isinstance(tensor, TuckerTensor):
        vectors, values = exact_spectrum(unfold(tensor.core, mode))
        return tensor.factors[mode] @ vectors, values
    if isinstance(tensor, TTTensor):
        return exact_spectrum(unfold(tt_algebra.centre_cores(tensor.cores)[mode], 1))
    grams = [factor.T @ factor for k, factor in enumerate(tensor.factors) if k != mode]
    basis, triangle = np.linalg.qr(tensor.factors[mode])
    squares, vectors = np.linalg.eigh(triangle @ np.prod(grams, axis=0) @ triangle.T)
    return basis @ vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))


def to_tucker(tensor: FactoredTensor, rank: Sequence[int]) -> TuckerTensor:
    """The truncated higher-order SVD, of at most this rank, with orthonormal factors."""
    tensor = with_factors(tensor)
    bases = tuple(mode_spectrum(tensor, mode)[0][:, :r] for mode, r in enumerate(rank))
    if isinstance(tensor, DenseTensor):
        core = tensor.values
        for mode, basis in enumerate(bases):
            core = mode_product(core, basis.T, mode)
        return TuckerTensor(np.ascontiguousarray(core), bases)
    require_dense([basis.shape[1] for basis in bases], 5, "Finding a Tucker core", _REMEDY)
    if isinstance(tensor, TTTensor):
        cores = tuple(basis.T @ core for basis, core in zip(bases, tensor.cores, strict=True))
        return TuckerTensor(TTTensor(cores).expand(), bases)
    small = tuple(basis.T @ factor for basis, factor in zip(bases, tensor.factors, strict=True))
    inner = CPTensor(small) if isinstance(tensor, CPTensor) else TuckerTensor(tensor.core, small)
    return TuckerTensor(inner.to_dense(), bases)


def to_tt(tensor: FactoredTensor, rank: Sequence[int]) -> TTTensor:
    """The TT-SVD, of at most this rank, with left-orthogonal cores.

    The rank is lower where the form of `tensor` shows that less will do.
    """
    if isinstance(tensor, TTTensor):
        return TTTensor(tuple(tt_algebra.rounded(tensor.cores, rank)))
    if isinstance(tensor, CPTensor | TuckerTensor) and not np.all(tensor.rank):
        return to_tt(TTTensor(tuple(np.zeros((1, size, 1)) for size in tensor.shape)), rank)
    if isinstance(tensor, CPTensor):
        bases, triangles = zip(
            *(np.linalg.qr(a.astype(float)) for a in tensor.factors), strict=True
        )
        needed = 32.0 * tensor.rank**2 * sum(map(len, triangles[1:-1]))
        require_memory(needed, f"Converting a CPTensor of rank {tensor.rank}", _REMEDY)
        small = tt_algebra.rounded(tt_algebra.from_cp(triangles), rank)
    elif isinstance(tensor := with_factors(tensor), TuckerTensor):
        bases, small = tensor.factors, tt_algebra.from_dense(tensor.core, rank)
    else:
        return TTTensor(tuple(tt_algebra.from_dense(tensor.expand(), rank)))
    return TTTensor(tuple(basis @ core for basis, core in zip(bases, small, strict=True)))
