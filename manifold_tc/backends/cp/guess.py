"""First guesses at CP factors, and cutting a model down to fewer components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import Entries, cached, slice_counts, total
from ...data.observations import Observations
from ...solvers.subspaces import Residual, leading_directions, release
from ...tensors.cp import CPTensor, constant_tensor
from ...terms.losses import Loss, Poisson, Squared, has_link
from ...terms.robust import RobustLoss
from .blocks import CPBlocks
from .kernels import Stack
from .penalty import balance, squared_norms

Array = np.ndarray
_MOST_DIRECTIONS = 14  # later ones are rarely above the sampling noise


@dataclass(frozen=True)
class Linked(Squared):
    """Squares from a rough image of each value under the link of `loss`, clipped at `limit`."""

    loss: Loss
    limit: float = np.inf

    def image(self, observed: Array) -> Array:
        """Where the model should roughly be."""
        zeros = np.zeros(len(observed))
        if not has_link(self.loss):
            return observed
        if isinstance(self.loss, Poisson):
            return np.log(observed + 0.5)
        return -self.loss.derivative(zeros, observed) / self.loss.working_weight(zeros, observed)

    def value(self, predicted: Array, observed: Array) -> Array:
        return super().value(predicted, self.image(observed))

    def derivative(self, predicted: Array, observed: Array) -> Array:
        return np.clip(predicted - self.image(observed), -self.limit, self.limit)


def _power_sum(part: Observations, loss: Loss, centre: float, power: int, limit: float) -> float:
    return float(np.sum((Linked(loss).image(part.values) - centre).clip(-limit, limit) ** power))


def model_moments(obs: Entries, loss: Loss) -> tuple[float, float]:
    """The mean and the standard deviation that the model's values will roughly have."""
    robust = isinstance(loss, RobustLoss)

    def build() -> tuple[float, float]:
        mean, deviation, limit = 0.0, 0.0, np.inf
        # Each round of clipping takes more of the outliers' share away.
        for _ in range(12 if robust else 1):
            mean += total(obs, _power_sum, loss, mean, 1, limit) / len(obs)
            deviation = (total(obs, _power_sum, loss, mean, 2, limit) / len(obs)) ** 0.5
            limit = 1.5 * deviation
        return mean, deviation

    return cached(obs, ("model moments", robust, has_link(loss) and type(loss)), build)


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
    return len(obs) > 2e5 and entries_per_fibre(obs) > 4


def first_guess(
    blocks: CPBlocks,
    rank: int,
    rng: np.random.Generator,
    known: CPTensor | None = None,
    dtype: DTypeLike = np.float64,
) -> Stack:
    """`known`'s components, then new ones that mix the leading directions of what it misses.

    The longest mode is random: a sweep begins by solving for it.
    """
    obs = blocks.obs
    mean, deviation = model_moments(obs, blocks.loss)
    size, new = float(np.hypot(mean, deviation)), rank - (known.rank if known else 0)
    constant = constant_tensor(obs.shape, mean)
    # Clipping keeps a few large entries from passing for a direction.
    unit = deviation or 1.0
    residual = Residual(known or constant, Linked(blocks.loss, unit), unit)
    factors, spectral = [], not is_plentiful(obs)
    for mode, length in enumerate(obs.shape):
        columns = rng.standard_normal((length, new))
        count = min(new, length, _MOST_DIRECTIONS)
        if spectral and mode != blocks.modes[0] and count < length:
            basis = leading_directions(obs, residual, mode, np.empty((length, 0)), count, rng)
            basis *= np.sign(rng.standard_normal(length) @ basis)  # whatever LAPACK chose
            mixed = basis / np.arange(1, count + 1) @ rng.standard_normal((count, new))
            columns = mixed + 0.1 * columns / np.sqrt(length)
        if known is None and abs(mean) > 0.1 * deviation:
            columns[:, 0] = 1.0
        share = ((size if known is None else 0.3 * deviation) ** 2 / rank) ** (1 / len(obs.shape))
        columns *= np.sqrt(share / typical_squares(obs, columns, mode))
        factors.append(columns if known is None else np.hstack([known.factors[mode], columns]))
    total(obs, release)
    return Stack.of(factors, dtype)


def compress(obs: Entries, factors: Sequence[Array], rank: int) -> list[Array]:
    """The factors of a nearby model of lower `rank`, found without a pass over the entries.

    Slices count as often as they are observed. Merely dropping the smallest components would
    lose one that is split between two columns.
    """
    counts = [slice_counts(obs, mode)[:, None] / len(obs) for mode in range(len(factors))]
    grams = [a.T @ (share * a) for a, share in zip(factors, counts, strict=True)]
    # The new factors are `factor @ mixer`, so Gram matrices are all that the fit needs.
    mixers = [np.eye(len(gram)) for gram in grams]
    products = list(grams)

    def inverse_normal(mode: int) -> Array:
        return _inverse(np.delete(products, mode, 0).prod(axis=0))

    def refit(mode: int) -> None:
        images = [grams[k] @ mixer for k, mixer in enumerate(mixers) if k != mode]
        mixers[mode] = np.prod(images, axis=0) @ inverse_normal(mode)
        products[mode] = mixers[mode].T @ grams[mode] @ mixers[mode]

    modes = range(len(grams))
    while mixers[0].shape[1] > rank:
        # What the loss of each column would cost, were one mode refitted to make up for it.
        costs = np.array([np.diag(products[k]) / np.diag(inverse_normal(k)) for k in modes])
        first, column = np.unravel_index(np.argmin(costs), costs.shape)
        mixers[:] = [np.delete(mixer, column, 1) for mixer in mixers]
        products[:] = [np.delete(np.delete(product, column, 0), column, 1) for product in products]
        for mode in np.roll(modes, -first):
            refit(mode)
    for mode in [*modes] * 5:
        refit(mode)
    result = [factor @ mixer for factor, mixer in zip(factors, mixers, strict=True)]
    balance(result)
    return result


def _inverse(gram: Array) -> Array:
    """The inverse of a Gram matrix, made safe against columns that are zero or the same."""
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    scaling = np.outer(scale, scale)
    return np.linalg.inv(gram * scaling + 1e-7 * np.eye(len(gram))) * scaling


def living_components(tensor: CPTensor, obs: Entries, loss: Loss) -> CPTensor | None:
    """`tensor` without the components that a ridge has crushed, or None if none is left."""
    squares = squared_norms(tensor.factors) / np.array(tensor.shape)[:, None]
    alive = np.sqrt(squares).prod(axis=0) > 1e-9 * model_moments(obs, loss)[1]
    return CPTensor(tuple(a[:, alive] for a in tensor.factors)) if alive.any() else None
