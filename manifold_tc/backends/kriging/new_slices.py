"""Kriging new slices with a fitted covariance.

Across the other modes the covariance keeps its eigenvectors. Along the growing mode it must reach
slices that it was not fitted to, so it is replaced by the nearest one that does not depend on
position:

- Times get a stationary covariance. Its spectrum is the fitted variance at each frequency of the
  cosine transform, resampled to the window's length.
- Samples are independent, each with the mean of those variances.

The constant frequency is left out, and the mean of the fitted slices is taken off instead. The
window is then solved as in `problem.py`, by conjugate gradients on the whitened array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...data.entries import slice_counts
from ...data.memory import require_dense
from ...data.observations import Observations, known_cells
from ...data.window import Window
from ...methods.base import Fit, Given, Predictor
from ...methods.new_slices.fold_in import predictor_for
from ...methods.new_slices.intervals import ErrorScales, Uncertainty, WindowIntervals, shrunk_ratios
from ...methods.new_slices.ridge import separate_cg
from ...solvers.status import Status
from ...tensors.dense import mode_product
from ...tensors.factored import DenseTensor
from .learning import COPIES
from .method import Kriging

#: The context on each side of new times holds about this many cells, within these bounds on its
#: slices. A long series needs its seasons, and a wide field only its neighbours.
_CONTEXT_CELLS = 100_000
_LEAST_MARGIN = 8
_MOST_MARGIN = 512
#: The relative residual at which a window of times is solved. Samples are solved closely, so that
#: they get the same fill in any batch.
_TIME_TOLERANCE = 1e-4
_SAMPLE_TOLERANCE = 1e-8
#: Further than this many steps from any entry, a cell is no more uncertain.
_FURTHEST = 12
#: The residuals of neighbouring times are pooled until they number about this many.
_POOLED_RESIDUALS = 30


@dataclass(frozen=True, eq=False)
class KrigedSlices(Predictor):
    """Fills a window by its conditional mean. Its arrays have the growing mode first.

    Attributes
    ----------
    mean_slice : array
        The mean of the fitted slices.
    bases : tuple
        The eigenvectors of each other mode, or None for the cosine basis.
    variances : array
        The eigenvalues. The first axis has one for each frequency, or only one for samples.
    reg : float
        The variance of the noise, at the mean fitted weight, which is `mean_weight`.
    residual_variance : float
        The mean squared residual of the fit.
    ordered : tuple of int
        The ordered modes, by their numbers in the window.
    errors : ErrorScales or None
        Held-out errors on unseen slices, once they have been measured.
    """

    growing_mode: int
    is_time: bool
    margin: int
    mean_slice: np.ndarray
    bases: tuple[np.ndarray | None, ...]
    variances: np.ndarray
    reg: float
    mean_weight: float
    residual_variance: float
    ordered: tuple[int, ...]
    errors: ErrorScales | None = None

    def apply(self, window: Window) -> Fit:
        entries = window.entries
        entries._require_real("Kriging")
        require_dense(window.shape, COPIES, "Kriging", "Fill fewer slices at a time.")
        cells = tuple(entries.indices.T)
        weights, values = np.zeros(window.shape), np.zeros(window.shape)
        weights[cells] = 1.0 if entries.weights is None else entries.weights / self.mean_weight
        values[cells] = entries.values
        weights, values = (np.moveaxis(array, window.mode, 0) for array in (weights, values))
        model = self.mean_slice + self._conditional_mean(values - self.mean_slice, weights)
        tensor = DenseTensor(np.moveaxis(model, 0, window.mode))
        intervals = WindowIntervals(_Remoteness(self, entries, tensor), self.errors)
        return Fit(Given(), tensor, math.nan, Status.CONVERGED, calibration=intervals)

    def _conditional_mean(self, centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Krige a centred array, whose cells count by `weights`. A gap has the weight 0."""
        variances = _resampled(self.variances, len(centred)) if self.is_time else self.variances
        deviations = np.sqrt(variances)
        coupled = tuple(range(0 if self.is_time else 1, centred.ndim))

        def colour(whitened: np.ndarray) -> np.ndarray:
            return self._transform(deviations * whitened, inverse=True)

        def pull_back(array: np.ndarray) -> np.ndarray:
            return deviations * self._transform(weights * array, inverse=False)

        whitened = separate_cg(
            lambda point: pull_back(colour(point)) + self.reg * point,
            pull_back(centred),
            lambda first, second: np.sum(first * second, coupled, keepdims=True),
            1 / (self.reg + weights.mean(coupled, keepdims=True) * variances),
            _TIME_TOLERANCE if self.is_time else _SAMPLE_TOLERANCE,
        )
        return colour(whitened)

    def _transform(self, array: np.ndarray, inverse: bool) -> np.ndarray:
        """Go from cells to the coefficients of the eigenvectors, or back."""
        cosine = scipy.fft.idct if inverse else scipy.fft.dct
        if self.is_time:
            array = cosine(array, axis=0, norm="ortho")
        for axis, basis in enumerate(self.bases, 1):
            if basis is None:
                array = cosine(array, axis=axis, norm="ortho")
            else:
                array = mode_product(array, basis if inverse else basis.T, axis)
        return array


def _resampled(spectrum: np.ndarray, length: int) -> np.ndarray:
    """Average a spectrum over the bands of `length` frequencies, which keeps its total variance.

    Frequency f of n stands for the band from (f − ½)/n to (f + ½)/n, cut off at 0.
    """
    count = len(spectrum)
    edges = np.append(0.0, np.arange(count) + 0.5) / count
    wanted = np.append(0.0, np.arange(length) + 0.5) / length
    along = (-1,) + (1,) * (spectrum.ndim - 1)
    # Summed from the high frequencies, whose small variances would otherwise be lost to rounding.
    tails = np.cumsum((spectrum * np.diff(edges).reshape(along))[::-1], axis=0)[::-1]
    band = (np.searchsorted(edges, wanted, side="right") - 1).clip(max=count - 1)
    beyond = tails[band] - spectrum[band] * (wanted - edges[band]).reshape(along)
    return (-np.diff(beyond, axis=0) / np.diff(wanted).reshape(along)).clip(0)


@dataclass(frozen=True, eq=False)
class _Remoteness(Uncertainty):
    """A variance that grows with the distance to the nearest entry, as a random walk's does.

    It is scaled by the slice's own residuals, so intervals widen where the data grow rougher.
    """

    predictor: KrigedSlices
    entries: Observations
    model: DenseTensor

    def at(self, indices: np.ndarray) -> np.ndarray:
        slices = indices[:, self.predictor.growing_mode]
        return np.sqrt(self._distances[tuple(indices.T)] * self._roughness[slices])

    @cached_property
    def _distances(self) -> np.ndarray:
        """The steps along ordered modes from each cell to an entry."""
        from scipy.ndimage import distance_transform_cdt

        order, ordered = len(self.entries.shape), self.predictor.ordered
        neighbours = np.zeros((3,) * order, bool)
        neighbours[tuple(slice(None) if mode in ordered else 1 for mode in range(order))] = True
        steps = distance_transform_cdt(~known_cells(self.entries), neighbours)
        return np.where(steps < 0, _FURTHEST, steps).clip(1, _FURTHEST)

    @cached_property
    def _roughness(self) -> np.ndarray:
        """Each slice's mean squared residual, relative to that of the fit."""
        from scipy.ndimage import uniform_filter1d

        entries, mode = self.entries, self.predictor.growing_mode
        squares = (self.model._values_at(entries.indices) - entries.values) ** 2
        sums = np.bincount(entries.indices[:, mode], squares, entries.shape[mode])
        totals = np.array([sums / self.predictor.residual_variance, slice_counts(entries, mode)])
        if self.predictor.is_time:
            width = 2 * (_POOLED_RESIDUALS // (2 * self.predictor.mean_slice.size)) + 1
            totals = width * uniform_filter1d(totals, width, axis=1).clip(0)
        return shrunk_ratios(*totals)


@predictor_for.register
def _kriged_slices(
    method: Kriging, fit: Fit, obs: Observations, mode: int, is_time: bool
) -> KrigedSlices:
    """Turn the fitted covariance into one for new slices along `mode`."""
    covariance, basis = method.covariance, method.covariance.bases[mode]
    variances = np.moveaxis(covariance.variances(), mode, 0)
    if basis is not None:
        variances = mode_product(variances, scipy.fft.dct(basis, axis=0, norm="ortho") ** 2, 0)
    if len(variances) > 1:
        variances[0] = variances[1]
    ordered = tuple(method.ordered or ())
    if is_time:
        ordered = (*ordered, mode)
    else:
        ordered = tuple(other for other in ordered if other != mode)
        variances = variances.mean(axis=0, keepdims=True)
    slices = np.moveaxis(fit.tensor.to_dense(), mode, 0)
    mean_slice = slices[slice_counts(obs, mode) > 0].mean(axis=0)
    margin = int(np.clip(_CONTEXT_CELLS // mean_slice.size, _LEAST_MARGIN, _MOST_MARGIN))
    bases = (*covariance.bases[:mode], *covariance.bases[mode + 1 :])
    mean_weight = 1.0 if obs.weights is None else float(obs.weights.mean())
    assert method.reg is not None
    reg = method.reg / mean_weight
    residual = float(np.mean((fit.predict(obs.indices) - obs.values) ** 2)) or 1.0
    margin = margin if is_time else 0
    return KrigedSlices(
        mode, is_time, margin, mean_slice, bases, variances, reg, mean_weight, residual, ordered
    )
