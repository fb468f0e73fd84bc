"""First guesses at CP factors, and cutting a model down to fewer components.

A guess takes its directions from the leading singular vectors of the data's unfoldings, and its
size from the data's mean and deviation. Under a loss with a link, such as the logistic, the model
does not lie on the data's scale, so the values are first mapped roughly to the model's.

A *component* is one column of every factor. A *fibre* is the entries that share all indices but
one. The more entries a fibre holds, the easier a start is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import Entries, cached, slice_counts, total
from ...data.observations import Observations
from ...solvers.subspaces import Residual, leading_directions, release
from ...tensors.cp import CPTensor, constant_tensor
from ...terms.losses import Loss, Squared
from .blocks import CPBlocks
from .kernels import Stack
from .penalty import balance, squared_norms

Array = np.ndarray
_MOST_DIRECTIONS = 14  # later ones are rarely above the sampling noise
_CLIPPING_ROUNDS = 12  # of moments under a robust loss; each leaves less of the outliers
_CLIP = 1.5  # standard deviations
# Data are plentiful above both of these.
_MANY_ENTRIES = 2e5
_FULL_FIBRE = 4
_RANDOM_SHARE = 0.1  # the norm of the random part of a spectral column
_CLEAR_MEAN = 0.1  # deviations from zero, above which the mean gets a constant component
_MISSED_SHARE = 0.3  # of the deviation: the size that is guessed for what a known model misses
_FINAL_REFITS = 5  # sweeps after the last component has been dropped
_GRAM_FLOOR = 1e-7  # added to a unit diagonal before a Gram matrix is inverted
_NEGLIGIBLE = 1e-9  # of the deviation: a component with a smaller root mean square counts as zero


@dataclass(frozen=True)
class LinkScaleSquared(Squared):
    """The squared loss against each value's rough place on the scale of `loss`'s model.

    Its derivative is clipped at ``±limit``.
    """

    loss: Loss
    limit: float = np.inf

    def value(self, predicted: Array, observed: Array) -> Array:
        return super().value(predicted, self.loss._rough_model_values(observed))

    def derivative(self, predicted: Array, observed: Array) -> Array:
        residual = predicted - self.loss._rough_model_values(observed)
        return np.clip(residual, -self.limit, self.limit)


def _power_sum(part: Observations, loss: Loss, centre: float, power: int, limit: float) -> float:
    """Sum a power of the deviations from `centre` on the model's scale, clipped at ``±limit``."""
    deviations = loss._rough_model_values(part.values) - centre
    return float(np.sum(deviations.clip(-limit, limit) ** power))


def model_moments(obs: Entries, loss: Loss) -> tuple[float, float]:
    """Estimate the mean and the standard deviation that the model's values will have.

    Under a robust loss they are winsorised, as the model will not follow the outliers.
    """
    robust = loss._has_robust_scale

    def build() -> tuple[float, float]:
        mean, deviation, limit = 0.0, 0.0, np.inf
        for _ in range(_CLIPPING_ROUNDS if robust else 1):
            mean += total(obs, _power_sum, loss, mean, 1, limit) / len(obs)
            deviation = (total(obs, _power_sum, loss, mean, 2, limit) / len(obs)) ** 0.5
            limit = _CLIP * deviation
        return mean, deviation

    link = type(loss) if loss._has_link else None
    return cached(obs, ("model moments", robust, link), build)


def typical_squares(obs: Entries, factor: Array, mode: int) -> Array:
    """The mean square of each column, with rows counted as often as they are observed."""
    return slice_counts(obs, mode) @ np.square(factor, dtype=np.float64) / len(obs)


def entries_per_fibre(obs: Entries) -> float:
    """The mean number of entries in a fibre along the mode of median size.

    Under skew the busy slices lead the way, so a mode counts as the number of equal slices in
    which two entries would meet as often.
    """
    shares = [slice_counts(obs, mode) / len(obs) for mode in range(len(obs.shape))]
    sizes = np.array([1 / (share @ share) for share in shares])
    return float(len(obs) * np.median(sizes) / sizes.prod())


def is_plentiful(obs: Entries) -> bool:
    """Whether the entries are so many that a random start is as good as a costlier one."""
    return len(obs) > _MANY_ENTRIES and entries_per_fibre(obs) > _FULL_FIBRE


def signs_are_known(blocks: CPBlocks) -> bool:
    """Whether every free factor is non-negative, on fibres that are well filled.

    Any positive start then overlaps with every component, so a random one will do.
    """
    all_nonnegative = blocks.constraints.nonnegative.issuperset(blocks.free_modes)
    return all_nonnegative and entries_per_fibre(blocks.obs) > _FULL_FIBRE


def first_guess(
    blocks: CPBlocks,
    rank: int,
    rng: np.random.Generator,
    known: CPTensor | None = None,
    dtype: DTypeLike = np.float64,
) -> Stack:
    """Guess `rank` components: `known`'s, then new ones along its residual's leading directions.

    Without `known`, the residual is that of the mean. The longest mode's columns are merely random,
    since a sweep begins by solving for them. The guess need not meet any constraints.
    """
    obs = blocks.obs
    mean, deviation = model_moments(obs, blocks.loss)
    if known is None:
        new = rank
        size = float(np.hypot(mean, deviation))
    else:
        new = rank - known.rank
        size = _MISSED_SHARE * deviation
    # A column's mean square, such that `rank` independent components add up to that size.
    mean_square = (size**2 / rank) ** (1 / len(obs.shape))
    unit = deviation or 1.0
    # Clipping keeps a few large entries from passing for a direction.
    clipped = LinkScaleSquared(blocks.loss, limit=unit)
    residual = Residual(known or constant_tensor(obs.shape, mean), clipped, unit)
    spectral = not (is_plentiful(obs) or signs_are_known(blocks))
    factors = []
    for mode, length in enumerate(obs.shape):
        columns = rng.standard_normal((length, new))
        count = min(new, length, _MOST_DIRECTIONS)
        if spectral and mode != blocks.modes[0] and count < length:
            mixed = _mixed_directions(obs, residual, mode, count, new, rng)
            columns = mixed + _RANDOM_SHARE * columns / np.sqrt(length)
        if known is None and abs(mean) > _CLEAR_MEAN * deviation:
            columns[:, 0] = 1.0
        columns *= np.sqrt(mean_square / typical_squares(obs, columns, mode))
        factors.append(columns if known is None else np.hstack([known.factors[mode], columns]))
    total(obs, release)  # frees what `leading_directions` has kept with the entries
    return Stack.of(factors, dtype)


def _mixed_directions(
    obs: Entries, residual: Residual, mode: int, count: int, columns: int, rng: np.random.Generator
) -> Array:
    """Make `columns` random mixtures of a mode's `count` leading directions, weighted 1, 1/2, …."""
    length = obs.shape[mode]
    basis = leading_directions(obs, residual, mode, np.empty((length, 0)), count, rng)
    basis *= np.sign(rng.standard_normal(length) @ basis)  # the same whichever signs LAPACK chose
    return basis / np.arange(1, count + 1) @ rng.standard_normal((count, columns))


def compress(obs: Entries, factors: Sequence[Array], rank: int) -> list[Array]:
    """Find the factors of a nearby model of lower `rank`, without a pass over the entries.

    Components are dropped one at a time, and the rest are refitted to the given model, in which
    slices count as often as they are observed. Merely dropping the smallest components would lose
    one that is split between two columns.
    """
    shares = [slice_counts(obs, mode)[:, None] / len(obs) for mode in range(len(factors))]
    fit = _Compression([a.T @ (share * a) for a, share in zip(factors, shares, strict=True)])
    for _ in range(factors[0].shape[1] - rank):
        fit.drop_component()
    for _ in range(_FINAL_REFITS):
        for mode in range(len(factors)):
            fit.refit(mode)
    result = [factor @ mixer for factor, mixer in zip(factors, fit.mixers, strict=True)]
    balance(result)
    return result


class _Compression:
    """Alternating least squares that fits one CP model to another, given its factors' `grams`.

    The new factor of mode k is the old one times ``mixers[k]``, so Gram matrices are all it needs.
    """

    def __init__(self, grams: list[Array]) -> None:
        self._grams = grams
        self._new_grams = list(grams)
        self.mixers = [np.eye(len(gram)) for gram in grams]

    def refit(self, mode: int) -> None:
        """Solve for one mode's mixer, with the others held."""
        overlaps = [self._grams[k] @ mixer for k, mixer in enumerate(self.mixers) if k != mode]
        mixer = np.prod(overlaps, axis=0) @ self._inverse_normal_matrix(mode)
        self.mixers[mode] = mixer
        self._new_grams[mode] = mixer.T @ self._grams[mode] @ mixer

    def drop_component(self) -> None:
        """Drop the component that is missed least, and refit every mode once."""
        modes = range(len(self._grams))
        # What the loss of each column would cost, were one mode refitted to make up for it.
        costs = np.array(
            [np.diag(self._new_grams[k]) / np.diag(self._inverse_normal_matrix(k)) for k in modes]
        )
        best_mode, column = np.unravel_index(np.argmin(costs), costs.shape)
        self.mixers = [np.delete(mixer, column, 1) for mixer in self.mixers]
        self._new_grams = [np.delete(np.delete(g, column, 0), column, 1) for g in self._new_grams]
        for mode in np.roll(modes, -best_mode):
            self.refit(mode)

    def _inverse_normal_matrix(self, mode: int) -> Array:
        """Invert the elementwise product of the other modes' new Gram matrices."""
        return _inverse(np.delete(self._new_grams, mode, 0).prod(axis=0))


def _inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix, made safe against columns that are zero or the same."""
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    scaling = np.outer(scale, scale)
    return np.linalg.inv(gram * scaling + _GRAM_FLOOR * np.eye(len(gram))) * scaling


def living_components(tensor: CPTensor, obs: Entries, loss: Loss) -> CPTensor | None:
    """Drop the components that a ridge has shrunk to zero.

    `obs` and `loss` give the scale beside which a component is negligible. Returns the rest of
    `tensor`, or None if nothing is left.
    """
    squares = squared_norms(tensor.factors) / np.array(tensor.shape)[:, None]
    alive = np.sqrt(squares).prod(axis=0) > _NEGLIGIBLE * model_moments(obs, loss)[1]
    return CPTensor(tuple(a[:, alive] for a in tensor.factors)) if alive.any() else None
