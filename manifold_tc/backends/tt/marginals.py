"""A start from the means over all modes but one, and all but two.

It suits sums of terms in few variables, of which a product of one factor for each mode sees little.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...data.observations import Observations
from ...tensors.offsets import fit_offsets

_MOST_ENTRIES = 100_000  # enough for the tables of pairs, whose number is quadratic in the order
_MOST_CELLS = 250_000  # of one table, which gets a dense SVD
_FEWEST_IN_A_CELL = 2.0
_ABOVE_NOISE = 1.3  # times the largest singular value that noise would give a table
_MOST_TERMS = 4  # for each mode


@dataclass(frozen=True, eq=False)
class _Term:
    """The product of a vector along mode `first` and one along the later mode `second`."""

    strength: float
    first: int
    second: int
    vectors: tuple[np.ndarray, np.ndarray]


def marginal_train(obs: Observations, rng: np.random.Generator) -> list[np.ndarray]:
    """The mean, each slice's offset, and the interactions of pairs that stand out from noise."""
    mean, offsets = fit_offsets(obs)
    offsets[0] += mean
    some = rng.permutation(len(obs))[:_MOST_ENTRIES]
    columns = np.array(obs.indices[some].T, np.int64, order="C")
    residual = obs.values[some] - sum(o[c] for o, c in zip(offsets, columns, strict=True))
    terms = sorted(_pair_terms(columns, residual, obs.shape), key=lambda term: -term.strength)
    return _sum_of(offsets, terms[: _MOST_TERMS * len(offsets)])


def _pair_terms(columns: np.ndarray, residual: np.ndarray, shape: tuple[int, ...]) -> list[_Term]:
    terms, deviation = [], float(np.std(residual))
    for first, second in itertools.combinations(range(len(shape)), 2):
        rows, cells = shape[first], shape[first] * shape[second]
        if cells > min(len(residual) / _FEWEST_IN_A_CELL, _MOST_CELLS):
            continue
        keys = columns[first] * shape[second] + columns[second]
        means = np.bincount(keys, residual, cells) / np.bincount(keys, None, cells).clip(1)
        left, values, right = np.linalg.svd(means.reshape(rows, -1), full_matrices=False)
        noise = deviation * math.sqrt(cells / len(residual)) * (rows**0.5 + shape[second] ** 0.5)
        for k in np.flatnonzero(values > _ABOVE_NOISE * noise):
            vectors = left[:, k], values[k] * right[k]
            terms.append(_Term(values[k] / math.sqrt(cells), first, second, vectors))
    return terms


def _sum_of(offsets: list[np.ndarray], terms: list[_Term]) -> list[np.ndarray]:
    """A bond's first component is 1, its second the sum so far, and the rest are open terms."""
    cores = []
    before: list[_Term] = []
    for mode, offset in enumerate(offsets):
        after = [term for term in terms if term.first <= mode < term.second]
        core = np.zeros((2 + len(before), len(offset), 2 + len(after)))
        core[0, :, 0], core[0, :, 1], core[1, :, 1] = 1.0, offset, 1.0
        for row, term in enumerate(before, 2):
            if term.second == mode:
                core[row, :, 1] = term.vectors[1]
            else:
                core[row, :, 2 + after.index(term)] = 1.0
        for column, term in enumerate(after, 2):
            if term.first == mode:
                core[0, :, column] = term.vectors[0]
        cores.append(core)
        before = after
    return [cores[0][:1], *cores[1:-1], cores[-1][:, :, 1:]]
