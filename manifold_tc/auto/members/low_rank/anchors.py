"""Anchors: pseudo-observations that keep a Gibbs chain steady inside holes.

Where a whole fibre is missing, a CP component can grow large there at no cost, and a chain stays in
such a state for long. Held-out entries rarely show it. A few made-up entries rule it out. They are
taken from the *anchor*, a member of no low rank, such as kriging, that does well inside holes.
"""

from __future__ import annotations

import numpy as np

from ....data.holes import find_holes
from ....data.observations import Observations, canonical
from ....tensors.factored import FactoredTensor
from ...protocol import Task
from ..means import Means
from .bayesian_cp import BayesianCP

# The made-up entries, as a share of the holes' cells and at most of the real entries: enough to
# hold a chain, and too few to outvote the data.
_SHARE_OF_HOLES = 0.1
_SHARE_OF_ENTRIES = 0.3
# An anchor may err this much more than the chain, as it is steadier.
_NEAR_CHAIN = 1.15


def choose_anchor(task: Task) -> str:
    """Name the best member of no low rank inside holes, or give "" if Bayesian CP does better."""
    holdout, chain = task.holdout, task.results.get(BayesianCP.name)
    if holdout is None or chain is None or not (holdout.in_holes.any() and task.is_dense):
        return ""
    errors = {
        name: holdout.size(result.errors * holdout.in_holes)
        for name, result in task.results.items()
        if result.rank is None and name != Means.name
    }
    best = min(errors, key=errors.__getitem__, default="")
    if best and errors[best] < _NEAR_CHAIN * holdout.size(chain.errors * holdout.in_holes):
        return best
    return ""


def anchored(task: Task, anchor: FactoredTensor) -> Observations:
    """Return the task's entries, and the `anchor`'s values in some cells of their holes."""
    entries = task.entries
    inside = np.zeros(task.shape, bool)
    empty_fibres = find_holes(entries)
    for holes in empty_fibres:
        inside |= holes.mask
    if 2 * sum(holes.share for holes in empty_fibres) < task.hole_share:
        inside |= task.shown.domain  # most holes are runs or clouds, which may be anywhere
    if task.holdout is not None:
        inside[tuple(task.holdout.indices[task.holdout.in_holes].T)] = True
    inside[tuple(entries.indices.T)] = False
    cells = np.flatnonzero(inside)
    count = round(min(_SHARE_OF_HOLES * len(cells), _SHARE_OF_ENTRIES * len(entries)))
    cells = np.random.default_rng(task.control.seed).choice(cells, count, replace=False)
    indices = np.column_stack(np.unravel_index(cells, task.shape))
    weights = entries.weights
    if weights is not None:
        weights = np.append(weights, np.full(count, weights.mean()))
    values = np.append(entries.values, anchor._values_at(indices))
    joined = Observations(
        np.vstack([entries.indices, indices]), values, task.shape, weights=weights
    )
    return canonical(joined)
