"""The options `graphs` and `graph_reg`, for the methods that take them.

A graph on mode ``k``, with Laplacian ``L_k`` and weight ``μ_k``, adds ``μ_k tr(W_kᵀ L_k W_k)`` to
the objective, where ``W_k`` is the unfolding. Users may name modes, so the options are checked in
two steps: without the data when a method is made, and against it once the modes have numbers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..data.entries import Entries, slice_counts
from ..data.messages import DataWarning
from ..data.modes import mode_number
from ..terms.graphs import as_graphs, laplacians
from .options import check_reg

#: One number for every graph, or one for each by the number or name of its mode.
Weight = float | Mapping[Any, float]

#: The most slices that a warning names.
_MOST_NAMED = 10


def check_weight(value: object, name: str) -> float | None:
    """Check one of several weights like `check_reg`, but refuse None. Errors call it `name`."""
    return check_reg(math.nan if value is None else value, name)


def checked_graph_options(graphs: Any, graph_reg: object) -> dict[str, Any]:
    """Check both options as far as is possible without the data.

    Parameters
    ----------
    graphs : dict or None
        An adjacency matrix for each of some modes, by number or name.
    graph_reg : float, dict or None

    Returns
    -------
    dict
        The two options by name, for `Method._store_options`.
    """
    graphs = as_graphs(graphs)
    if graph_reg is not None and not graphs:
        raise ValueError("graph_reg weighs the graphs, and there are none. Give graphs too.")
    if isinstance(graph_reg, Mapping):
        graph_reg = {mode: check_weight(each, "graph_reg") for mode, each in graph_reg.items()}
    else:
        graph_reg = check_reg(graph_reg, "graph_reg")
    return {"graphs": graphs, "graph_reg": graph_reg}


def numbered_graph_options(graphs: Any, graph_reg: Weight | None, obs: Entries) -> dict[str, Any]:
    """Check both options against the data, and key them by mode number.

    Parameters
    ----------
    graphs, graph_reg
        From `checked_graph_options`.
    obs : Entries

    Returns
    -------
    dict
        The two options by name, for `Method._with_options`. It is empty if there is no graph.
    """
    if not graphs:
        return {}
    names = obs._axes.names or ()
    modes = laplacians(graphs, obs.shape, names)
    if isinstance(graph_reg, Mapping):
        graph_reg = {mode_number(key, len(obs.shape), names): mu for key, mu in graph_reg.items()}
        if set(graph_reg) != set(modes):
            raise ValueError(
                f"graph_reg has weights for modes {sorted(graph_reg)}, but the graphs are on "
                f"{sorted(modes)}. Give one for each graph, or one number for all."
            )
    return {"graphs": dict(zip(modes, graphs.values(), strict=True)), "graph_reg": graph_reg}


def scaled_weight(weight: Weight, factor: float) -> Weight:
    """Return one weight, or one for each mode, times `factor`."""
    if isinstance(weight, Mapping):
        return {mode: each * factor for mode, each in weight.items()}
    return weight * factor


def weighted_laplacians(
    graphs: Any, graph_reg: Weight | None, shape: tuple[int, ...]
) -> dict[int, sparse.csr_array]:
    """Return ``μ_k L_k`` by mode, from numbered options. Each is a weighted graph Laplacian.

    Parameters
    ----------
    graphs : dict or None
        A graph on the slices of each of some modes, by the mode's number.
    graph_reg : float, dict or None
        The weights ``μ_k``: one for all graphs, or one for each mode. None stands for 1.
    shape : tuple of int
        The tensor's shape.

    Returns
    -------
    dict
        For each mode with a graph, a sparse matrix of shape ``(shape[k], shape[k])``.
    """
    if not isinstance(graph_reg, Mapping):
        graph_reg = dict.fromkeys(graphs or (), 1.0 if graph_reg is None else graph_reg)
    return {mode: graph_reg[mode] * each for mode, each in laplacians(graphs, shape).items()}


def stranded_notes(obs: Entries, weighted: Mapping[int, sparse.csr_array]) -> list[DataWarning]:
    """Warn of empty slices that no path of edges joins to an observed one.

    Parameters
    ----------
    obs : Entries
    weighted : dict
        From `weighted_laplacians`.

    Returns
    -------
    list of DataWarning
        One for each mode that has such slices.
    """
    from scipy.sparse.csgraph import connected_components

    notes = []
    for mode, laplacian in weighted.items():
        _, component = connected_components(laplacian != 0, directed=False)
        entries_in_component = np.bincount(component, slice_counts(obs, mode))
        stranded = np.flatnonzero(entries_in_component[component] == 0)
        if not len(stranded):
            continue
        slices = obs._axes.describe(mode, stranded[:_MOST_NAMED].tolist())
        if len(stranded) > _MOST_NAMED:
            slices += f" and {len(stranded) - _MOST_NAMED:,} more"
        notes.append(
            DataWarning(
                f"No observation in {slices}, nor in any slice that the graph joins them to.",
                "Add edges to predict them.",
                code="stranded-slices",
            )
        )
    return notes
