"""A linear summary of completed samples: their mean, principal components and noise.

A sample is modelled as ``x = μ + Bᵀz`` plus noise, with ``z`` standard normal. `TensorImputer`
offers the summary as attributes. Reference: Tipping and Bishop, *Probabilistic principal component
analysis*.
"""

from __future__ import annotations

import math

import numpy as np

_MOST_COMPONENTS = 200
_NOISE_SHARES = 10.0 ** np.arange(-10, 1.1, 0.5)  # of the samples' variance
# The noise is chosen by cross-validation on so many samples, with one entry in five hidden.
_MOST_TESTED_SAMPLES = 200
_FOLDS = 5
_HIDDEN_ONE_IN = 5
_NEGLIGIBLE = 1e-9  # a singular value below this share of the largest is rounding


def principal_components(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def choose_noise(gappy: np.ndarray, filled: np.ndarray, seed: int) -> float:
    """Find the variance that best predicts hidden entries of held-out samples."""
    rng = np.random.default_rng(seed)
    noises = _NOISE_SHARES * (filled.var(axis=0).mean() or 1.0)
    errors = np.zeros(len(noises))
    tested = rng.permutation(len(gappy))[:_MOST_TESTED_SAMPLES]
    folds = np.array_split(tested, min(_FOLDS, len(tested))) if len(tested) > 2 else []
    for fold in folds:
        mean, components = principal_components(np.delete(filled, fold, axis=0))
        for sample in gappy[fold] - mean:
            known = np.flatnonzero(~np.isnan(sample))
            hidden = rng.permutation(known)[: math.ceil(len(known) / _HIDDEN_ONE_IN)]
            truth = sample[hidden]
            sample[hidden] = np.nan
            guesses = _scores(sample, components, noises) @ components[:, hidden]
            errors += ((guesses - truth) ** 2).sum(axis=1)
    return float(noises[np.argmin(errors)] if errors.any() else np.median(noises))
