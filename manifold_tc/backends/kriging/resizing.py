"""Carrying a learnt covariance over to a mode of another length.

A mode's learnt eigenvectors belong to its own positions. What holds for other positions is the
*stationary* part: the variance at each frequency of the cosine basis. For another length, those
variances are averaged over the new frequency bands.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import DTypeLike

from .covariance import Covariance


@dataclass(frozen=True, eq=False, repr=False)
class _TabulatedCovariance(Covariance):
    """A covariance whose eigenvalues are given in a `table`, of the tensor's shape."""

    table: np.ndarray

    def variances(self, dtype: DTypeLike = np.float64) -> np.ndarray:
        return self.table.astype(dtype)


def resized(covariance: Covariance, mode: int, size: int, centred: bool = False) -> Covariance:
    """Return the stationary part of a covariance along one mode, for another length.

    Parameters
    ----------
    covariance : Covariance
    mode : int
    size : int
        The mode's new length. With 1, the result is the covariance within a single slice.
    centred : bool
        Whether the mean along the mode is known, and will be taken off the values. The constant
        component then gets no more variance than the slowest wave.

    Returns
    -------
    Covariance
        It has the cosine basis along `mode`, and cannot be saved.
    """
    variances = np.moveaxis(covariance.variances(), mode, 0)
    others = variances.shape[1:]
    variances = variances.reshape(len(variances), -1)
    if (basis := covariance.bases[mode]) is not None:
        variances = scipy.fft.dct(basis.astype(np.float64), axis=0, norm="ortho") ** 2 @ variances
    if centred and len(variances) > 1:
        variances[0] = variances[1]
    table = (_band_shares(len(variances), size) @ variances).reshape(size, *others)

    bases, spectra = list(covariance.bases), list(covariance.spectra)
    bases[mode] = None
    spectra[mode] = np.ones(size)
    return _TabulatedCovariance(
        covariance.mean,
        tuple(bases),
        tuple(spectra),
        covariance.correction,
        np.moveaxis(table, 0, mode),
    )


def _band_edges(size: int) -> np.ndarray:
    """Return the edges of the bands around the frequencies ``i / size``, from 0 to 1."""
    return np.concatenate([[0.0], (np.arange(1, size) - 0.5) / size, [1.0]])


def _band_shares(old: int, new: int) -> scipy.sparse.csr_array:
    """Return the (new, old) matrix that averages the old bands' variances over each new band."""
    old_edges, new_edges = _band_edges(old), _band_edges(new)
    edges = np.union1d(old_edges, new_edges)
    sources = np.searchsorted(old_edges, edges[:-1], side="right") - 1
    targets = np.searchsorted(new_edges, edges[:-1], side="right") - 1
    shares = np.diff(edges) / np.diff(new_edges)[targets]
    if new == 1:  # one slice has the mean of all the eigenvalues
        shares = np.full(old, 1 / old)
    return scipy.sparse.csr_array((shares, (targets, sources)), shape=(new, old))
