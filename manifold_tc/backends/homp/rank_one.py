"""The choice of the next atom: the rank-one tensor best aligned with a sparse one.

    maximise  ⟨G, x_1 ⊗ x_2 ⊗ ⋯⟩   over unit vectors x_k

``G`` has `values` on the pattern of a `PairTree`. The problem is NP-hard, so it is approximated by
Subroutines 1 and 2 of Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank
tensor learning*. `fit_to_pattern` is a variant of the second that allows for the gaps.

All three go through the tree's *levels*, each of one or two modes. A level's `unfolding` has its
modes as rows and the later ones as columns, and its `pairs` fold those rows into a matrix. Once a
level's vectors are found, ``G`` is contracted with them, which leaves the next level's values.
"""

from __future__ import annotations

import math

import numpy as np

from .kernels.columns import Columns
from .layout import PairTree

#: An atom, as one unit vector for each mode.
Vectors = list[np.ndarray]

_LANCZOS_STEPS = 5
#: Lanczos ends early if orthogonalising leaves only this share of a vector's squared length.
_BREAKDOWN = 1e-24
#: The rounds of Subroutine 2 in `best_aligned`.
_BLOCK_ROUNDS = 2

#: `fit_to_pattern` ends after so many sweeps, or when one gains less than this share.
_MOST_SWEEPS = 30
_LEAST_GAIN = 0.02
#: A pair of modes is cheap to solve twice if the data have this many times its entries.
_CHEAP_PAIRS = 4
#: However noisy the data, this share of the variation between slices is taken for signal.
_LEAST_SIGNAL = 0.1
#: The share of a quantity that is added or kept, so that nothing is divided by zero.
_TINY = 1e-14


def unit(vector: np.ndarray) -> np.ndarray:
    """Return `vector` at length 1, or zero if it is zero."""
    return vector / (math.sqrt(vector @ vector) or 1.0)


def _leading_left(
    pattern: Columns, values: np.ndarray, start: np.ndarray, debias: bool = False
) -> np.ndarray:
    """Approximate the leading left singular vector of A, by a few Lanczos steps on A Aᵀ.

    A has `values` on `pattern`. Sampling a share p of a matrix scales the diagonal of A Aᵀ by p and
    the rest by p². On sparse data the diagonal then wins, and picks out one heavy row. `debias`
    scales it by p again.
    """
    excess_diagonal: np.ndarray | float = 0.0
    if debias and pattern.density < 1:
        diagonal = pattern.times(values * values, np.ones(pattern.width))
        excess_diagonal = (1 - pattern.density) * diagonal
    basis, images = np.zeros((2, _LANCZOS_STEPS, pattern.height))
    vector = unit(start)
    for count in range(1, _LANCZOS_STEPS + 1):
        image = pattern.gram(values, vector) - excess_diagonal * vector
        basis[count - 1] = vector
        images[count - 1] = image
        vector = image
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            vector = vector - (basis[:count] @ vector) @ basis[:count]
        if vector @ vector <= _BREAKDOWN * (image @ image):
            break
        vector = unit(vector)
    _, eigenvectors = np.linalg.eigh(basis[:count] @ images[:count].T)
    return unit(eigenvectors[:, -1] @ basis[:count])


def approximate_spectral(
    tree: PairTree, values: np.ndarray, rng: np.random.Generator, debias: bool = False
) -> Vectors:
    """Find a first atom for `values`, by Subroutine 1.

    At each level, the unfolding's leading left singular vector is folded into a matrix, whose own
    leading singular vectors are those of the two modes. `debias` allows for sampling in both.
    """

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
    """Improve an atom by Subroutine 2: the best vectors for each level in turn, given the rest."""
    vectors = list(vectors)
    later = tree.outers(vectors, 1)  # for each level, the product of all the later vectors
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
    """Choose an atom for `values` as the paper does: by Subroutine 1, and then Subroutine 2."""
    vectors = approximate_spectral(tree, values, rng)
    for _ in range(_BLOCK_ROUNDS):
        vectors = update_blocks(tree, values, vectors)
    return vectors


class _VectorFit:
    """Least squares for one vector of an atom at a time, with the others held.

    Attributes
    ----------
    total_squares : float
        The weighted sum of squares of the target, which a perfect atom would explain.
    noise_share : float
        The factor that turns an unexplained sum of squares into the variance of the noise.
    explained : float
        The sum of squares that the atom explains after the latest `solve`, at its best weight.
    """

    def __init__(self, total_squares: float, noise_share: float) -> None:
        self.total_squares = total_squares
        self.noise_share = noise_share
        self.explained = 0.0

    def solve(self, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the unit vector along ``sums / sizes``, shrunk where a slice has little evidence.

        For each slice of the mode, `sums` is the right side of its normal equation and `sizes` the
        coefficient. The shrinkage, towards the mean, is that of a random-effects model whose
        variances are found by moments.
        """
        total_size = sizes.sum()
        if not total_size > 0:
            return np.zeros_like(sums)
        floor = _TINY * sizes.max()
        mean = sums.sum() / total_size
        unshrunk = sums @ (sums / (sizes + floor))  # what plain least squares would explain
        noise = self.noise_share * max(self.total_squares - unshrunk, 0.0)
        # The sum of squares between slices, and what is left of it beyond the noise's share.
        between = unshrunk - mean**2 * total_size
        from_noise = (np.count_nonzero(sizes) - 1) * noise
        signal = max(between - from_noise, _LEAST_SIGNAL * between, _TINY * unshrunk)
        # The slices' variance is signal / effective_size, and the prior's weight noise over that.
        effective_size = max(total_size - sizes @ sizes / total_size, 0.0)
        prior = floor + noise * effective_size / (signal or 1.0)
        vector = unit((sums + prior * mean) / (sizes + prior))
        self.explained = (sums @ vector) ** 2 / (sizes @ vector**2 or 1.0)
        return vector


def fit_to_pattern(
    tree: PairTree, values: np.ndarray, weights: np.ndarray, vectors: Vectors
) -> Vectors:
    """Move the atom `vectors` towards the least ``Σ weights · (α S − values / weights)²``.

    The sum runs over the pattern, and α is the atom's best weight. This is Subroutine 2 with each
    slice divided by how much of the atom is observed in it. Without that, an atom copies the
    pattern of the gaps.
    """
    missing = 1 - len(values) / math.prod(tree.shape)  # with no gap, nothing is to be predicted
    fit = _VectorFit(float(values @ (values / weights)), missing / len(values))
    for _ in range(_MOST_SWEEPS):
        before = fit.explained
        vectors = _sweep(tree, values, weights, vectors, fit)
        # An atom that explains nearly everything is worth finding precisely.
        unexplained = abs(fit.total_squares - fit.explained)
        if fit.explained - before <= _LEAST_GAIN * min(before, unexplained):
            break
    return vectors


def _sweep(
    tree: PairTree, values: np.ndarray, weights: np.ndarray, vectors: Vectors, fit: _VectorFit
) -> Vectors:
    """Solve for each mode's vector in turn.

    The values are contracted with the other vectors and the weights with their squares, which
    gives the two sides of each slice's normal equation.
    """
    vectors = list(vectors)
    later = tree.outers(vectors, 1)  # for each level, the product of all the later vectors
    remaining = values, weights
    for number, level in enumerate(tree.levels):
        unfolding, pairs = level.unfolding, level.pairs
        sides = remaining if unfolding is None else unfolding.times_both(*remaining, later[number])
        if pairs is None:
            vectors[level.modes[0]] = fit.solve(*sides)
        else:
            first, second = level.modes
            repeats = 2 if _CHEAP_PAIRS * pairs.size < len(values) else 1
            for _ in range(repeats):
                vectors[first] = fit.solve(*pairs.times_both(*sides, vectors[second]))
                vectors[second] = fit.solve(*pairs.contract_both(*sides, vectors[first]))
        if unfolding is not None:
            remaining = unfolding.contract_both(*remaining, level.rows(vectors))
    return vectors
