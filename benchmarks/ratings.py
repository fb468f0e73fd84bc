"""A generated user × item × week tensor with the size and the skew of MovieLens 10M."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

SHAPE = (71567, 10681, 731)
EXPONENTS = (0.8, 1.0, 0.5)  # of each mode's Zipf law: the top item has a tenth of the ratings
NOISE = 0.5
WELL_OBSERVED = 100  # training entries in each of an entry's slices


@dataclass(frozen=True)
class Ratings:
    """Training entries in random order, and held-out ones with the same noise."""

    indices: np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]
    test_indices: np.ndarray
    test_values: np.ndarray
    well_observed: np.ndarray  # a mask on the held-out entries

    def observations(self) -> mtc.Observations:
        return mtc.Observations(self.indices, self.values, self.shape)

    def score(self, fit: mtc.Completion) -> tuple[float, float]:
        """Held-out RMSE over the noise's deviation: in well-observed slices, and in all."""
        return self._errors(fit.predict(self.test_indices))

    def means_score(self) -> tuple[float, float]:
        """The same for simple means."""
        return self._errors(simple_means(self.observations())._values_at(self.test_indices))

    def _errors(self, predicted: np.ndarray) -> tuple[float, float]:
        squares = ((predicted - self.test_values) / NOISE) ** 2
        return float(np.sqrt(squares[self.well_observed].mean())), float(np.sqrt(squares.mean()))


def true_model(shape: tuple[int, ...], rng: np.random.Generator) -> mtc.CPTensor:
    """CP rank 10: a mean of 3.5 with an offset for each mode, and seven tastes that drift.

    A matrix has a single week.
    """
    users, items, weeks = (np.ones((size, 10)) for size in (*shape, 1)[:3])
    users[:, 0] = rng.normal(3.5, 0.4, shape[0])
    items[:, 1] = rng.normal(0.0, 0.4, shape[1])
    weeks[:, 2] = rng.normal(0.0, 0.1, len(weeks))
    users[:, 3:] = rng.normal(size=(shape[0], 7)) * np.linspace(0.35, 0.15, 7)
    items[:, 3:] = rng.normal(size=(shape[1], 7))
    weeks[:, 3:] = rng.normal(1.0, 0.3, (len(weeks), 7))
    return mtc.CPTensor((users, items, weeks) if len(shape) == 3 else (users, items * weeks))


def zipf_indices(
    shape: tuple[int, ...], count: int, exponents: tuple[float, ...], rng: np.random.Generator
) -> np.ndarray:
    """`count` distinct positions in random order. Popular slices lie anywhere in their mode."""
    laws = [
        rng.permutation(np.arange(1, n + 1) ** -s) for n, s in zip(shape, exponents, strict=True)
    ]
    flat = np.empty(0, np.int64)
    while len(flat) < count:
        draws = int(1.1 * (count - len(flat))) + 1000
        keys = np.zeros(draws, np.int64)
        for law in laws:
            column = np.repeat(np.arange(len(law)), rng.multinomial(draws, law / law.sum()))
            rng.shuffle(column)
            keys = keys * len(law) + column
        flat = np.sort(np.concatenate([flat, keys]))
        flat = flat[np.append(True, flat[1:] != flat[:-1])]
    rng.shuffle(flat)
    return np.column_stack([c.astype(np.int32) for c in np.unravel_index(flat[:count], shape)])


def ratings(count: int = 10_000_000, shape: tuple[int, ...] = SHAPE, seed: int = 0) -> Ratings:
    """`count` training ratings, and 2% as many held out."""
    rng = np.random.default_rng(seed)
    model = true_model(shape, rng)
    indices = zipf_indices(shape, count + count // 50, EXPONENTS[: len(shape)], rng)
    values = model.entries(indices) + NOISE * rng.standard_normal(len(indices))
    train, test = indices[:count], indices[count:]
    counts = [np.bincount(train[:, k], minlength=n)[test[:, k]] for k, n in enumerate(shape)]
    well_observed = np.min(counts, axis=0) >= WELL_OBSERVED
    return Ratings(train, values[:count], shape, test, values[count:], well_observed)
