"""Negative examples, for data that list only what is true."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np

from ..data.indices import row_keys
from ..data.memory import require_memory
from ..data.modes import chosen_modes
from ..data.observations import Observations, canonical, trusted
from ..data.queries import TrueEntries, true_entries

__all__ = ["with_negatives"]


def with_negatives(
    positives: Observations,
    negatives: float | str = 1,
    *,
    modes: int | str | Sequence[int | str] | None = None,
    avoid: TrueEntries = None,
    seed: int = 0,
) -> Observations:
    """The true entries with the value 1, and absent ones with the value 0.

    Parameters
    ----------
    positives : Observations
        What is known to be true; every value is 1. Labels and weights are kept.
    negatives : float or "all"
        How many negatives to draw for each positive, or "all" for every absent entry. No
        negative is repeated, and none is a known positive.
    modes : int, str or a sequence of them, optional
        A negative is a random positive with its index in one of these modes replaced at
        random. For triples, give the modes of the head and the tail. By default, every mode.
    avoid : Observations, (n, K) indices, or a list of them, optional
        More true entries, which become neither negatives nor positives.
    seed : int

    Examples
    --------
    >>> links = Observations([[0, 1], [1, 2], [2, 0]], [1, 1, 1], (3, 3))
    >>> with_negatives(links, 2).values.tolist()
    [0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0]
    """
    if not isinstance(positives, Observations):
        raise TypeError(
            f"positives must be Observations, not {type(positives).__name__}. "
            "Use Observations(triples, np.ones(len(triples)), shape), or read(path)."
        )
    if (others := positives.values[positives.values != 1]).size:
        raise ValueError(
            f"Every positive must have the value 1, and one has {others[0]:g}. Keep the true "
            "entries only, with the value 1."
        )
    shape = positives.shape
    numbers = list(chosen_modes(modes, positives.axes))
    known = np.concatenate([positives.indices, true_entries(avoid, positives.axes)])
    positives = canonical(positives)
    if isinstance(negatives, str) and negatives == "all":
        _require_room(math.prod(shape), shape, "Give negatives a number, to sample them.")
        absent = np.ones(shape, bool)
        absent[tuple(known.T)] = False
        drawn = np.argwhere(absent)
    elif isinstance(negatives, Real) and 0 < float(negatives) < math.inf:
        count = max(1, round(float(negatives) * len(positives)))
        _require_room(2 * count, shape, "Ask for fewer negatives.")
        drawn = _draw(positives, known, count, numbers, np.random.default_rng(seed))
    else:
        raise ValueError(f'negatives must be a positive number or "all"; got {negatives!r}.')
    indices = np.concatenate([positives.indices, drawn])
    order = np.argsort(row_keys(list(indices.T), shape))
    values = np.concatenate([positives.values, np.zeros(len(drawn))])[order]
    weights = positives.weights
    if weights is not None:
        weights = np.concatenate([weights, np.ones(len(drawn))])[order]
    return trusted(indices[order], values, weights, positives.axes)


def _require_room(count: int, shape: tuple[int, ...], remedy: str) -> None:
    require_memory(count * 8.0 * (3 * len(shape) + 4), f"Listing {count:,} entries", remedy)


def _unseen(seen: np.ndarray, candidates: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The first of each distinct row of `candidates` that is not in `seen`, in their order."""
    keys = row_keys(list(np.concatenate([seen, candidates]).T), shape)
    first = np.unique(keys, return_index=True)[1] - len(seen)
    return candidates[np.sort(first[first >= 0])]


def _draw(
    positives: Observations,
    known: np.ndarray,
    count: int,
    modes: list[int],
    rng: np.random.Generator,
) -> np.ndarray:
    shape, taken, wanted = positives.shape, known, len(known) + count
    while (short := wanted - len(taken)) > 0:
        size = short + count // 4 + 64
        candidates = positives.indices[rng.integers(len(positives), size=size)]
        replaced = rng.choice(modes, size)
        candidates[np.arange(size), replaced] = rng.integers(np.array(shape)[replaced])
        fresh = _unseen(taken, candidates, shape)
        if len(fresh) < min(short, size // 20):  # few are left, so list them
            fresh = rng.permutation(_unseen(taken, _neighbours(positives, modes), shape))
            if len(fresh) < short:
                raise ValueError(
                    f"{count:,} negatives were asked for, and replacing an index in modes {modes} "
                    f'gives only {count - short + len(fresh):,}. Ask for fewer, or for "all".'
                )
        taken = np.concatenate([taken, fresh[:short]])
    return taken[len(known) :]


def _neighbours(positives: Observations, modes: list[int]) -> np.ndarray:
    """Every entry that differs from a positive in at most one of `modes`, some more than once."""
    parts, shape = [], positives.shape
    for mode in modes:
        fibres = positives.indices.copy()
        fibres[:, mode] = 0
        fibres = _unseen(fibres[:0], fibres, shape)
        _require_room(len(fibres) * shape[mode] * len(modes), shape, "Ask for fewer negatives.")
        parts.append(np.repeat(fibres, shape[mode], axis=0))
        parts[-1][:, mode] = np.tile(np.arange(shape[mode]), len(fibres))
    return np.concatenate(parts)
