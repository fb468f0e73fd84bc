"""Scoring every candidate along one mode, a block of queries at a time."""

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
from ..methods.base import Fit
from ..tensors.cp import CPTensor
from ..tensors.factored import FactoredTensor
from ..tensors.tucker import TuckerTensor

_BLOCK = 2**20  # scores held at once


def _fibres(tensor: FactoredTensor | np.ndarray, queries: np.ndarray, mode: int) -> np.ndarray:
    """The fibre along `mode` through each row of `queries`."""
    others = [k for k in range(len(tensor.shape)) if k != mode]
    if isinstance(tensor, np.ndarray):
        return np.moveaxis(tensor, mode, -1)[tuple(queries[:, others].T)].astype(np.float64)
    if isinstance(tensor, CPTensor):
        mixed = np.ones((len(queries), tensor.rank))
        for other in others:
            mixed *= tensor.factors[other][queries[:, other]]
        return mixed @ tensor.factors[mode].T
    if isinstance(tensor, TuckerTensor) and tensor.core.size:
        core = np.moveaxis(np.asarray(tensor.core, np.float64), mode, -1)
        mixed = tensor.factors[others[0]][queries[:, others[0]]] @ core.reshape(len(core), -1)
        for other in others[1:]:
            rows = tensor.factors[other][queries[:, other]]
            mixed = np.einsum("qr,qrs->qs", rows, mixed.reshape(*rows.shape, -1))
        return mixed @ tensor.factors[mode].T
    size = tensor.shape[mode]
    indices = np.repeat(queries, size, axis=0)
    indices[:, mode] = np.tile(np.arange(size), len(queries))
    return tensor.values_at(indices).reshape(len(queries), size)


def scored_fibres(
    tensor: FactoredTensor | np.ndarray, queries: np.ndarray, mode: int, known: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, tuple[np.ndarray, np.ndarray]]]:
    """For each block of queries: its slice, its fibres, and where in those `known` entries lie."""
    shape, width = tensor.shape, tensor.shape[mode]
    if isinstance(tensor, TuckerTensor):
        width = max(width, tensor.core.size // max(min(tensor.core.shape), 1))
    elif isinstance(tensor, CPTensor):
        width = max(width, tensor.rank)
    columns = [np.concatenate([known[:, k], queries[:, k]]) for k in range(len(shape)) if k != mode]
    known_keys, keys = np.split(row_keys(columns, without(shape, mode)), [len(known)])
    order = np.argsort(known_keys)
    known_keys, positions = known_keys[order], known[order, mode]
    step = max(1, _BLOCK // width)
    for start in range(0, len(queries), step):
        block = slice(start, start + step)
        first = np.searchsorted(known_keys, keys[block])
        counts = np.searchsorted(known_keys, keys[block], side="right") - first
        rows = np.repeat(np.arange(len(counts)), counts)
        found = np.arange(len(rows)) + (first - np.cumsum(counts) + counts)[rows]
        scores = _fibres(tensor, queries[block], mode)
        if not np.isfinite(scores).all():
            raise ValueError("Some scores are not finite, so they cannot be ranked.")
        yield block, scores, (rows, positions[found])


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
    positions, values = np.empty((len(queries), k), np.int64), np.empty((len(queries), k))
    for block, scores, excluded in scored_fibres(tensor, queries, mode, known):
        scores[excluded] = -np.inf
        positions[block] = _largest(scores, k)
        values[block] = np.take_along_axis(scores, positions[block], axis=1)
    absent = np.isinf(values)
    positions[absent], values[absent] = -1, np.nan
    return positions, values


def rank_candidates(
    fit: Fit,
    fitted: Entries,
    queries: Lookup,
    mode: int | str,
    k: int = 10,
    exclude: TrueEntries = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`top_k` in the user's terms, for a `fit` of the entries `fitted`.

    `mode` may be a name. Queries by label get labels, with None where candidates run out, and
    values are on the data's scale. `exclude` is "observed" (every fitted entry), "positive"
    (those above 0), entries as `true_entries` takes them, or a list of any of these.
    """
    axes = fitted.axes
    number = mode_number(mode, len(axes.shape), axes.names)
    queries, by_label = locate_queries(queries, axes, number)
    known = true_entries(exclude, axes, fitted=fitted)
    positions, values = top_k(fit.tensor, queries, number, k, known)
    values = fit.method.loss_function.mean(values)
    if by_label and (labels := axes.along(number)) is not None:
        plain = list(labels) if labels.dtype.kind in "mM" else labels.tolist()
        return np.array([*plain, None], object)[positions], values
    return positions, values


def _largest(scores: np.ndarray, k: int) -> np.ndarray:
    """The first k columns of a stable descending sort of each row, without sorting the rest."""
    least = np.partition(scores, -k, axis=1)[:, -k, None]
    chosen = scores >= least
    for row in np.flatnonzero(chosen.sum(axis=1) > k):
        tied = np.flatnonzero(scores[row] == least[row])
        chosen[row, tied[k - chosen[row].sum() :]] = False
    columns = np.nonzero(chosen)[1].reshape(-1, k)
    order = np.argsort(-np.take_along_axis(scores, columns, axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, axis=1)
