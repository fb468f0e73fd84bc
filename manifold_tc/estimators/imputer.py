"""Tensor completion as a scikit-learn imputer.

A completion knows only the samples that it was fitted to, while a transformer must fill new ones.
So the completed samples are summarised by principal components, which can fill any sample.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..api import complete
from ..data.indices import is_integer
from ..data.messages import DataWarning, muted, warn
from ..input_notes import LEAVE_EMPTY_CODES
from ..kernels.runtime import serial_blas
from ..methods.base import Method, as_method
from ..tensors.factored import Rank

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["TensorImputer"]

_MOST_COMPONENTS = 200
_NOISE_SHARES = 10.0 ** np.arange(-10, 1.1, 0.5)  # of the samples' variance
# The noise is chosen by cross-validation on so many samples, with one entry in five hidden.
_MOST_TESTED_SAMPLES = 200
_FOLDS = 5
_HIDDEN_ONE_IN = 5
_NEGLIGIBLE = 1e-9  # a singular value below this share of the largest is rounding


class TensorImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaN in samples that are vectors, matrices or tensors.

    `fit` completes the tensor of samples × ⋯, and keeps the mean ``μ`` and the scaled principal
    components ``B`` of the completed samples. `transform` gives each sample ``x``, seen or new,
    its expected values in the gaps, given its observed entries ``o``::

        x = μ + Bᵀz,   where z minimises ‖x_o − μ_o − B_oᵀz‖² + noise · ‖z‖²

    Samples are filled independently, and their observed entries are never changed.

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

    Attributes
    ----------
    completion_ : Completion
        The model of the training tensor.
    mean_, components_, noise_
        ``μ``, ``B`` and the noise variance, which is chosen on held-out samples.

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
    ) -> None:
        self.method = method
        self.rank = rank
        self.reg = reg
        self.sample_shape = sample_shape
        self.max_time = max_time
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> TensorImputer:
        """Complete the samples in `X`, and learn how their entries vary together."""
        X = self._validated(X, reset=True)
        shape = X.shape[1:] if self.sample_shape is None else tuple(np.ravel(self.sample_shape))
        if math.prod(shape) != X[0].size or (X.ndim > 2 and shape != X.shape[1:]):
            raise ValueError(
                f"sample_shape is {self.sample_shape}, but each sample has the shape {X.shape[1:]}."
            )
        seed: Any = self.random_state
        seed = seed if is_integer(seed) else check_random_state(seed).randint(2**31 - 1)
        given = {"rank": self.rank, "reg": self.reg}
        method = as_method(self.method, {k: v for k, v in given.items() if v is not None})
        tensor = X.astype(np.float64).reshape(len(X), *shape)
        with muted(*LEAVE_EMPTY_CODES):
            self.completion_ = complete(tensor, method, seed=seed, max_time=self.max_time)
        for note in self.completion_._result.notes:
            if note.code in LEAVE_EMPTY_CODES:
                warn(DataWarning(note.fact, code=note.code))  # an imputer leaves nothing empty
        self.sample_shape_ = X.shape[1:]

        filled = self.completion_.fill().reshape(len(X), -1)
        self.mean_, self.components_ = _principal_components(filled)
        with serial_blas():
            self.noise_ = _choose_noise(tensor.reshape(filled.shape), filled, seed)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """A copy of `X` with its gaps filled."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        if X.shape[1:] != self.sample_shape_:
            raise ValueError(
                f"Each sample must have the shape {self.sample_shape_}; got {X.shape[1:]}."
            )
        rows = X.reshape(len(X), -1).copy()
        with serial_blas():
            for n in np.flatnonzero(np.isnan(rows).any(axis=1)):
                gaps = np.isnan(rows[n])
                scores = _scores(rows[n] - self.mean_, self.components_, np.array([self.noise_]))
                rows[n, gaps] = self.mean_[gaps] + scores[0] @ self.components_[:, gaps]
        return rows.reshape(X.shape)

    def _validated(self, X: ArrayLike, reset: bool) -> np.ndarray:
        """Check `X` as scikit-learn does, and give it as floats with NaN in the gaps."""
        if isinstance(X, np.ma.MaskedArray):  # scikit-learn would expose what lies under the mask
            X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
        dtype = [np.float64, np.float32]
        return validate_data(
            self, X, reset=reset, dtype=dtype, allow_nd=True, ensure_all_finite="allow-nan"
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _principal_components(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute the rows' mean and leading components ``B``, so that ``BᵀB`` is their covariance."""
    mean = samples.mean(axis=0)
    _, sizes, directions = np.linalg.svd(samples - mean, full_matrices=False)
    count = min(int((sizes > _NEGLIGIBLE * sizes[0]).sum()), _MOST_COMPONENTS)
    return mean, sizes[:count, None] * directions[:count] / math.sqrt(len(samples))


def _scores(centred: np.ndarray, components: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """Solve the ridge regression for one sample's ``z``, in a row for each noise variance.

    `centred` is the sample less the mean, with NaN in its gaps. One eigendecomposition serves all.
    """
    known = ~np.isnan(centred)
    seen = components[:, known]
    eigenvalues, eigenvectors = np.linalg.eigh(seen @ seen.T)
    projected = eigenvectors.T @ (seen @ centred[known])
    return (projected / (eigenvalues.clip(0) + noises[:, None])) @ eigenvectors.T


def _choose_noise(gappy: np.ndarray, filled: np.ndarray, seed: int) -> float:
    """Find the variance that best predicts hidden entries of held-out samples."""
    rng = np.random.default_rng(seed)
    noises = _NOISE_SHARES * (filled.var(axis=0).mean() or 1.0)
    errors = np.zeros(len(noises))
    tested = rng.permutation(len(gappy))[:_MOST_TESTED_SAMPLES]
    folds = np.array_split(tested, min(_FOLDS, len(tested))) if len(tested) > 2 else []
    for fold in folds:
        mean, components = _principal_components(np.delete(filled, fold, axis=0))
        for sample in gappy[fold] - mean:
            known = np.flatnonzero(~np.isnan(sample))
            hidden = rng.permutation(known)[: math.ceil(len(known) / _HIDDEN_ONE_IN)]
            truth = sample[hidden]
            sample[hidden] = np.nan
            guesses = _scores(sample, components, noises) @ components[:, hidden]
            errors += ((guesses - truth) ** 2).sum(axis=1)
    return float(noises[np.argmin(errors)] if errors.any() else np.median(noises))
