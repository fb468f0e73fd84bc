"""Leading subspaces of a sparsely observed tensor.

Off its diagonal, the Gram matrix of a sampled unfolding is on average a multiple of the whole
unfolding's. The diagonal is inflated by the sampling, so it is left out (Cai, Li, Chi, Poor and
Chen, *Subspace estimation from unbalanced and incomplete data matrices*). Its leading eigenvectors
give the backends their starts, and the directions in which to raise a rank.

A function that takes a `part` runs on each part of the data, which may be on a cluster.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..data.entries import Entries, cached, total
from ..data.layouts import Grouping, group_by_fibres
from ..data.observations import Observations
from ..kernels.gram import LANES, hollow_gram
from ..kernels.runtime import balanced_bounds, run_chunks
from ..kernels.simd import aligned_zeros, padded
from ..kernels.small import is_small
from ..tensors.factored import FactoredTensor
from ..terms.data import DataTerm
from ..terms.losses import Loss

#: The products with the Gram matrix in one search, each with a block of columns.
_KRYLOV_BLOCKS = 5


@dataclass(frozen=True, eq=False)
class Residual:
    """The sparse tensor of a loss's derivatives at `model` (zero if None), in units of `unit`."""

    model: FactoredTensor | None
    loss: Loss
    unit: float
    #: Names this residual in the parts' caches, also after it has been sent to another process.
    token: uuid.UUID = field(default_factory=uuid.uuid4)


def leading_directions(
    obs: Entries,
    residual: Residual,
    mode: int,
    known: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Find the directions in one mode that hold the most of a residual, by a block Krylov method.

    Parameters
    ----------
    obs : Entries
        Fibres along `mode` must each lie within one part of the data.
    residual : Residual
    mode : int
    known : ndarray of shape (size of the mode, r)
        Orthonormal columns to stay outside of. There may be none.
    count : int
    rng : numpy.random.Generator

    Returns
    -------
    ndarray of shape (size of the mode, count)
        Orthonormal columns, orthogonal to `known`. Call `release` on each part afterwards.
    """
    scales = slice_scales(obs)
    size = obs.shape[mode]
    scale = scales[mode][:, None]
    basis = np.linalg.qr(known / scale)[0]
    width = math.ceil((count + 2) / LANES) * LANES  # the kernel takes whole vectors of columns
    free = size - known.shape[1]
    # Where the Krylov space would fill all the room, one block spans it at once.
    block = rng.standard_normal((size, free if free <= _KRYLOV_BLOCKS * width else width))
    images = []
    while basis.shape[1] < known.shape[1] + min(free, _KRYLOV_BLOCKS * width):
        block = completion(basis, block, rng)
        basis = np.hstack([basis, block])
        block = total(obs, _apply_gram, residual, scales, mode, block)
        images.append(block)
    basis = basis[:, known.shape[1] :]
    vectors = np.linalg.eigh(basis.T @ np.hstack(images))[1][:, ::-1]
    return completion(known, scale * (basis @ vectors[:, :count]), rng)


def completion(basis: np.ndarray, block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Extend an orthonormal basis by the directions of a block.

    Parameters
    ----------
    basis : ndarray of shape (n, r)
        Orthonormal columns.
    block : ndarray of shape (n, k)
    rng : numpy.random.Generator
        It fills in where the block has fewer than k directions outside the basis.

    Returns
    -------
    ndarray of shape (n, k)
        The new orthonormal columns alone.
    """
    size = float(np.abs(block).max(initial=0.0)) or 1.0
    # The noise decides the missing directions, so rounding, which varies by machine, does not.
    block = block / size + 1e-6 / len(block) ** 0.5 * rng.standard_normal(block.shape)
    for _ in range(2):  # one pass leaves rounding errors along the basis
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
    return block


def slice_scales(obs: Entries) -> list[np.ndarray]:
    """For each mode, the factors that keep busy slices from drowning the rest."""
    return [(mass / mass.mean() + 1.0) ** -0.5 for mass in slice_weights(obs)]


def slice_weights(obs: Entries) -> list[np.ndarray]:
    """Sum the observations' weights in each slice.

    Parameters
    ----------
    obs : Entries

    Returns
    -------
    list of ndarray
        For each mode, a vector of its size. Without weights, these are counts. It is cached.
    """
    return cached(obs, "slice weights", lambda: total(obs, _slice_weights))


def _slice_weights(part: Observations) -> list[np.ndarray]:
    pairs = zip(part.indices.T, part.shape, strict=True)
    return [np.bincount(column, part.weights, size) for column, size in pairs]


def _shared_fibres(part: Observations, mode: int) -> Grouping:
    """The fibres with several entries: no other adds anything off the Gram matrix's diagonal."""

    def build() -> Grouping:
        return group_by_fibres(part.indices, part.shape, mode).without_singletons()

    return cached(part, ("shared fibres", mode), build)


def _scaled_values(
    part: Observations, residual: Residual, scales: Sequence[np.ndarray]
) -> np.ndarray:
    """The residual at each entry of a part, times the scales of the slices that it lies in."""
    term = DataTerm.sampled(part, residual.loss)
    model = residual.model
    values = term.derivative(model._values_at(part.indices) if model else np.zeros(len(part)))
    values = values / residual.unit
    for column, scale in zip(part.indices.T, scales, strict=True):
        values *= scale[column]
    return values


def _values_by_fibre(
    part: Observations, residual: Residual, scales: Sequence[np.ndarray], mode: int
) -> np.ndarray:
    """`_scaled_values` in the order of a mode's shared fibres. The latest are kept on the part."""
    token, values, ordered_mode, ordered = part._cache.get("spectral values", (None,) * 4)
    if token != residual.token:
        values = _scaled_values(part, residual, scales)
        ordered_mode = None
    if ordered_mode != mode:
        ordered = values[_shared_fibres(part, mode).order]
    part._cache["spectral values"] = residual.token, values, mode, ordered
    return ordered


def _apply_gram(
    part: Observations,
    residual: Residual,
    scales: Sequence[np.ndarray],
    mode: int,
    block: np.ndarray,
) -> np.ndarray:
    """The off-diagonal Gram matrix of the scaled residual's unfolding, times `block`."""
    fibres = _shared_fibres(part, mode)
    ordered = _values_by_fibre(part, residual, scales, mode)
    if is_small(part.shape):
        rows, shape = fibres.rows[: len(ordered)], (len(fibres.pointers) - 1, len(block))
        by_fibre = sparse.csr_matrix((ordered, rows, fibres.pointers), shape)
        diagonal = np.bincount(rows, ordered**2, len(block))
        return by_fibre.T @ (by_fibre @ block) - diagonal[:, None] * block
    wide = padded(block, LANES)

    def run(start: int, stop: int) -> np.ndarray:
        out = aligned_zeros(wide.shape)
        hollow_gram(start, stop, fibres.pointers, fibres.rows, ordered, wide, out)
        return out

    parts = run_chunks(run, balanced_bounds(fibres.pointers, 2 * wide.shape[1], 20, most=8))
    return np.sum(parts, axis=0)[:, : block.shape[1]]


def release(part: Observations) -> int:
    """Free the residual that `leading_directions` keeps on a part.

    Parameters
    ----------
    part : Observations

    Returns
    -------
    int
        Always 0, so that `total` can run it over all the parts.
    """
    part._cache.pop("spectral values", None)
    return 0
