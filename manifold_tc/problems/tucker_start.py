"""Starting points for the Tucker problem: from the data, or from a model of another rank."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..manifolds._cores import attainable_rank, multiply_all, unfold
from ..tensors.cp import CPTensor
from ..tensors.entries import Entries, moments, total
from ..tensors.factored import FactoredTensor
from ..tensors.tucker import TuckerTensor
from ..terms.data import scaled_loss
from ..terms.losses import Loss, Poisson, Squared
from ..terms.robust import Huber, RobustLoss
from . import spectral
from . import tucker_sums as sums
from .tucker_scaling import Scaling

Point = list[np.ndarray]

# A stage takes the new directions whose singular value is this share of the strongest or more.
_STRONG = 0.6


def singular_values(core: np.ndarray) -> list[np.ndarray]:
    """The singular values of each unfolding."""
    return [np.linalg.svd(unfold(core, mode), compute_uv=False) for mode in range(core.ndim)]


def trimmed(tensor: FactoredTensor | None, rank: Sequence[int]) -> Point | None:
    """A point near `tensor` of at most this rank, or None if its form is of no use."""
    if isinstance(tensor, CPTensor):
        tensor = _from_cp(tensor, rank)
    if not isinstance(tensor, TuckerTensor) or not tensor.core.any():
        return None
    bases, triangles = zip(*(np.linalg.qr(factor) for factor in tensor.factors), strict=True)
    core = multiply_all(tensor.core, triangles)
    actual = [np.sum(values > 1e-13 * values[0]) for values in singular_values(core)]
    kept = attainable_rank(actual, rank)
    if kept == core.shape:
        return [core, *bases]
    rotations = [
        np.linalg.svd(unfold(core, mode), full_matrices=False)[0][:, :r]
        for mode, r in enumerate(kept)
    ]
    factors = [basis @ rotation for basis, rotation in zip(bases, rotations, strict=True)]
    return [multiply_all(core, [rotation.T for rotation in rotations]), *factors]


def _from_cp(tensor: CPTensor, rank: Sequence[int]) -> TuckerTensor | None:
    """The truncated higher-order SVD, from the factors' Gram matrices."""
    if tensor.rank == 0:
        return None
    grams = [factor.T @ factor for factor in tensor.factors]
    bases = []
    for mode, factor in enumerate(tensor.factors):
        basis, triangle = np.linalg.qr(factor)
        others = np.prod([gram for k, gram in enumerate(grams) if k != mode], axis=0)
        vectors = np.linalg.eigh(triangle @ others @ triangle.T)[1]
        bases.append(basis @ vectors[:, ::-1][:, : rank[mode]])
    small = tuple(basis.T @ factor for basis, factor in zip(bases, tensor.factors, strict=True))
    return TuckerTensor(CPTensor(small).to_dense(), tuple(bases))


def grown(
    obs: Entries, point: Point | None, rank: Sequence[int], reg: float, loss: Loss, seed: int
) -> Point:
    """`point`, or nothing, extended to `rank` along the leading directions of its residual."""
    rank, rng = tuple(rank), np.random.default_rng(seed)
    if point is None:
        loss, model = _starting_loss(obs, loss), None
        point = [np.zeros((0,) * len(rank)), *(np.zeros((size, 0)) for size in obs.shape)]
    elif point[0].shape == rank:
        return point
    else:
        model = TuckerTensor(point[0], tuple(point[1:]))
    extra = np.subtract(rank, point[0].shape).tolist()
    core, *factors = padded(point, rank, seed + 1)
    longest = int(np.argmax(obs.shape))
    guide = _clipped(obs, [core, *factors]) if type(loss) is Squared else loss
    residual = spectral.Residual(model, guide, moments(obs).rms or 1.0)
    for mode, known in enumerate(point[1:]):
        if extra[mode] and mode != longest:
            new = spectral.leading_directions(obs, residual, mode, known, extra[mode], rng)
            factors[mode] = np.hstack([known, new])
    total(obs, spectral.release)
    if extra[longest]:
        point = [core, *factors]
        factors[longest] = _longest_factor(obs, point, longest, extra[longest], guide, rng)
    return _with_core_step(obs, [core, *factors], reg, loss)


def next_stage(
    obs: Entries, point: Point | None, rank: Sequence[int], reg: float, loss: Loss, seed: int
) -> Point:
    """`point` extended towards `rank` by the strongest directions of its residual only.

    Weaker ones are hidden by the sampling noise of the strong. Started there, they would settle
    on single entries and stay. They come into view once the strong ones are fitted.
    """
    old = point[0].shape if point else (0,) * len(rank)
    core, *factors = full = grown(obs, point, rank, reg, loss, seed)
    fresh = [values[r:] for values, r in zip(singular_values(core), old, strict=True)]
    strongest = max(values.max(initial=0.0) for values in fresh)
    wanted = [r + np.sum(new >= _STRONG * strongest) for r, new in zip(old, fresh, strict=True)]
    if attainable_rank(rank, np.maximum(wanted, 1)) == old:
        wanted = [r + 1 for r in old]
    stage = trimmed(TuckerTensor(core, tuple(factors)), np.clip(wanted, 1, rank))
    return stage if stage and stage[0].size > math.prod(old) else full


def padded(point: Point, rank: Sequence[int], seed: int) -> Point:
    """The same tensor with a core of shape `rank`."""
    rng = np.random.default_rng(seed)
    extra = np.subtract(rank, point[0].shape)
    factors = [
        np.hstack([u, spectral.completion(u, np.zeros((len(u), count)), rng)]) if count else u
        for u, count in zip(point[1:], extra, strict=True)
    ]
    return [np.pad(point[0], [(0, count) for count in extra]), *factors]


class _LogCounts(Squared):
    """The squared distance to the log of the counts, which a Poisson model stands for."""

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return super().value(predicted, np.log(observed + 0.5))

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return predicted - np.log(observed + 0.5)


def _starting_loss(obs: Entries, loss: Loss) -> Loss:
    """A loss whose derivative at zero looks like the tensor that `loss` would find."""
    if isinstance(loss, Poisson):
        return _LogCounts()
    if isinstance(loss, RobustLoss):
        zero = CPTensor(tuple(np.zeros((size, 1)) for size in obs.shape))
        return scaled_loss(Huber(), obs, zero)
    return loss


def _clipped(obs: Entries, point: Point) -> Loss:
    """A loss whose derivative is the residual, clipped at twice its root mean square.

    Low-rank tensors have heavy tails, and one large entry would be a leading direction.
    """
    squares = 2 * total(obs, sums.cost, sums.Model(point, Squared()))
    return Huber(2 * math.sqrt(squares / spectral.slice_weights(obs)[0].sum()) or 1.0)


def _longest_factor(
    obs: Entries, point: Point, mode: int, count: int, loss: Loss, rng: np.random.Generator
) -> np.ndarray:
    """Refine the last `count` columns by subspace iteration on the residual times the others.

    The longest mode's Gram matrix is the noisiest, and on a cluster its fibres are split, so it
    leans on the other modes instead.
    """
    model = sums.Model(list(point), loss)
    known, new = np.hsplit(point[mode + 1], [point[0].shape[mode] - count])
    scale = spectral.slice_scales(obs)[mode][:, None]
    factors = list(point[1:])
    core = np.zeros((*point[0].shape[:mode], count, *point[0].shape[mode + 1 :]))
    for _ in range(3):
        factors[mode] = new
        core = total(obs, sums.adjoint, model, [core, *factors])[0]
        core = core / (np.abs(core).max() or 1.0)
        image = total(obs, sums.adjoint, model, [core, *factors])[mode + 1]
        new = spectral.completion(known, scale**2 * image, rng)
    return np.hstack([known, new])


def _with_core_step(obs: Entries, point: Point, reg: float, loss: Loss) -> Point:
    """One preconditioned step in the core alone, which gives the new columns their weight."""
    core, *factors = point
    model = sums.Model(point, loss)

    def cost(model: sums.Model) -> float:
        return total(obs, sums.cost, model) + 0.5 * reg * np.vdot(model.point[0], model.point[0])

    (gradient, *_), by_slice, _ = total(obs, sums.gradient, model)
    gradient = gradient + reg * core
    step = -multiply_all(gradient, Scaling(point, by_slice, reg, len(obs)).inverse_grams)
    tangent = [step, *(np.zeros(u.shape) for u in factors)]
    curved = total(obs, sums.hessian, model, tangent, False, "float64")[0] + reg * step
    if not (curvature := np.vdot(step, curved)) > 0:
        return point
    size, before = -np.vdot(step, gradient) / curvature, cost(model)
    for _ in range(10):
        if cost(sums.Model([core + size * step, *factors], loss)) <= before:
            break
        size /= 4
    return [core + size * step, *factors]
