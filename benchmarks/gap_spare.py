"""Eight real arrays that had no part in the design, with entries hidden as such data lose them."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter

from .gap_cases import GapCase
from .harness import data_path


def _scattered(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.random(shape) < 0.2


def _lost_blocks(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A tenth of a video's blocks of 16 × 16 pixels."""
    lost = rng.random((shape[0], shape[1] // 16, shape[2] // 16, 1)) < 0.1
    return lost.repeat(16, axis=1).repeat(16, axis=2)


def _loose_electrodes(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """One run of 12 to 48 steps in each channel."""
    first, length = rng.integers(shape[0] - 48, size=shape[1]), rng.integers(12, 49, shape[1])
    times = np.arange(shape[0])[:, None]
    return (first <= times) & (times < first + length)


def _lost_samples(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """All the species of 15% of the pairs of a community and a day."""
    return rng.random((shape[0], 1, shape[2])) < 0.15


def _lost_years(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Five whole years, and the fifteen highest ages in the first ten."""
    hidden = np.zeros(shape, bool)
    hidden[:, rng.choice(shape[1], 5, replace=False)] = hidden[-15:, :10] = True
    return hidden


def _lost_slices(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(shape[2]) < 3


def _clouds(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """A fifth of the cells, in patches over the first two modes."""
    noise = gaussian_filter(rng.normal(size=shape), (2, 2, 0, 0))
    return noise > np.quantile(noise, 0.8)


#: Each array's family, which decides on the peers, and how it loses entries.
SPARE = {
    "carphone": ("field", _lost_blocks),
    "eeg_alcohol": ("series", _loose_electrodes),
    "jester5k": ("table", _scattered),
    "microbiome_fujita": ("panel", _lost_samples),
    "mortality_ew": ("field", _lost_years),
    "mri_epi": ("field", _lost_slices),
    "ndvi_alaska": ("field", _clouds),
    "wine_white": ("table", _scattered),
}


def load_spare(name: str) -> GapCase:
    truth, (family, lose) = np.load(data_path(f"spare/{name}.npz"))["X"].astype(float), SPARE[name]
    test = lose(truth.shape, np.random.default_rng(0)) & ~np.isnan(truth)
    return GapCase(name, family, truth, test | np.isnan(truth), test, name == "wine_white", None)
