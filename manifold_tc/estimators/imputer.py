"""Tensor completion as a scikit-learn imputer.

`fit` completes the training samples, and `transform` has that model fill any others. Rows are
always taken as independent samples, since a pipeline may shuffle and split them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..api import complete
from ..data.indices import is_integer
from ..data.messages import DataWarning, muted, warn
from ..data.observations import Observations, with_axes
from ..input_notes import LEAVE_EMPTY_CODES
from ..io.sources import adapt, library_of
from ..kernels.runtime import serial_blas
from ..methods.base import Method, as_method
from ..tensors.factored import Rank
from ._components import choose_noise, principal_components
from ._mixed_frames import (
    coded_columns,
    gaps_of,
    is_mixed,
    sample_schema,
    with_columns,
    with_float_codes,
)

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["TensorImputer"]

#: What scikit-learn's own imputers put before the name of a column of indicators.
_INDICATOR_PREFIX = "missingindicator_"


class TensorImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in samples that are vectors, matrices, tensors or the rows of a frame.

    `fit` completes the tensor of samples × ⋯, and `transform` is that completion's ``fill``.
    Samples are filled independently, and their observed entries are never changed. A frame with
    text or dates comes back as a frame. Categories are filled with one of their levels.

    Parameters
    ----------
    method : str or Method
        As in `complete`.
    rank, reg : optional
        Options of a named method. Left out, they are chosen on held-out entries.
    sample_shape : tuple of int, optional
        The shape into which each row of a 2-D ``X`` folds, last index fastest. An ``X`` with
        more dimensions needs none.
    max_time : float, optional
        Seconds for the completion.
    random_state : int, RandomState or None
    add_indicator : bool
        Whether to add a column for each feature that had gaps in `fit`, which is 1 in its gaps.
        It needs a 2-D ``X``.

    Attributes
    ----------
    completion_ : Completion
        The model of the training tensor.
    mean_, components_, noise_
        A linear summary of the completed samples' numbers: their mean, their scaled principal
        components, and the noise variance that best predicts held-out samples from those.
    indicator_features_ : ndarray of int
        The features that get an indicator.

    Examples
    --------
    >>> X = np.outer(np.arange(1.0, 21), [1, 2, 3, 2, 4, 6])
    >>> X[3, 1] = np.nan
    >>> imputer = TensorImputer("trmm", rank=1, reg=1e-6, sample_shape=(2, 3)).fit(X)
    >>> imputer.transform([[30, np.nan, 90, 60, np.nan, 180]]).round().tolist()
    [[30.0, 60.0, 90.0, 60.0, 120.0, 180.0]]
    """

    def __init__(
        self,
        method: str | Method = "auto",
        *,
        rank: Rank | None = None,
        reg: float | None = None,
        sample_shape: Sequence[int] | None = None,
        max_time: float | None = None,
        random_state: int | np.random.RandomState | None = 0,
        add_indicator: bool = False,
    ) -> None:
        self.method = method
        self.rank = rank
        self.reg = reg
        self.sample_shape = sample_shape
        self.max_time = max_time
        self.random_state = random_state
        self.add_indicator = add_indicator

    def fit(self, X: ArrayLike, y: object = None) -> TensorImputer:
        """Complete the samples in `X`, and keep the model."""
        self._takes_frames = is_mixed(X)
        samples = self._validated(X, reset=True)
        if self.add_indicator and len(samples.shape) > 2:
            raise ValueError("add_indicator needs a 2-D X. Flatten it, and give sample_shape.")
        obs = self._entries(samples)
        seed: Any = self.random_state
        seed = seed if is_integer(seed) else check_random_state(seed).randint(2**31 - 1)
        given = {"rank": self.rank, "reg": self.reg}
        method = as_method(self.method, {k: v for k, v in given.items() if v is not None})
        are_plain_rows = not self._takes_frames and len(obs.shape) == 2
        coded = coded_columns(X) if are_plain_rows else []
        with muted(*LEAVE_EMPTY_CODES):
            self.completion_ = complete(
                obs, method, seed=seed, max_time=self.max_time, categorical=coded or None
            )
        for note in self.completion_._result.notes:
            if note.code in LEAVE_EMPTY_CODES:
                warn(DataWarning(note.fact, code=note.code))  # an imputer leaves nothing empty
        self.sample_shape_ = samples.shape[1:]
        has_gaps = self._gaps(samples).any(axis=0) if self.add_indicator else np.zeros(0)
        self.indicator_features_ = np.flatnonzero(has_gaps)

        filled = self.completion_.fill().reshape(len(samples), -1)
        self.mean_, self.components_ = principal_components(filled)
        with serial_blas():
            self.noise_ = choose_noise(obs.to_dense().reshape(filled.shape), filled, seed)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """A copy of `X` with its gaps filled, and then any indicators."""
        check_is_fitted(self)
        samples = self._validated(X, reset=False)
        if samples.shape[1:] != self.sample_shape_:
            raise ValueError(
                f"Each sample must have the shape {self.sample_shape_}; got {samples.shape[1:]}."
            )
        if self._takes_frames:
            with muted("type-changed", "fractional-fills"):  # any imputer's fills are floats
                filled = self.completion_.fill(samples)
        else:
            tensor = samples.reshape(len(samples), *self.completion_.tensor.shape[1:])
            filled = self.completion_.fill(tensor).reshape(samples.shape)
        if not len(self.indicator_features_):
            return filled
        indicators = self._gaps(samples)[:, self.indicator_features_]
        if self._takes_frames:
            names = self.get_feature_names_out()[self.n_features_in_ :]
            return with_columns(filled, dict(zip(names, indicators.T * 1.0, strict=True)))
        return np.hstack([filled, indicators.astype(filled.dtype)])

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the features, and then those of any indicators."""
        names = super().get_feature_names_out(input_features)
        added = [_INDICATOR_PREFIX + name for name in names[self.indicator_features_]]
        return np.array([*names, *added], object)

    def _validated(self, X: Any, reset: bool) -> Any:
        """Check `X` as scikit-learn does. Unless it is a mixed frame, give floats with NaN."""
        if self._takes_frames:
            if library_of(X) not in ("pandas", "polars"):
                raise ValueError("The imputer was fitted to a frame with text. Give it a frame.")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if isinstance(X, np.ma.MaskedArray):  # scikit-learn would expose what lies under the mask
            X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
        X = with_float_codes(X)
        dtype = [np.float64, np.float32]
        return validate_data(
            self, X, reset=reset, dtype=dtype, allow_nd=True, ensure_all_finite="allow-nan"
        )

    def _entries(self, samples: Any) -> Observations:
        """Read validated samples as a tensor whose first mode is known to hold samples."""
        own = samples.shape[1:]
        shape = own if self.sample_shape is None else tuple(np.ravel(self.sample_shape))
        can_fold = len(own) == 1 and not self._takes_frames
        if math.prod(shape) != math.prod(own) or not (can_fold or shape == own):
            raise ValueError(
                f"sample_shape is {self.sample_shape}, but each sample has the shape {own}."
            )
        if self._takes_frames:
            source = adapt(samples, schema=sample_schema(samples))
        else:
            source = adapt(samples.astype(np.float64).reshape(len(samples), *shape))
        obs = cast(Observations, source.observations)
        return with_axes(obs, replace(obs._axes, sample_mode=0))

    def _gaps(self, samples: Any) -> np.ndarray:
        """Mark the gaps of validated 2-D samples."""
        return gaps_of(samples) if self._takes_frames else np.isnan(samples)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = not self.add_indicator
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
