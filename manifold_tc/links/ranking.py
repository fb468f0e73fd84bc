"""Scoring every candidate along one mode, a block of queries at a time.

In link prediction, a *query* fixes an index in every mode but one, as in (head, relation, ?). Its
*candidates* are the entries of the fibre along that mode, and their *scores* the model's values.
A fibre comes from the factors in one matrix product, so the dense tensor is never built.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..data.axes import Lookup
from ..data.entries import Entries
from ..data.indices import check_indices, is_integer, row_keys, without
from ..data.memory import require_memory
from ..data.modes import mode_number
from ..data.queries import TrueEntries, check_queries, locate_queries, true_entries
from ..data.values import as_real
from ..methods.base import Fit
from ..tensors.factored import FactoredTensor

_BLOCK = 2**20  # scores held at once


def _fibres(tensor: FactoredTensor | np.ndarray, queries: np.ndarray, mode: int) -> np.ndarray:
    """Return the (m, n_mode) fibres along `mode` through each row of `queries`."""
    if isinstance(tensor, FactoredTensor):
        tensor._require_real("Ranking", "Rank the sizes of its entries instead.")
        return tensor._fibres(queries, mode)
    others = np.delete(queries, mode, axis=1)
    return as_real(np.moveaxis(tensor, mode, -1)[tuple(others.T)], "Scores")


def scored_fibres(
    tensor: FactoredTensor | np.ndarray, queries: np.ndarray, mode: int, known: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """Score the candidates of each query, in blocks that bound the memory.

    Parameters
    ----------
    tensor : FactoredTensor or dense array
    queries : (m, K) array of int
        Valid indices, whose column `mode` is ignored.
    mode : int
    known : (n, K) array of int
        Entries that the caller wants to find among the candidates, to leave them out.

    Yields
    ------
    block : slice
        The queries of this block.
    scores : (b, n_mode) array
        A new array, with a row for each of them.
    known_at : (rows, columns)
        Where the `known` entries lie in `scores`.
    """
    shape = tensor.shape
    width = shape[mode]
    if isinstance(tensor, FactoredTensor):
        width = max(width, tensor._fibre_workspace)
    # Number the fibres, and sort the known entries by theirs: each query's are then one run.
    columns = [np.concatenate([known[:, k], queries[:, k]]) for k in range(len(shape)) if k != mode]
    known_keys, keys = np.split(row_keys(columns, without(shape, mode)), [len(known)])
    order = np.argsort(known_keys)
    known_keys = known_keys[order]
    positions = known[order, mode]
    step = max(1, _BLOCK // width)
    for start in range(0, len(queries), step):
        block = slice(start, start + step)
        rows, found = _matches(keys[block], known_keys)
        scores = _fibres(tensor, queries[block], mode)
        if not np.isfinite(scores).all():
            raise ValueError("Some scores are not finite, so they cannot be ranked.")
        yield block, scores, (rows, positions[found])


def _matches(keys: np.ndarray, sorted_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair ``(i, j)`` with ``keys[i] == sorted_keys[j]``, as two arrays."""
    first = np.searchsorted(sorted_keys, keys)
    counts = np.searchsorted(sorted_keys, keys, side="right") - first
    rows = np.repeat(np.arange(len(keys)), counts)
    pairs_before = np.cumsum(counts) - counts
    place_in_run = np.arange(len(rows)) - pairs_before[rows]
    return rows, first[rows] + place_in_run


def top_k(
    tensor: FactoredTensor,
    queries: ArrayLike,
    mode: int,
    k: int = 10,
    exclude: ArrayLike | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` largest entries along `mode` for each query, without building the dense tensor.

    Parameters
    ----------
    queries : (m, K − 1) array of int
        Indices in the other modes. With K columns, that of `mode` is ignored.
    exclude : (n, K) array of int, optional
        Entries to leave out.

    Returns
    -------
    positions, values : (m, min(k, size of the mode)) arrays
        Best first, and equal values by position. Where candidates run out, −1 and NaN.

    Examples
    --------
    >>> from manifold_tc import CPTensor
    >>> tensor = CPTensor((np.array([[1.0], [-1.0]]), np.array([[2.0], [5.0], [3.0]])))
    >>> top_k(tensor, [[0], [1]], mode=1, k=2, exclude=[[0, 1]])[0].tolist()
    [[2, 0], [0, 2]]
    """
    mode = mode_number(mode, len(tensor.shape))
    if not (is_integer(k) and k >= 1):
        raise ValueError(f"k must be a positive integer; got {k!r}.")
    queries = check_queries(queries, tensor.shape, mode)
    known = check_indices([] if exclude is None else exclude, tensor.shape)
    k = min(int(k), tensor.shape[mode])
    require_memory(16.0 * k * len(queries), "This ranking", "Lower k, or ask in batches.")
    positions = np.empty((len(queries), k), np.int64)
    values = np.empty((len(queries), k))
    for block, scores, excluded in scored_fibres(tensor, queries, mode, known):
        scores[excluded] = -np.inf
        positions[block] = _largest(scores, k)
        values[block] = np.take_along_axis(scores, positions[block], axis=1)
    absent = np.isinf(values)
    positions[absent] = -1
    values[absent] = np.nan
    return positions, values


def rank_candidates(
    fit: Fit,
    fitted: Entries,
    queries: Lookup,
    mode: int | str,
    k: int = 10,
    exclude: TrueEntries = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the best candidates for each query: `top_k`, in the user's labels and units.

    Parameters
    ----------
    fit : Fit
    fitted : Entries
        The entries that `fit` was fitted to.
    queries : indices or labels
        Each query fixes every mode but `mode`.
    mode : int or str
        The mode whose slices are the candidates, by number or name.
    k : int
        How many candidates to give for each query.
    exclude : optional
        Entries that are no candidates: "observed" (every fitted entry), "positive" (those above
        0), entries as `true_entries` takes them, or a list of any of these.

    Returns
    -------
    candidates : array with a row for each query
        The best first. Queries by label get labels, with None where candidates run out.
    values : array of the same shape
        Their predictions, on the data's scale.
    """
    axes = fitted._axes
    number = mode_number(mode, len(axes.shape), axes.names)
    queries, by_label = locate_queries(queries, axes, number)
    known = true_entries(exclude, axes, fitted=fitted)
    positions, values = top_k(fit.tensor, queries, number, k, known)
    values = fit.method.loss_function.mean(values)
    labels = axes.along(number) if by_label else None
    if labels is None:
        return positions, values
    # `tolist` would turn dates in nanoseconds into integers.
    plain = list(labels) if labels.dtype.kind in "mM" else labels.tolist()
    return np.array([*plain, None], object)[positions], values  # position −1 picks the None


def _largest(scores: np.ndarray, k: int) -> np.ndarray:
    """Return the first `k` columns of a stable descending sort of each row, sorting only those."""
    least = np.partition(scores, -k, axis=1)[:, -k, None]
    chosen = scores >= least
    for row in np.flatnonzero(chosen.sum(axis=1) > k):
        tied = np.flatnonzero(scores[row] == least[row])
        surplus = chosen[row].sum() - k
        chosen[row, tied[-surplus:]] = False  # of equal scores, the first ones stay
    columns = np.nonzero(chosen)[1].reshape(-1, k)
    order = np.argsort(-np.take_along_axis(scores, columns, axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, axis=1)
