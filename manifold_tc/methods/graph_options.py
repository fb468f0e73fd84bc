"""The options `graphs` and `graph_reg`, for the methods that take them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..data.entries import Entries, slice_counts
from ..data.modes import mode_number
from ..terms.graphs import as_graphs, laplacians
from .options import check_reg

#: One number for every graph, or one for each by the number or name of its mode.
Weight = float | Mapping[Any, float]


def check_weight(value: object, name: str) -> float | None:
    """One of several weights, none of which can be left out."""
    return check_reg(math.nan if value is None else value, name)


def checked_graph_options(graphs: Any, graph_reg: object) -> dict[str, Any]:
    """Both options, checked as far as is possible without the data."""
    graphs = as_graphs(graphs)
    if graph_reg is not None and not graphs:
        raise ValueError("graph_reg weighs the graphs, and there are none. Give graphs too.")
    if isinstance(graph_reg, Mapping):
        graph_reg = {mode: check_weight(each, "graph_reg") for mode, each in graph_reg.items()}
    else:
        graph_reg = check_reg(graph_reg, "graph_reg")
    return {"graphs": graphs, "graph_reg": graph_reg}


def numbered_graph_options(graphs: Any, graph_reg: Weight | None, obs: Entries) -> dict[str, Any]:
    """Both options by mode number, checked against the data's shape."""
    if not graphs:
        return {}
    names = obs.axes.names or ()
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
    """One weight, or one for each mode, times `factor`."""
    if isinstance(weight, Mapping):
        return {mode: each * factor for mode, each in weight.items()}
    return weight * factor


def weighted_laplacians(
    graphs: Any, graph_reg: Weight | None, shape: tuple[int, ...]
) -> dict[int, sparse.csr_array]:
    """``μ_k L_k`` by mode, from numbered options. A `graph_reg` of None stands for 1."""
    if not isinstance(graph_reg, Mapping):
        graph_reg = dict.fromkeys(graphs or (), 1.0 if graph_reg is None else graph_reg)
    return {mode: graph_reg[mode] * each for mode, each in laplacians(graphs, shape).items()}


def stranded_notes(obs: Entries, weighted: Mapping[int, sparse.csr_array]) -> list[str]:
    """Warnings about empty slices that no path of edges joins to an observed one."""
    from scipy.sparse.csgraph import connected_components

    notes = []
    for mode, laplacian in weighted.items():
        _, component = connected_components(laplacian != 0, directed=False)
        stranded = np.flatnonzero(np.bincount(component, slice_counts(obs, mode))[component] == 0)
        if len(stranded):
            more = f" and {len(stranded) - 10:,} more" if len(stranded) > 10 else ""
            notes.append(
                f"No observation in {obs.axes.describe(mode, stranded[:10].tolist())}{more}, nor "
                "in any slice that the graph joins them to. Add edges to predict them."
            )
    return notes
