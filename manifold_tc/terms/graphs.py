"""Graphs on a tensor's modes, for the penalty ``tr(W_kᵀ L_k W_k)``.

With adjacency ``A`` and Laplacian ``L = diag(A 1) - A``, that is the sum over edges ``{i, j}``
of ``A_ij ||slice_i - slice_j||²``.
"""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..data.modes import mode_number

__all__ = ["chain_graph", "neighbor_graph"]

_ASYMMETRY = 1e-6  # as a share of the largest weight, what may be put down to rounding
_POWER_STEPS = 20  # each gives a valid bound on an eigenvalue, and tightens the last
_LEAST_COMPONENT = 1e-12  # keeps their vector positive at a node with no edge


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A checked undirected graph as plain arrays, which a saved model can hold."""

    size: int
    edges: np.ndarray  # (count, 2), each edge once
    weights: np.ndarray

    def adjacency(self) -> sparse.csr_array:
        """Return the symmetric (size, size) matrix of edge weights."""
        upper = sparse.coo_array((self.weights, tuple(self.edges.T)), shape=(self.size, self.size))
        return sparse.csr_array(upper + upper.T)

    def laplacian(self) -> sparse.csr_array:
        """Return ``diag(A 1) − A``, for the adjacency matrix ``A``."""
        from scipy.sparse.csgraph import laplacian

        return sparse.csr_array(laplacian(self.adjacency()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self.size == other.size
            and np.array_equal(self.edges, other.edges)
            and np.array_equal(self.weights, other.weights)
        )

    def __repr__(self) -> str:
        return f"Graph({self.size} nodes, {len(self.weights)} edges)"


def as_graph(adjacency: Any, what: str = "The graph") -> Graph:
    """Check a user's adjacency matrix, and return its graph.

    Parameters
    ----------
    adjacency : (n, n) array, sparse matrix or Graph
        Symmetric, with finite weights of at least 0. Loops are dropped: they cost nothing.
    what : str
        What an error calls it, at the start of a sentence.
    """
    if isinstance(adjacency, Graph):
        return adjacency
    matrix = adjacency if sparse.issparse(adjacency) else np.asarray(adjacency)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{what} must be a square adjacency matrix, not of shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{what} must hold real edge weights, not {matrix.dtype}.")
    matrix = sparse.csr_array(matrix.astype(np.float64))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{what} has a NaN or infinite weight. Use 0 where there is no edge.")
    if (matrix.data < 0).any():
        raise ValueError(f"{what} has a negative weight. Pass the adjacency, not its Laplacian.")
    if matrix.nnz and abs(matrix - matrix.T).max() > _ASYMMETRY * matrix.max():
        raise ValueError(f"{what} is not symmetric. For a directed graph A, pass (A + A.T) / 2.")
    upper = sparse.triu((matrix + matrix.T) / 2, k=1, format="csr").tocoo()
    edges = np.column_stack([upper.row, upper.col]).astype(np.int64)
    return Graph(matrix.shape[0], edges[upper.data > 0], upper.data[upper.data > 0])


def as_graphs(graphs: Mapping[Any, Any] | None) -> dict[Any, Graph] | None:
    """Check a user's ``{mode: adjacency}`` as far as is possible without the tensor's shape.

    Returns
    -------
    dict or None
        A `Graph` for each mode's number or name, or None if there is none.
    """
    if graphs is None:
        return None
    if not isinstance(graphs, Mapping):
        raise TypeError("graphs must map modes to adjacency matrices, as in graphs={0: adjacency}.")
    checked = {}
    for mode, adjacency in graphs.items():
        key = int(mode) if isinstance(mode, numbers.Integral) else mode
        checked[key] = as_graph(adjacency, f"The graph on mode {mode!r}")
    return checked or None


def laplacians(
    graphs: Mapping[Any, Any] | None, shape: Sequence[int], names: Sequence[Any] = ()
) -> dict[int, sparse.csr_array]:
    """Check a user's graphs against the tensor, and return their Laplacians.

    Parameters
    ----------
    graphs : mapping or None
        An adjacency matrix for some of the modes, by number or name.
    shape : sequence of int
    names : sequence
        The modes' names, if they have any.

    Returns
    -------
    dict
        A sparse (n_k, n_k) Laplacian by mode number.
    """
    result = {}
    for key, graph in (as_graphs(graphs) or {}).items():
        mode = mode_number(key, len(shape), names)
        if mode in result:
            raise ValueError(f"Mode {mode} has two graphs. Add their adjacency matrices.")
        if graph.size != shape[mode]:
            raise ValueError(
                f"The graph on mode {key!r} has {graph.size} nodes, but that mode has "
                f"{shape[mode]} slices. It needs one node for each, observed or not."
            )
        result[mode] = graph.laplacian()
    return result


def laplacian_norm_bound(laplacian: sparse.csr_array) -> float:
    """Bound a Laplacian's largest eigenvalue from above: tightly for a chain, closely for most."""
    # The spectral radius of |L| is no smaller, and any positive vector bounds that from above.
    magnitudes = abs(laplacian)
    vector = np.ones(laplacian.shape[0])
    bound = 0.0
    for _ in range(_POWER_STEPS):
        image = magnitudes @ vector
        bound = float((image / vector).max())
        if bound == 0:
            break
        vector = np.maximum(image / bound, _LEAST_COMPONENT)
    return bound


def chain_graph(size: int, *, cyclic: bool = False) -> sparse.csr_array:
    """The adjacency matrix that joins each slice to the next, for time or any ordered mode.

    Parameters
    ----------
    size : int
        The number of slices.
    cyclic : bool
        Also join the last to the first, as for the hours of a day.

    Examples
    --------
    >>> chain_graph(3).toarray()
    array([[0., 1., 0.],
           [1., 0., 1.],
           [0., 1., 0.]])
    """
    if not isinstance(size, numbers.Integral) or size < 1:
        raise ValueError(f"size must be the number of slices, at least 1, not {size!r}.")
    closed = cyclic and size > 2  # with two slices, the last is joined to the first already
    first = np.arange(size if closed else size - 1)
    edges = np.column_stack([first, (first + 1) % size])
    return Graph(int(size), edges, np.ones(len(first))).adjacency()


def neighbor_graph(
    coordinates: ArrayLike,
    neighbors: int = 6,
    *,
    sphere: bool = False,
    bandwidth: float | None = None,
) -> sparse.csr_array:
    """The adjacency matrix that joins each point to its nearest neighbours.

    Two points at distance ``d`` are joined, with weight ``exp(-d / bandwidth)``, if either is
    among the other's nearest.

    Parameters
    ----------
    coordinates : array of shape (n, dimensions) or (n,)
        One row for each slice.
    neighbors : int
        How many neighbours each point picks; all the others if there are fewer.
    sphere : bool
        The rows are latitude and longitude in degrees, and ``d`` is the angle in radians.
    bandwidth : float, optional
        By default the median length of an edge. ``inf`` gives every edge the weight 1.

    Examples
    --------
    >>> stations = [[0, 179], [0, -179], [0, 10], [5, 10]]
    >>> neighbor_graph(stations, 1, sphere=True, bandwidth=np.inf).toarray()
    array([[0., 1., 0., 0.],
           [1., 0., 0., 0.],
           [0., 0., 0., 1.],
           [0., 0., 1., 0.]])
    """
    from scipy.spatial import KDTree

    if not isinstance(neighbors, numbers.Integral) or neighbors < 1:
        raise ValueError(f"neighbors must be an integer of at least 1, not {neighbors!r}.")
    if bandwidth is not None and not bandwidth > 0:
        raise ValueError(f"bandwidth must be above 0, not {bandwidth!r}.")
    points = _points(coordinates, sphere)
    size = len(points)
    if size == 1:
        return sparse.csr_array((1, 1))
    _, found = KDTree(points).query(points, min(neighbors + 1, size))
    # Among coincident points, a point need not come first in its own list, or be in it at all.
    others = found != np.arange(size)[:, None]
    rows, places = np.nonzero(others & (others.cumsum(axis=1) <= neighbors))
    edges = np.unique(np.sort(np.column_stack([rows, found[rows, places]]), axis=1), axis=0)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    if sphere:
        lengths = 2 * np.arcsin(np.minimum(lengths / 2, 1.0))  # from chords to angles
    if bandwidth is None:
        bandwidth = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
    return Graph(size, edges, np.exp(-lengths / bandwidth)).adjacency()


def _points(coordinates: ArrayLike, sphere: bool) -> np.ndarray:
    """Check coordinates, and return them as rows in a space where distance is a straight line.

    Latitudes and longitudes become unit vectors in three dimensions.
    """
    points = np.asarray(coordinates)
    if points.dtype.kind not in "iuf":
        raise TypeError(f"coordinates must be real numbers, not {points.dtype}.")
    points = (points[:, None] if points.ndim == 1 else points).astype(np.float64)
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"coordinates needs one row for each slice, not shape {points.shape}.")
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad):
        raise ValueError(f"Row {bad[0]} of coordinates is not finite. Every slice needs a place.")
    if not sphere:
        return points
    if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90:
        raise ValueError(
            "With sphere=True, coordinates needs two columns in degrees: latitude (-90 to 90) "
            "first, then longitude."
        )
    latitude, longitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
