"""Negative examples, for data that list only what is true.

A knowledge graph or a list of purchases has no zeros, and a model fitted to it alone would predict
1 everywhere. So absent entries are added as zeros. Each is a true entry with one index replaced,
which keeps the negatives among the entries that the model will be asked to rank.

Reference: Bordes, Usunier, García-Durán, Weston and Yakhnenko, *Translating embeddings for
modeling multi-relational data*.
"""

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

# A batch has more draws than are needed, as some will be rejected.
_SPARE_DIVISOR = 4  # one more for every so many negatives
_SPARE_DRAWS = 64  # and these, for small counts
_MOST_DRAWS_EACH = 20  # where a new negative takes more draws than this, candidates are listed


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
    others = positives.values[positives.values != 1]
    if others.size:
        raise ValueError(
            f"Every positive must have the value 1, and one has {others[0]:g}. Keep the true "
            "entries only, with the value 1."
        )
    shape = positives.shape
    numbers = list(chosen_modes(modes, positives._axes))
    known = np.concatenate([positives.indices, true_entries(avoid, positives._axes)])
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
    return trusted(indices[order], values, weights, positives._axes)


def _require_room(count: int, shape: tuple[int, ...], remedy: str) -> None:
    """Raise if `count` entries, with the copies made to sort them, would not fit in memory."""
    require_memory(count * 8.0 * (3 * len(shape) + 4), f"Listing {count:,} entries", remedy)


def _unseen(seen: np.ndarray, candidates: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the distinct rows of `candidates` that are not in `seen`, in their order."""
    keys = row_keys(list(np.concatenate([seen, candidates]).T), shape)
    first = np.unique(keys, return_index=True)[1] - len(seen)  # negative for a row of `seen`
    return candidates[np.sort(first[first >= 0])]


def _draw(
    positives: Observations,
    known: np.ndarray,
    count: int,
    modes: list[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (count, K) distinct indices, none `known`: positives with one of `modes` replaced.

    They are drawn in batches, and repeats are rejected. Once nearly all are rejected, the
    remaining candidates are listed instead, which also shows whether there are enough.
    """
    shape = positives.shape
    taken = known
    while len(taken) < len(known) + count:
        needed = len(known) + count - len(taken)
        size = needed + count // _SPARE_DIVISOR + _SPARE_DRAWS
        candidates = positives.indices[rng.integers(len(positives), size=size)]
        replaced = rng.choice(modes, size)
        candidates[np.arange(size), replaced] = rng.integers(np.array(shape)[replaced])
        fresh = _unseen(taken, candidates, shape)
        if len(fresh) < min(needed, size // _MOST_DRAWS_EACH):
            fresh = rng.permutation(_unseen(taken, _neighbours(positives, modes), shape))
            if len(fresh) < needed:
                raise ValueError(
                    f"{count:,} negatives were asked for, and replacing an index in modes {modes} "
                    f'gives only {count - needed + len(fresh):,}. Ask for fewer, or for "all".'
                )
        taken = np.concatenate([taken, fresh[:needed]])
    return taken[len(known) :]


def _neighbours(positives: Observations, modes: list[int]) -> np.ndarray:
    """List every entry that differs from a positive in at most one of `modes`, with repeats."""
    shape = positives.shape
    parts = []
    for mode in modes:
        fibres = positives.indices.copy()
        fibres[:, mode] = 0
        fibres = _unseen(fibres[:0], fibres, shape)  # each fibre once
        _require_room(len(fibres) * shape[mode] * len(modes), shape, "Ask for fewer negatives.")
        parts.append(np.repeat(fibres, shape[mode], axis=0))
        parts[-1][:, mode] = np.tile(np.arange(shape[mode]), len(fibres))
    return np.concatenate(parts)
