"""A start for a tensor train from the means over all modes but one, and all but two.

It is the start of an analysis of variance::

    W[i_1, …, i_K] ≈ mean + Σ_k offset_k[i_k] + Σ_terms u[i_j] v[i_k]

Each *term* is a singular pair of the table of mean residuals in two modes j and k. The model suits
sums of functions of few variables, of which a product of one factor for each mode sees little.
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
_FEWEST_IN_A_CELL = 2.0  # entries, on average, or the table is mostly noise
_ABOVE_NOISE = 1.3  # times the largest singular value that noise would give a table
_MOST_TERMS = 4  # for each mode


@dataclass(frozen=True, eq=False)
class _Term:
    """The product of a vector along mode `first` and one along the later mode `second`."""

    strength: float  # the term's root mean square
    first: int
    second: int
    vectors: tuple[np.ndarray, np.ndarray]


def marginal_train(obs: Observations, rng: np.random.Generator) -> list[np.ndarray]:
    """Fit the mean, the offsets and the terms that stand out from noise, and return their cores."""
    mean, offsets = fit_offsets(obs)
    offsets[0] += mean
    sample = rng.permutation(len(obs))[:_MOST_ENTRIES]
    columns = np.array(obs.indices[sample].T, np.int64, order="C")
    additive = sum(offset[column] for offset, column in zip(offsets, columns, strict=True))
    terms = _pair_terms(columns, obs.values[sample] - additive, obs.shape)
    terms.sort(key=lambda term: -term.strength)
    return _cores_of_sum(offsets, terms[: _MOST_TERMS * len(offsets)])


def _pair_terms(columns: np.ndarray, residual: np.ndarray, shape: tuple[int, ...]) -> list[_Term]:
    """Find the terms of every pair of modes. ``columns[k]`` holds each entry's index in mode k."""
    deviation = float(np.std(residual))
    terms = []
    for first, second in itertools.combinations(range(len(shape)), 2):
        height, width = shape[first], shape[second]
        cells = height * width
        if cells > min(len(residual) / _FEWEST_IN_A_CELL, _MOST_CELLS):
            continue
        keys = columns[first] * width + columns[second]
        counts = np.bincount(keys, minlength=cells)
        means = np.bincount(keys, residual, minlength=cells) / counts.clip(1)
        left, values, right = np.linalg.svd(means.reshape(height, width), full_matrices=False)
        # The largest singular value of noise is a cell's standard error times √height + √width.
        noise = deviation * math.sqrt(cells / len(residual)) * (height**0.5 + width**0.5)
        for k in np.flatnonzero(values > _ABOVE_NOISE * noise):
            vectors = left[:, k], values[k] * right[k]
            terms.append(_Term(values[k] / math.sqrt(cells), first, second, vectors))
    return terms


def _cores_of_sum(offsets: list[np.ndarray], terms: list[_Term]) -> list[np.ndarray]:
    """Write the sum of the offsets and the terms exactly as a train.

    Across each bond, component 0 carries the number 1, and component 1 the sum so far. Each further
    one carries the first vector of a term whose second mode is still to come.
    """
    cores = []
    before: list[_Term] = []
    for mode, offset in enumerate(offsets):
        after = [term for term in terms if term.first <= mode < term.second]
        core = np.zeros((2 + len(before), len(offset), 2 + len(after)))
        core[0, :, 0] = 1.0
        core[1, :, 1] = 1.0
        core[0, :, 1] = offset
        for row, term in enumerate(before, 2):
            if term.second == mode:  # the term is complete, and joins the sum
                core[row, :, 1] = term.vectors[1]
            else:
                core[row, :, 2 + after.index(term)] = 1.0
        for column, term in enumerate(after, 2):
            if term.first == mode:
                core[0, :, column] = term.vectors[0]
        cores.append(core)
        before = after
    # The train begins with the 1, and ends with the sum.
    return [cores[0][:1], *cores[1:-1], cores[-1][:, :, 1:]]
