"""The rank-one tensor best aligned with a sparse one.

Subroutines 1 and 2 are those of Yang, Mehrkanoon and Suykens, "Higher order matching pursuit
for low rank tensor learning". An atom is a list with one unit vector for each mode.
"""

from __future__ import annotations

import math

import numpy as np

from .kernels.columns import Columns
from .layout import PairTree

Vectors = list[np.ndarray]

_LANCZOS_STEPS = 5
_MOST_SWEEPS = 30


def unit(vector: np.ndarray) -> np.ndarray:
    """`vector` at length 1, or zero."""
    return vector / (math.sqrt(vector @ vector) or 1.0)


def _leading_left(
    pattern: Columns, values: np.ndarray, start: np.ndarray, debias: bool = False
) -> np.ndarray:
    """Nearly the leading left singular vector of A, by a few Lanczos steps on A Aᵀ.

    Sampling a share p of a matrix scales the diagonal of A Aᵀ by p and the rest by p². On sparse
    data the diagonal then wins, and picks out one heavy row. `debias` scales it by p again.
    """
    excess: np.ndarray | float = 0.0
    if debias and pattern.density < 1:
        excess = (1 - pattern.density) * pattern.times(values * values, np.ones(pattern.width))
    basis, images = np.zeros((2, _LANCZOS_STEPS, pattern.height))
    vector = unit(start)
    for count in range(1, _LANCZOS_STEPS + 1):
        basis[count - 1] = vector
        images[count - 1] = vector = pattern.gram(values, vector) - excess * vector
        before = vector @ vector
        for _ in range(2):
            vector = vector - (basis[:count] @ vector) @ basis[:count]
        if vector @ vector <= 1e-24 * before:
            break
        vector = unit(vector)
    return unit(np.linalg.eigh(basis[:count] @ images[:count].T)[1][:, -1] @ basis[:count])


def approximate_spectral(
    tree: PairTree, values: np.ndarray, rng: np.random.Generator, debias: bool = False
) -> Vectors:
    """Subroutine 1: take two modes' vectors from their unfolding, contract them, and go on."""

    def leading(pattern: Columns, entries: np.ndarray) -> np.ndarray:
        start = pattern.times(entries, rng.random(pattern.width) - 0.5)
        return _leading_left(pattern, entries, start, debias)

    vectors = [np.empty(0)] * len(tree.shape)
    for level in tree.levels:
        left = values if level.unfolding is None else leading(level.unfolding, values)
        if level.pairs is None:
            vectors[level.modes[0]] = left
        else:
            first, second = level.modes
            vectors[first] = leading(level.pairs, left)
            vectors[second] = unit(level.pairs.contract(left, vectors[first]))
        if level.unfolding is not None:
            values = level.unfolding.contract(values, level.rows(vectors))
    return vectors


def update_blocks(tree: PairTree, values: np.ndarray, vectors: Vectors) -> Vectors:
    """Subroutine 2: the best vectors for each pair of modes in turn, with the others held."""
    vectors, later = list(vectors), tree.outers(vectors, 1)
    for number, level in enumerate(tree.levels):
        left = values if level.unfolding is None else level.unfolding.times(values, later[number])
        if level.pairs is None:
            vectors[level.modes[0]] = unit(left)
        else:
            first, second = level.modes
            vectors[first] = _leading_left(level.pairs, left, vectors[first])
            vectors[second] = unit(level.pairs.contract(left, vectors[first]))
        if level.unfolding is not None:
            values = level.unfolding.contract(values, level.rows(vectors))
    return vectors


def best_aligned(tree: PairTree, values: np.ndarray, rng: np.random.Generator) -> Vectors:
    """The paper's selection: Subroutine 1, then two rounds of Subroutine 2."""
    vectors = approximate_spectral(tree, values, rng)
    for _ in range(2):
        vectors = update_blocks(tree, values, vectors)
    return vectors


class _VectorFit:
    """Solves for one vector of an atom at a time, and keeps track of what the atom explains."""

    def __init__(self, energy: float, noise_share: float) -> None:
        self.energy, self.noise_share = energy, noise_share
        self.explained = 0.0

    def __call__(self, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """``sums / sizes``, drawn towards its mean where a slice holds little evidence.

        The amount is that of a random-effects model whose variances are found by moments.
        """
        total = sizes.sum()
        if not total > 0:
            return np.zeros_like(sums)
        floor = 1e-14 * sizes.max()
        mean, exact = sums.sum() / total, sums @ (sums / (sizes + floor))
        noise = self.noise_share * max(self.energy - exact, 0.0)
        spread = exact - mean**2 * total
        signal = max(spread - (np.count_nonzero(sizes) - 1) * noise, 0.1 * spread, 1e-14 * exact)
        prior = floor + noise * max(total - sizes @ sizes / total, 0.0) / (signal or 1.0)
        vector = unit((sums + prior * mean) / (sizes + prior))
        self.explained = (sums @ vector) ** 2 / (sizes @ vector**2 or 1.0)
        return vector


def fit_to_pattern(
    tree: PairTree, values: np.ndarray, weights: np.ndarray, vectors: Vectors
) -> Vectors:
    """Turn an atom towards the least ``Σ weights · (S − values / weights)²`` on the pattern.

    This is Subroutine 2 with each slice divided by how much of the atom is observed in it.
    Without that, an atom copies the pattern of the gaps.
    """
    missing = 1 - len(values) / math.prod(tree.shape)  # with no gap, nothing is to be predicted
    solve = _VectorFit(float(values @ (values / weights)), missing / len(values))
    vectors = list(vectors)
    for _ in range(_MOST_SWEEPS):
        before, later = solve.explained, tree.outers(vectors, 1)
        rest = values, weights
        for number, level in enumerate(tree.levels):
            unfolding, pairs = level.unfolding, level.pairs
            left = rest if unfolding is None else unfolding.times_both(*rest, later[number])
            if pairs is None:
                vectors[level.modes[0]] = solve(*left)
            else:
                first, second = level.modes
                for _ in range(2 if 4 * pairs.size < len(values) else 1):
                    vectors[first] = solve(*pairs.times_both(*left, vectors[second]))
                    vectors[second] = solve(*pairs.contract_both(*left, vectors[first]))
            if unfolding is not None:
                rest = unfolding.contract_both(*rest, level.rows(vectors))
        # An atom that explains nearly everything is worth finding precisely.
        if solve.explained - before <= 0.02 * min(before, abs(solve.energy - solve.explained)):
            break
    return vectors
