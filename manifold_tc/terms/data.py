"""The data term that every backend shares: a loss on a linear measurement of the tensor.

For a tensor ``W``, a linear map ``A`` and targets ``y``, the term is ``Σ_i weight_i ·
loss(A(W)_i, y_i)``. In completion, ``A`` reads the observed entries. The functions that take
`Entries` sum over their parts, so they also work where those lie on a cluster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.indices import row_keys
from ..data.observations import Observations
from ..tensors.factored import FactoredTensor
from .losses import Loss
from .robust import DEVIATION_PER_MEDIAN, RobustLoss

L = TypeVar("L", bound=Loss)

# The histogram of residuals, in units of the data's standard deviation.
_OCTAVES = 64  # it spans this many doublings on each side of 1
_BINS_PER_OCTAVE = 64  # each bin is then about 1% wide
_LEAST_DEVIATION = 1e-6  # keeps the scale positive where most residuals are zero
#: Data count as constant if their standard deviation is below this share of their size.
_CONSTANT = 1e-12


class Measurement(ABC):
    """A linear map from tensors of `shape` to vectors."""

    shape: tuple[int, ...]

    @abstractmethod
    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        """Apply the map to a factored or a dense tensor, and return the (m,) measured values."""

    @abstractmethod
    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """Apply the adjoint to an (m,) vector, and return a dense tensor."""


class Sampling(Measurement):
    """Reads the entries at distinct, valid `indices`."""

    def __init__(self, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        self.indices, self.shape = indices, shape

    @cached_property
    def flat(self) -> np.ndarray:
        """Positions in the flattened dense tensor."""
        return row_keys(list(self.indices.T), self.shape)

    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        if isinstance(tensor, FactoredTensor):
            return tensor._values_at(self.indices)
        return tensor.take(self.flat)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape)
        result.put(self.flat, vector)
        return result


@dataclass(frozen=True, eq=False)
class DataTerm:
    """``Σ_i weights_i · loss(measurement(W)_i, targets_i)``.

    Its methods take `measured`, the (m,) values ``measurement(W)``, since backends keep those up
    to date themselves. Without `weights`, each is 1.
    """

    loss: Loss
    measurement: Measurement
    targets: np.ndarray
    weights: np.ndarray | None = None

    @classmethod
    def sampled(cls, obs: Observations, loss: Loss) -> DataTerm:
        """Return the term of a completion problem on `obs`. It copies nothing."""
        return cls(loss, Sampling(obs.indices, obs.shape), obs.values, obs.weights)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Multiply one value for each measurement by its weight."""
        return values if self.weights is None else values * self.weights

    def cost(self, measured: np.ndarray) -> float:
        """Return the value of the term."""
        return float(np.sum(self.weighted(self.loss.value(measured, self.targets))))

    def derivative(self, measured: np.ndarray) -> np.ndarray:
        """Return the term's derivative in each measured value."""
        return self.weighted(self.loss.derivative(measured, self.targets))

    def curvature(self, measured: np.ndarray) -> np.ndarray:
        """Return its second derivative in each, which a nonconvex loss can make negative."""
        return self.weighted(self.loss.curvature(measured, self.targets))

    def working_weights(self, measured: np.ndarray) -> np.ndarray:
        """Return positive curvatures, for reweighted least squares and Gauss–Newton steps."""
        return self.weighted(self.loss._working_weight(measured, self.targets))


def _check(part: Observations, loss: Loss) -> int:
    """Check one part's values. The 0 is for `total`, which adds up what the parts return."""
    loss.check(part.values)
    return 0


def check_values(entries: Entries, loss: Loss) -> None:
    """Raise `ValueError` if `entries` hold values that `loss` cannot take."""
    total(entries, _check, loss)


def _part_loss(part: Observations, loss: Loss, model: FactoredTensor) -> float:
    """Return the data term of `model` on one part of the entries."""
    return DataTerm.sampled(part, loss).cost(model._values_at(part.indices))


def total_loss(loss: Loss, entries: Entries, model: FactoredTensor) -> float:
    """Return the weighted sum of `loss` over `entries`, at the values of `model`."""
    return total(entries, _part_loss, loss, model)


def _size_histogram(part: Observations, model: FactoredTensor | float, unit: float) -> np.ndarray:
    """Count one part's absolute residuals from `model`, over `unit`, in logarithmic bins."""
    fitted = model._values_at(part.indices) if isinstance(model, FactoredTensor) else model
    octaves = np.log2(np.abs(part.values - fitted) / unit + 1e-300).clip(-_OCTAVES, _OCTAVES)
    bins = np.rint((octaves + _OCTAVES) * _BINS_PER_OCTAVE).astype(np.int64)
    return np.bincount(bins, minlength=2 * _OCTAVES * _BINS_PER_OCTAVE + 1)


def scaled_loss(loss: L, entries: Entries, model: FactoredTensor | None = None) -> L:
    """Estimate the scale of a robust loss that was given none, from the median absolute residual.

    The median comes from a histogram, to 1%, because histograms add across a cluster.

    Parameters
    ----------
    loss : Loss
        Any other than a robust loss with no scale comes back as it is.
    entries : Entries
    model : FactoredTensor, optional
        What the residuals are taken from. By default, the mean of the entries.

    Returns
    -------
    Loss
        Of the same class, with the scale that is 95% efficient if the noise is Gaussian.
    """
    if not loss._needs_scale:
        return loss
    summary = moments(entries)
    is_constant = summary.deviation <= _CONSTANT * summary.rms
    unit = (summary.rms or 1.0) if is_constant else summary.deviation
    counts = total(entries, _size_histogram, summary.mean if model is None else model, unit)
    median_bin = np.searchsorted(np.cumsum(counts), len(entries) / 2)
    deviation = DEVIATION_PER_MEDIAN * 2.0 ** (median_bin / _BINS_PER_OCTAVE - _OCTAVES)
    robust = cast(RobustLoss, loss)
    scale = robust._efficient_scale * unit * max(deviation, _LEAST_DEVIATION)
    return cast(L, replace(robust, scale=float(scale)))
