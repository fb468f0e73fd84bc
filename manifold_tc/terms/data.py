"""The data term that every backend shares: a loss on a linear measurement of the tensor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.indices import row_keys
from ..data.observations import Observations
from ..tensors.factored import FactoredTensor
from .losses import Loss
from .robust import RobustLoss

L = TypeVar("L", bound=Loss)


class Measurement(ABC):
    """A linear map from tensors of `shape` to vectors."""

    shape: tuple[int, ...]

    @abstractmethod
    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        """The map, on a factored or a dense tensor."""

    @abstractmethod
    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        """Its adjoint, as a dense tensor."""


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
            return tensor.values_at(self.indices)
        return tensor.take(self.flat)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.shape)
        result.put(self.flat, vector)
        return result


@dataclass(frozen=True, eq=False)
class DataTerm:
    """``Σ_i weights_i · loss(measurement(W)_i, targets_i)``, as a function of the measured."""

    loss: Loss
    measurement: Measurement
    targets: np.ndarray
    weights: np.ndarray | None = None

    @classmethod
    def sampled(cls, obs: Observations, loss: Loss) -> DataTerm:
        """The term of a completion problem. It copies nothing."""
        return cls(loss, Sampling(obs.indices, obs.shape), obs.values, obs.weights)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """One value for each measurement, times its weight."""
        return values if self.weights is None else values * self.weights

    def cost(self, measured: np.ndarray) -> float:
        """The value of the term."""
        return float(np.sum(self.weighted(self.loss.value(measured, self.targets))))

    def derivative(self, measured: np.ndarray) -> np.ndarray:
        """Its derivative in each measured value."""
        return self.weighted(self.loss.derivative(measured, self.targets))

    def curvature(self, measured: np.ndarray) -> np.ndarray:
        """Its second derivative in each, which a nonconvex loss can make negative."""
        return self.weighted(self.loss.curvature(measured, self.targets))

    def working_weights(self, measured: np.ndarray) -> np.ndarray:
        """Positive curvatures for reweighted least squares and Gauss–Newton steps."""
        return self.weighted(self.loss.working_weight(measured, self.targets))


def _check(part: Observations, loss: Loss) -> int:
    loss.check(part.values)
    return 0


def check_values(entries: Entries, loss: Loss) -> None:
    """Refuse values that `loss` cannot take."""
    total(entries, _check, loss)


def _part_loss(part: Observations, loss: Loss, model: FactoredTensor) -> float:
    return DataTerm.sampled(part, loss).cost(model.values_at(part.indices))


def total_loss(loss: Loss, entries: Entries, model: FactoredTensor) -> float:
    """The data term of `model`."""
    return total(entries, _part_loss, loss, model)


def needs_scale(loss: Loss) -> bool:
    """Whether `loss` is robust and waits for its scale."""
    return isinstance(loss, RobustLoss) and loss.scale is None


_OCTAVES, _BINS_PER_OCTAVE = 64, 64


def _size_histogram(part: Observations, model: FactoredTensor | float, unit: float) -> np.ndarray:
    fitted = model.values_at(part.indices) if isinstance(model, FactoredTensor) else model
    octaves = np.log2(np.abs(part.values - fitted) / unit + 1e-300).clip(-_OCTAVES, _OCTAVES)
    bins = np.rint((octaves + _OCTAVES) * _BINS_PER_OCTAVE).astype(np.int64)
    return np.bincount(bins, minlength=2 * _OCTAVES * _BINS_PER_OCTAVE + 1)


def scaled_loss(loss: L, entries: Entries, model: FactoredTensor | None = None) -> L:
    """`loss`, with a missing scale set from the median residual of `model` or of the mean.

    The median comes from a histogram, to 1%, because histograms add across a cluster.
    """
    if not isinstance(loss, RobustLoss) or loss.scale is not None:
        return loss
    summary = moments(entries)
    unit = summary.deviation if summary.deviation > 1e-12 * summary.rms else summary.rms or 1.0
    counts = total(entries, _size_histogram, summary.mean if model is None else model, unit)
    middle = np.searchsorted(np.cumsum(counts), len(entries) / 2)
    deviation = 1.4826 * 2.0 ** (middle / _BINS_PER_OCTAVE - _OCTAVES)
    return replace(loss, scale=float(loss.efficient_scale * unit * max(deviation, 1e-6)))
