"""Starting points for the Tucker problem: from the data, or from a model of another rank.

A point is ``[core, u1, …, uK]`` with orthonormal factors. It gains columns along the leading
singular vectors of its *residual*, the loss's derivative at the entries, and a step in the core
then gives them their weight. The residual is clipped and slices are weighted by how much of them
is observed, or single large entries and rarely seen slices would pass for the leading directions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...data.entries import Entries, moments, total
from ...solvers import subspaces
from ...tensors.cp import CPTensor
from ...tensors.tucker_algebra import multiply_all
from ...tensors.tucker_ranks import attainable_rank
from ...terms.data import scaled_loss
from ...terms.losses import Loss, Squared
from ...terms.robust import Huber
from . import sums
from .preconditioner import Scaling
from .ranks import Point, as_tensor, padded, singular_values, trimmed

# A stage takes the new directions whose singular value is this share of the strongest or more.
_STRONG = 0.6
# A constant is the first stage if it removes this share of the squared residual.
_CONSTANT_SHARE = 0.25
# The residual is clipped at this many times its root mean square.
_RESIDUAL_CLIP = 2
# A new column is clipped at this many times its root mean square, which falls in each round.
_COLUMN_CLIP = 5
_CLIPPING_ROUNDS = 3
# The step in the core is divided by 4, at most so many times, until it lowers the cost.
_MOST_SHORTENINGS = 10


def grown(
    obs: Entries, point: Point | None, rank: Sequence[int], reg: float, loss: Loss, seed: int
) -> Point:
    """Extend `point`, or the zero tensor, to `rank` along its residual's leading directions."""
    rank = tuple(rank)
    rng = np.random.default_rng(seed)
    if point is None:
        loss = _starting_loss(obs, loss)
        point = _constant(obs, reg, loss)
    if point is None:
        point = [np.zeros((0,) * len(rank)), *(np.zeros((size, 0)) for size in obs.shape)]
    elif point[0].shape == rank:
        return point
    wide = padded(point, rank, seed + 1)
    residual_loss = _clipped(obs, wide) if loss._is_plain_squared else loss
    model = as_tensor(point) if point[0].size else None
    residual = subspaces.Residual(model, residual_loss, moments(obs).rms or 1.0)
    # The longest mode's Gram matrix is the noisiest, and on a cluster its fibres are split.
    longest = int(np.argmax(obs.shape))
    new = [u[:, r:] for u, r in zip(wide[1:], point[0].shape, strict=True)]
    for mode, known in enumerate(point[1:]):
        count = new[mode].shape[1]
        if count and mode != longest:
            new[mode] = subspaces.leading_directions(obs, residual, mode, known, count, rng)
    total(obs, subspaces.release)
    factors = _refined(obs, sums.Model(wide, residual_loss), point[1:], new, longest, rng)
    return _with_core_step(obs, [wide[0], *factors], reg, loss)


def next_stage(
    obs: Entries, point: Point | None, rank: Sequence[int], reg: float, loss: Loss, seed: int
) -> Point:
    """Extend `point` towards `rank` by the strongest directions of its residual only.

    Weaker ones are hidden by the sampling noise of the strong. Started there, they would settle
    on single entries and stay. They come into view once the strong ones are fitted.
    """
    if point is None and (constant := _constant(obs, reg, _starting_loss(obs, loss))):
        return constant
    old = point[0].shape if point else (0,) * len(rank)
    full = grown(obs, point, rank, reg, loss, seed)
    spectra = singular_values(obs, as_tensor(full))
    fresh = [values[r:] for values, r in zip(spectra, old, strict=True)]
    strongest = max(values.max(initial=0.0) for values in fresh)
    wanted = [r + np.sum(new >= _STRONG * strongest) for r, new in zip(old, fresh, strict=True)]
    if attainable_rank(rank, np.maximum(wanted, 1)) == old:  # those modes cannot grow alone
        wanted = [r + 1 for r in old]
    stage = trimmed(obs, as_tensor(full), np.clip(wanted, 1, rank))
    return stage if stage and stage[0].size > math.prod(old) else full


def _constant(obs: Entries, reg: float, loss: Loss) -> Point | None:
    """Return the best constant tensor, if it explains much of the data.

    On very sparse data such as ratings, the mean is far easier to find than its subspaces.
    """
    # One Newton step from zero, along the constant tensor of norm 1.
    ones = [np.full((size, 1), size**-0.5) for size in obs.shape]
    zero = np.zeros((1,) * len(ones))
    (gradient, *_), by_slice, misfit = total(obs, sums.gradient, sums.Model([zero, *ones], loss))
    curvature = by_slice[0].sum() / math.prod(map(float, obs.shape))
    if not gradient.item() ** 2 / curvature > _CONSTANT_SHARE * misfit:
        return None
    return [-gradient / (curvature + reg), *ones]


class _LogCounts(Squared):
    """The squared distance to the log of the counts, which a Poisson model stands for."""

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return super().value(predicted, np.log(observed + 0.5))

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return predicted - np.log(observed + 0.5)


def _starting_loss(obs: Entries, loss: Loss) -> Loss:
    """Return a loss whose derivative at zero looks like the tensor that `loss` would find."""
    if loss._takes_counts:
        return _LogCounts()
    if loss._has_robust_scale:
        zero = CPTensor(tuple(np.zeros((size, 1)) for size in obs.shape))
        return scaled_loss(Huber(), obs, zero)
    return loss


def _clipped(obs: Entries, point: Point) -> Loss:
    """Return a loss whose derivative is the clipped residual of `point`.

    Low-rank tensors have heavy tails, and one large entry would be a leading direction.
    """
    squares = 2 * total(obs, sums.cost, sums.Model(point, Squared()))
    total_weight = subspaces.slice_weights(obs)[0].sum()
    return Huber(_RESIDUAL_CLIP * math.sqrt(squares / total_weight) or 1.0)


def _refined(
    obs: Entries,
    model: sums.Model,
    known: Point,
    new: Point,
    longest: int,
    rng: np.random.Generator,
) -> Point:
    """Improve the `new` columns by orthogonal iteration on the residual, the longest mode first.

    Unlike a Gram matrix, this sees a new component in two modes through a known one in the third.
    Returns the factors: the `known` columns, and then the new ones.
    """
    scales = [scale[:, None] for scale in subspaces.slice_scales(obs)]
    olds = [np.linalg.qr(u / scale)[0] for u, scale in zip(known, scales, strict=True)]

    def tidy(block: np.ndarray, mode: int) -> np.ndarray:
        """Make new columns orthonormal to the old, and keep them off single slices."""
        block = subspaces.completion(olds[mode], block, rng)
        return subspaces.completion(olds[mode], _clip_peaks(block, scales[mode]), rng)

    new = [tidy(block / scales[mode], mode) for mode, block in enumerate(new)]
    # Two rounds find the longest mode's columns. Two more refine all, if there is a known part.
    later = list(range(len(known))) if known[0].size else [longest]
    for modes in ([longest], [longest], later, later):
        factors = [s * np.hstack(pair) for s, *pair in zip(scales, olds, new, strict=True)]
        core = total(obs, sums.adjoint, model, [model.point[0], *factors])[0]
        core = core / (np.abs(core).max() or 1.0)
        images = total(obs, sums.adjoint, model, [core, *factors])[1:]
        for mode in modes:
            if new[mode].size:
                first_new = olds[mode].shape[1]
                new[mode] = tidy(scales[mode] * images[mode][:, first_new:], mode)
    parts = zip(known, scales, new, strict=True)
    return [
        np.hstack([u, subspaces.completion(u, scale * extra, rng)]) for u, scale, extra in parts
    ]


def _clip_peaks(block: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Clip the few slices on which a column may have gathered. `scale` undoes their weighting."""
    block = block * scale
    weights = scale[:, 0] ** -2
    for _ in range(_CLIPPING_ROUNDS):
        limit = _COLUMN_CLIP * np.sqrt(weights @ block**2 / weights.sum())
        block = block.clip(-limit, limit)
    return block / scale


def _with_core_step(obs: Entries, point: Point, reg: float, loss: Loss) -> Point:
    """Take one preconditioned step in the core alone, which gives the new columns their weight."""
    core, *factors = point
    model = sums.Model(point, loss)

    def cost(model: sums.Model) -> float:
        return total(obs, sums.cost, model) + 0.5 * reg * np.vdot(model.point[0], model.point[0])

    (gradient, *_), by_slice, _ = total(obs, sums.gradient, model)
    gradient = gradient + reg * core
    step = -multiply_all(gradient, Scaling(point, by_slice, reg, len(obs)).inverse_grams)
    tangent = [step, *(np.zeros(u.shape) for u in factors)]
    curved = total(obs, sums.hessian, model, tangent, False, "float64")[0] + reg * step
    curvature = np.vdot(step, curved)
    if not curvature > 0:
        return point
    size = -np.vdot(step, gradient) / curvature
    before = cost(model)
    for _ in range(_MOST_SHORTENINGS):
        if cost(sums.Model([core + size * step, *factors], loss)) <= before:
            break
        size /= 4
    return [core + size * step, *factors]
