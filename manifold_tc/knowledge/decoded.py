"""A model of the encoded entries, seen as a model of the user's own tensor.

`Decoded` is that tensor: it turns indicators, cosines and sines back, and keeps the bounds. The
calibration here does the same for intervals, so that whatever reads a fit need not know that there
was an encoding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from ..methods.base import Calibrator, Fit, Given
from ..solvers.status import Status
from ..tensors.factored import FactoredTensor, Rank
from .encoding import Encoding, in_column
from .limits import Limits

#: For each link that can be undone, a built-in loss that has it.
LOSS_OF_LINK = {"identity": "squared", "logit": "logistic", "log": "poisson"}
_BLOCK = 2**18  # cells that are decoded at once, which bounds the temporary arrays
_EDGE = 1e-15  # keeps a logit or a logarithm finite


@dataclass(frozen=True, eq=False, repr=False)
class Decoded(FactoredTensor):
    """The user's tensor, from a model of the encoded one.

    Attributes
    ----------
    inner : FactoredTensor
        The model of the encoded entries.
    encoding : Encoding
    link : str
        The name of the link of the method's loss. Both tensors are on that link's scale.
    calibration : Calibrator or None
        That of `inner`. Limits need it.
    limits : Limits or None
    """

    inner: FactoredTensor
    encoding: Encoding
    link: str = "identity"
    calibration: Calibrator | None = None
    limits: Limits | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        rows = self.inner.shape[:-1]
        if self.encoding.adds_mode:
            return rows
        return (*rows, self.inner.shape[-1] - self.encoding.width + self.encoding.variables)

    @property
    def rank(self) -> Rank | None:
        return self.inner.rank

    @property
    def _inner_fit(self) -> Fit:
        """The encoded model, with as much of a fit as predictions and intervals need."""
        method = Given(LOSS_OF_LINK[self.link])
        return Fit(method, self.inner, math.nan, Status.CONVERGED, calibration=self.calibration)

    def _values_at(self, indices: np.ndarray) -> np.ndarray:
        values = self._predictions(indices)
        if self.link == "logit":
            return logit(values.clip(_EDGE, 1 - _EDGE))
        return np.log(values.clip(min=_EDGE)) if self.link == "log" else values

    def _expand(self) -> np.ndarray:
        values = self.inner._expand()
        own = values[..., 0] if self.encoding.adds_mode else values[..., : self.shape[-1]]
        values = np.ascontiguousarray(own)
        differs = np.zeros(self.shape, bool)
        columns = differs[..., None] if self.encoding.adds_mode else differs
        columns[..., self.encoding.replaced] = True
        if self.limits is not None:
            differs |= self.limits.bounded
        cells = np.flatnonzero(differs)
        for start in range(0, len(cells), _BLOCK):
            block = cells[start : start + _BLOCK]
            indices = np.column_stack(np.unravel_index(block, self.shape))
            values.flat[block] = self._values_at(indices)
        return values

    def _predictions(self, indices: np.ndarray) -> np.ndarray:
        """The (m,) predictions on the data's scale."""
        values = self.encoding.decode(self._inner_fit.predict, indices)
        if self.limits is None:
            return values
        return self.limits.expected(indices, values, self._unbounded_interval)

    def _interval(self, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends at `level`, which keep the bounds and hold the prediction."""
        ends = self._unbounded_interval(indices, level)
        if self.limits is None:
            return ends
        values = self.encoding.decode(self._inner_fit.predict, indices)
        lower, upper = self.limits.narrowed(indices, values, ends, level)
        middle = self._predictions(indices)
        return np.minimum(lower, middle), np.maximum(upper, middle)

    def _unbounded_interval(
        self, indices: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ends before any bound. An angle's lie about its prediction, and may pass north."""
        assert self.calibration is not None
        fit, encoded = self._inner_fit, self.encoding.indices(indices)
        lower, upper = (np.array(end) for end in self.calibration.bounds(fit, encoded, level))
        for angle in self.encoding.angles:
            own = encoded[:, -1] == angle.position
            if own.any():
                at_sines = in_column(encoded[own, :-1], angle.sine)
                cosines, sines = fit.predict(encoded[own]), fit.predict(at_sines)
                low, high = self.calibration.bounds(fit, at_sines, level)
                reaches = (upper[own] - lower[own]) / 2, (high - low) / 2
                reach = _arc(cosines, sines, *reaches, level) * angle.period / (2 * math.pi)
                middle = angle.from_radians(np.arctan2(sines, cosines))
                lower[own], upper[own] = middle - reach, middle + reach
        for coding in self.encoding.codings:
            own = encoded[:, -1] == coding.position
            if own.any():
                chances = self.encoding.probabilities(coding, fit.predict, encoded[own, :-1])
                lower[own], upper[own] = _span_of_likeliest(chances, coding.numbers, level)
        return lower, upper


def _arc(
    cosines: np.ndarray,
    sines: np.ndarray,
    cosine_reach: np.ndarray,
    sine_reach: np.ndarray,
    level: float,
) -> np.ndarray:
    """Half the radians that an angle's interval spans, from those of its cosine and sine.

    A small error moves the pair along the circle, so the two reaches are its two components. With
    no direction to go by, the interval is the share `level` of the circle.
    """
    length = np.maximum(np.hypot(cosines, sines), _EDGE)
    return np.minimum(np.hypot(cosine_reach, sine_reach) / length, level * math.pi)


def _span_of_likeliest(
    chances: np.ndarray, numbers: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest of each row's likeliest levels, whose chances add up to `level`."""
    order = np.argsort(-chances, axis=1, kind="stable")
    ranked = np.take_along_axis(chances, order, axis=1)
    needed = np.cumsum(ranked, axis=1) - ranked < level
    lowest = np.where(needed, numbers[order], np.inf).min(axis=1)
    return lowest, np.where(needed, numbers[order], -np.inf).max(axis=1)


def decoded_of(fit: Fit) -> Decoded | None:
    """The `Decoded` tensor of a fit, or None if its entries were fitted as they are."""
    found = fit.tensor if fit.decoded is None else fit.decoded
    return found if isinstance(found, Decoded) else None


@dataclass(frozen=True)
class DecodedCalibration:
    """The intervals of a fit with a `Decoded` tensor, which holds the held-out errors itself."""

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        decoded = decoded_of(fit)
        assert decoded is not None
        return decoded._interval(indices, level)


def decode_fit(inner: Fit, encoding: Encoding, limits: Limits | None) -> Fit:
    """Wrap a fit of encoded entries, so that it is one of the user's tensor.

    Parameters
    ----------
    inner : Fit
        With its calibration, if there are `limits`.
    encoding : Encoding
    limits : Limits or None

    Returns
    -------
    Fit
        Its tensor keeps a CP or Tucker form where decoding only drops the added columns. Its
        predictor is still one of encoded entries, which `new_slices` applies.
    """
    link = inner.method.loss_function._link_function.name
    decoded = Decoded(inner.tensor, encoding, link, inner.calibration, limits)
    calibration = None if inner.calibration is None else DecodedCalibration()
    fit = replace(inner, tensor=decoded, calibration=calibration, state=None)

    only_adds_columns = limits is None and not encoding.replaced and not encoding.adds_mode
    if only_adds_columns and inner.tensor._has_factor_matrices:
        *others, last = inner.tensor._arrays
        own_columns = inner.tensor._with_arrays([*others, last[: encoding.variables].copy()])
        return replace(fit, tensor=own_columns, decoded=decoded)
    return fit
