"""Long autoregressions, for oscillations such as sound, vibration and tides.

A sum of many sinusoids is predicted far into a gap by ``Σ_k a_k x[t − k] = shock``, if the order is
high enough. Pitch and loudness change, so each series is cut into overlapping frames, and each
frame gets coefficients of its own. Two steps alternate: the Yule-Walker equations give `a` from the
frame as it is filled, and the gaps then minimise the squared shocks (Janssen, Veldhuis and Vries,
"Adaptive interpolation of discrete-time signals that can be modeled as autoregressive processes").

The coefficients belong to the entries around a gap, so the model holds nothing but the order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ....data.grids import as_series, bridge_short_gaps, from_series, known_mean
from ....tensors.factored import DenseTensor, FactoredTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .preview import Preview

_ORDERS = (32, 128, 512, 1024, 2048)
# The orders in a row that may bring no gain. Short ones can all be too short for a gap.
_PATIENCE = 2
# A frame is so many orders long, and no shorter than this, unless the series is.
_ORDERS_PER_FRAME = 8
_SHORTEST_FRAME = 1024
# A series of new times must be so many orders long, or else the order is lowered.
_ORDERS_PER_SERIES = 3
# Further alternations overfit the filled values.
_ALTERNATIONS = 2
# White noise, as a share of a frame's variance, which keeps both systems definite.
_NOISE = 1e-7
# The preview takes about so many cells, and must come within this factor of the best error.
_PREVIEW_CELLS = 12_000
_PREVIEW_ORDERS = (32, 512)
_PREVIEW_REACH = 0.9
_SECONDS_PER_CELL = 1e-5


def _coefficients(frame: np.ndarray, order: int) -> np.ndarray:
    """Give ``a``, with ``a[0] = 1``, from the autocorrelation of a tapered `frame` of mean 0."""
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.linalg import solve_toeplitz

    tapered = frame * np.hanning(len(frame) + 2)[1:-1]
    size = next_fast_len(len(frame) + order, real=True)
    products = irfft(np.abs(rfft(tapered, size)) ** 2, size)[: order + 1]
    products[0] += _NOISE * products[0] + 1e-100
    return np.append(1.0, -solve_toeplitz(products[:-1], products[1:], check_finite=False))


def smooth_frame(frame: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Predict each value of a `frame`, which is NaN in its gaps, from the others.

    The sum of the squared shocks is ``xᵀ Q x``, where `Q` is the Toeplitz matrix of the
    coefficients' autocorrelation. Values beyond the frame count as 0.
    """
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.linalg import solveh_banded

    order = len(coefficients) - 1
    size = next_fast_len(max(len(frame), order + 1) + order, real=True)
    power = np.abs(rfft(coefficients, size)) ** 2
    column = np.append(irfft(power, size)[: order + 1], 0.0)
    column[0] *= 1 + 1e-12

    def times_q(values: np.ndarray) -> np.ndarray:
        return irfft(power * rfft(values, size), size)[: len(frame)]

    gaps = np.flatnonzero(np.isnan(frame))
    values = np.nan_to_num(frame)
    if len(gaps):
        # Among the gaps, Q is banded: each is linked to the later ones within `order` steps.
        width = int(np.max(np.searchsorted(gaps, gaps + order, "right") - np.arange(len(gaps))))
        later = np.lib.stride_tricks.sliding_window_view(
            np.append(gaps, np.full(width - 1, 2 * size)), len(gaps)
        )
        bands = column[np.minimum(later - gaps, order + 1)]
        if width == 1:
            values[gaps] = -times_q(values)[gaps] / column[0]
        else:
            right = -times_q(values)[gaps]
            values[gaps] = solveh_banded(bands, right, lower=True, check_finite=False)
    return values - times_q(values) / column[0]


def smooth_series(series: np.ndarray, order: int) -> np.ndarray:
    """Predict each value of one `series`, which is NaN in its gaps, from the others."""
    order = min(order, len(series) // _ORDERS_PER_SERIES)
    level = known_mean(series, 0)
    if order < 1:
        return np.broadcast_to(level, series.shape)
    known = ~np.isnan(series)
    filled = np.nan_to_num(bridge_short_gaps(series - level, 0)) + level
    for remaining in reversed(range(_ALTERNATIONS)):
        predicted = _blend_frames(series, filled, order, everywhere=not remaining)
        filled = np.where(known, series, predicted)
    return predicted


def _blend_frames(
    series: np.ndarray, filled: np.ndarray, order: int, everywhere: bool
) -> np.ndarray:
    """Learn each frame from `filled`, and fade between the predictions in the frames' middles.

    Unless `everywhere`, only the gaps' predictions are valid.
    """
    size = len(series)
    length = max(_ORDERS_PER_FRAME * order, _SHORTEST_FRAME)
    hop = length // 4
    # Unknown values beyond the ends let a gap there be forecast, and not drawn to the mean.
    # They are costly, so an end with no gap near it goes without.
    ends = [
        np.nan if np.isnan(end).any() else end.mean() for end in (series[:order], series[-order:])
    ]
    padded = np.pad(series, order, constant_values=ends)
    result = np.zeros(size)
    for centre in range(0, size + hop - 1, hop):
        times = np.arange(max(centre - hop + 1, 0), min(centre + hop, size))
        if not (everywhere or np.isnan(series[times]).any()):
            continue
        start = max(min(centre - length // 2, size - length), 0)
        learnt = filled[start : start + length]
        level = learnt.mean()
        # Only the values within an order of the middle enter its shocks.
        first, last = times[0], times[-1] + 2 * order + 1  # among the padded times
        frame = padded[first:last] - level
        try:
            predicted = smooth_frame(frame, _coefficients(learnt - level, order))
        except np.linalg.LinAlgError:  # from rounding, in a long gap among pure tones
            predicted = np.zeros(len(frame))
        fading = 1 - np.abs(times - centre) / hop
        result[times] += fading * (level + predicted[times + order - first])
    return result


def _smooth_columns(series: np.ndarray, order: int) -> np.ndarray:
    return np.column_stack([smooth_series(column, order) for column in series.T])


@dataclass(frozen=True, eq=False)
class OscillationModel(Model):
    """Autoregressions of this `order`."""

    order: int

    def predict(self, shown: Shown) -> FactoredTensor:
        time = shown.roles.growing
        values = _smooth_columns(as_series(shown.grid, time), self.order)
        return DenseTensor(from_series(values, time, shown.shape))

    @property
    def margin(self) -> int:
        return max(_ORDERS_PER_FRAME * self.order, _SHORTEST_FRAME) // 2


@dataclass(frozen=True)
class Oscillation(Member):
    """A long autoregression of each series, in frames, whose `order` rises while that helps."""

    name = "long autoregression"

    order: int | None = None

    def suits(self, task: Task) -> bool:
        time = task.roles.time
        if time is None or not task.is_dense or task.settled:
            return False
        return task.shape[time] >= _ORDERS_PER_FRAME * _ORDERS[0] and _is_promising(task)

    def cost(self, task: Task) -> float:
        return _SECONDS_PER_CELL * task.cells

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.order is not None:
            return self.result(task, OscillationModel(self.order), setting=f"order {self.order}")
        longest = task.shape[task.roles.growing] // _ORDERS_PER_FRAME
        members = (replace(self, order=order) for order in _ORDERS if order <= longest)
        return task.best_of(
            (cast(Fitted, member.fit(task)) for member in members), patience=_PATIENCE
        )


def _is_promising(task: Task) -> bool:
    """Whether a short or a long order matches the best member so far, on a part of the data."""
    series = as_series(task.shown.grid, task.roles.growing)
    preview = Preview(task, max(_PREVIEW_CELLS // len(series), 1), _PREVIEW_CELLS)
    part = series[preview.times, preview.columns]
    orders = sorted({min(order, len(part) // _ORDERS_PER_FRAME) for order in _PREVIEW_ORDERS})
    errors = (preview.relative_error(_smooth_columns(part, order)) for order in orders)
    return any(error < _PREVIEW_REACH for error in errors)
