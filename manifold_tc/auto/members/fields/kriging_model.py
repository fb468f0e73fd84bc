"""Kriging with a stored covariance: the mean of a Gaussian tensor, given any entries.

    value = trend + level · field

The *field* is what is kriged. The fitted slices have the covariance that was learnt. Other times
have its stationary part, around the *profile*: the fitted field's mean along the growing mode.
Independent samples have the covariance within one slice, and are solved one at a time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....backends.kriging.covariance import Covariance, transform
from ....backends.kriging.problem import KrigingProblem
from ....backends.kriging.resizing import resized
from ....backends.kriging.solver import solve_from_mean, solve_roughly
from ....data.axes import Axes
from ....data.indices import pick
from ....data.observations import Observations, trusted, with_values
from ....tensors.factored import DenseTensor, FactoredTensor
from ...protocol import Model
from ...shown import Shown
from ..levels import Levels
from .frame import Frame, quick_length

# A fill that is returned is solved this much closer than a round of learning.
_CARE = 5.0
# Entries screen those behind them, so the slices beyond these add little.
_MARGIN = 16
# Up to so many cells in a slice, a direct solve is quicker than conjugate gradients.
_DIRECT_CELLS = 512


@dataclass(frozen=True, eq=False)
class Trend:
    """What is taken off the values, and divided out of them, to leave the field.

    Attributes
    ----------
    bases : tuple of str
        The members whose mean fill is the trend. With none, it is the zero of any levels.
    levels : Levels or None
    """

    bases: tuple[str, ...] = ()
    levels: Levels | None = None

    def terms(self, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
        """Return the trend and the levels, as float32 arrays that broadcast."""
        ones = np.ones((1,) * len(shown.shape), np.float32)
        levels = ones if self.levels is None else self.levels.of(shown).astype(np.float32)
        if self.bases:
            total = sum(shown.fills[name]._expand() for name in self.bases)
            return np.asarray(total / len(self.bases), np.float32), levels
        return ones * (0.0 if self.levels is None else self.levels.zero), levels


class FieldView:
    """The way between the values that are `shown` and their field within a `frame`."""

    def __init__(self, shown: Shown, trend: Trend, frame: Frame) -> None:
        self.frame = frame
        self._trend, self._levels = trend.terms(shown)
        entries = shown.entries
        field = entries.values - pick(self._trend, entries.indices)
        field /= pick(self._levels, entries.indices)
        self.entries = frame.entries(with_values(entries, field))

    def field(self, fill: FactoredTensor) -> np.ndarray:
        """Return the field of a fill."""
        return self.frame.cut((fill._expand() - self._trend) / self._levels)

    def fill(self, field: np.ndarray) -> DenseTensor:
        """Return the fill that a field stands for."""
        scaled = np.multiply(self.frame.restore(field), self._levels, dtype=np.float32)
        return DenseTensor(scaled + self._trend)


def krige(
    entries: Observations,
    covariance: Covariance,
    reg: float,
    patchy: bool,
    start: np.ndarray | None = None,
    deadline: float = math.inf,
) -> np.ndarray:
    """Return the conditional mean of every cell, by conjugate gradients from a field to `start`."""
    if not len(entries):
        return np.full(entries.shape, covariance.mean, np.float32)
    problem = KrigingProblem(entries, covariance, reg, np.float32, patchy)
    if start is None:
        return problem.tensor(solve_from_mean(problem, _CARE)).values
    point = solve_roughly(problem, problem.point_near(start), None, deadline, _CARE)
    return problem.tensor(point).values


@dataclass(frozen=True, eq=False)
class KrigingModel(Model):
    """A learnt covariance, and how to apply it.

    Attributes
    ----------
    covariance : Covariance
        Of the field in the `frame`.
    reg : float
        The noise's variance, relative to it.
    patchy : bool
        Whether whole regions were missing, which makes the solves more careful.
    trend : Trend
    frame : Frame
    growing : int
    profile : ndarray or None
        Of the frame's shape, but with one slice along the growing mode. A model with none is tied
        to no place, and may be shown any block of a larger tensor.
    """

    covariance: Covariance
    reg: float
    patchy: bool
    trend: Trend
    frame: Frame
    growing: int
    profile: np.ndarray | None

    @property
    def needs(self) -> tuple[str, ...]:
        return self.trend.bases

    @property
    def margin(self) -> int:
        return _MARGIN

    def predict(self, shown: Shown) -> FactoredTensor:
        length = shown.shape[self.growing]
        is_fitted = shown.start == 0 and length == self.frame.whole[self.growing]
        if not is_fitted and (shown.start is None or self.growing not in shown.roles.ordered):
            return self._predict_apart(shown)
        covariance, profile = self.covariance, None
        if self.profile is None:
            frame = Frame.around(shown)
            for mode, size in enumerate(frame.shape):
                if size != covariance.shape[mode]:
                    covariance = resized(covariance, mode, size)
        elif is_fitted:
            frame = self.frame
        else:
            frame = self.frame.with_length(self.growing, length, quick_length(length))
            covariance = resized(covariance, self.growing, quick_length(length), centred=True)
            covariance, profile = replace(covariance, mean=0.0), self.profile

        view = FieldView(shown, self.trend, frame)
        if profile is None:
            return view.fill(krige(view.entries, covariance, self.reg, self.patchy))
        anomalies = _less(view.entries, profile)
        return view.fill(profile + krige(anomalies, covariance, self.reg, self.patchy))

    def _predict_apart(self, shown: Shown) -> FactoredTensor:
        """Krige each slice of the growing mode from its own entries."""
        length = shown.shape[self.growing]
        view = FieldView(shown, self.trend, self.frame.with_length(self.growing, length, length))
        profile = self.profile
        if profile is None:
            profile = np.full((1,) * len(shown.shape), self.covariance.mean)
        anomalies = _less(view.entries, profile)
        column = anomalies.indices[:, self.growing]
        order = np.argsort(column, kind="stable")
        by_slice = np.split(order, np.cumsum(np.bincount(column, minlength=length))[:-1])
        slices = [self._krige_slice(anomalies, rows) for rows in by_slice]
        return view.fill(profile + np.concatenate(slices, self.growing))

    def _krige_slice(self, anomalies: Observations, rows: np.ndarray) -> np.ndarray:
        """Return the conditional mean of the one slice that holds these rows of the entries."""
        covariance = self._slice_covariance
        indices, values = anomalies.indices[rows], anomalies.values[rows]
        indices[:, self.growing] = 0
        weights = np.ones(len(rows)) if anomalies.weights is None else anomalies.weights[rows]
        if math.prod(covariance.shape) > _DIRECT_CELLS:
            entries = trusted(indices, values, weights, Axes(covariance.shape))
            return krige(entries, covariance, self.reg, self.patchy)
        cells = np.ravel_multi_index(tuple(indices.T), covariance.shape)
        with_entries = self._slice_matrix[cells]
        system = with_entries[:, cells] + np.diag(self.reg / weights)
        return (np.linalg.solve(system, values) @ with_entries).reshape(covariance.shape)

    @cached_property
    def _slice_covariance(self) -> Covariance:
        """The covariance of the anomalies within one slice."""
        centred = self.profile is not None
        return replace(resized(self.covariance, self.growing, 1, centred), mean=0.0)

    @cached_property
    def _slice_matrix(self) -> np.ndarray:
        """The same, as a matrix with a row for each cell."""
        covariance = self._slice_covariance
        deviations = np.sqrt(covariance.variances()).ravel()
        columns = np.diag(deviations).reshape(*covariance.shape, -1)
        # The last axis counts the eigenvectors, and is left as it is.
        root = transform(columns, [*covariance.bases, np.eye(len(deviations))], inverse=True)
        root = root.reshape(len(deviations), -1)
        return root @ root.T


def _less(entries: Observations, profile: np.ndarray) -> Observations:
    """Take an array that broadcasts off the entries."""
    return with_values(entries, entries.values - pick(profile, entries.indices))
