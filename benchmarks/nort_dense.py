"""NORT's iteration on dense arrays, for the squared loss. It shares no code with the solver."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import manifold_tc as mtc


def _times(array: np.ndarray, mode: int, block: np.ndarray) -> np.ndarray:
    """``unfold(array, mode) @ block``, without copying the array."""
    if mode == array.ndim - 1:
        return array.reshape(-1, array.shape[mode]).T @ block
    slabs = array.reshape(int(np.prod(array.shape[:mode])), array.shape[mode], -1)
    return (slabs @ block.reshape(len(slabs), -1, block.shape[1])).sum(axis=0)


def _transposed_times(array: np.ndarray, mode: int, block: np.ndarray) -> np.ndarray:
    if mode == array.ndim - 1:
        return array.reshape(-1, array.shape[mode]) @ block
    slabs = array.reshape(int(np.prod(array.shape[:mode])), array.shape[mode], -1)
    return (slabs.swapaxes(1, 2) @ block).reshape(-1, block.shape[1])


def _folded(left: np.ndarray, right: np.ndarray, mode: int, shape: tuple[int, ...]) -> np.ndarray:
    if mode == len(shape) - 1:
        return (right @ left.T).reshape(shape)
    slabs = right.reshape(int(np.prod(shape[:mode])), -1, right.shape[1])
    return (left @ slabs.swapaxes(1, 2)).reshape(shape)


def dense_iterates(
    obs: mtc.Observations,
    penalty: mtc.Penalty,
    regs: dict[int, float],
    start: np.ndarray,
    width: int | None = None,
) -> Iterator[np.ndarray]:
    """The iterates from `start`, at τ = 1.

    SVDs are exact, or with `width` come from one warm-started step of the block power method.
    """
    flat, shape, total = (
        np.ravel_multi_index(obs.indices.T, obs.shape),
        obs.shape,
        sum(regs.values()),
    )
    rng = np.random.default_rng(0)
    rights = {mode: rng.normal(size=(start.size // shape[mode], width or 0)) for mode in regs}

    def svd(target: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if width is None:
            matrix = np.moveaxis(target, mode, 0).reshape(shape[mode], -1)
            left, sigma, right = np.linalg.svd(matrix, full_matrices=False)
            return left, sigma, right.T
        basis = np.linalg.qr(_times(target, mode, rights[mode]))[0]
        block = _transposed_times(target, mode, basis)
        squares, rotation = np.linalg.eigh(block.T @ block)
        sigma, rotation = np.sqrt(squares[::-1]), rotation[:, ::-1]
        rights[mode] = block @ (rotation / sigma)
        return basis @ rotation, sigma, rights[mode]

    def advance(momentum: float) -> tuple[np.ndarray, float]:
        target = current - before
        target *= momentum
        target += current
        target.put(flat, obs.values)  # the gradient step
        new, cost = None, 0.0
        for mode, reg in regs.items():
            left, sigma, right = svd(target, mode)
            shrunk = penalty.prox(sigma, total)
            term = _folded(left * shrunk * reg / total, right, mode, shape)
            new = term if new is None else np.add(new, term, out=new)
            cost += reg * penalty.value(shrunk).sum() + 0.5 * reg / total * shrunk @ shrunk
        residual = new.take(flat) - obs.values
        return new, cost + 0.5 * (residual @ residual - np.vdot(new, new))

    current = before = start
    del start
    new, cost = advance(0.0)
    momentum = 0.1
    while True:
        before, current, earlier = current, new, cost
        yield current
        new, cost = advance(momentum)
        if cost <= earlier:
            momentum = min(2 * momentum, 1.0)
        else:
            momentum /= 2
            new, cost = advance(0.0)
