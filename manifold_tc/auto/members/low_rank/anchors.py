"""Anchors: pseudo-observations that keep the Gibbs chains steady inside holes.

Where a whole fibre is missing, a CP component can grow large there at no cost, and a chain stays in
such a state for long. Held-out entries rarely show it. A few made-up entries, taken from
kriging, rule it out.
"""

from __future__ import annotations

import numpy as np

from ..data.observations import Observations, canonical
from ..tensors.blend import DenseTensor
from .ensemble import Ensemble, Member

# Shares of the holes' cells, and of the entries: enough to hold a chain, too few to outvote data.
_SHARE, _MOST_PER_ENTRY = 0.1, 0.3
_NEAR_CHAIN = 1.15  # an anchor may err this much more than the chain, as it is steadier


def choose_anchor(ensemble: Ensemble, sampled: Member) -> Member | None:
    """The best dense member inside holes, unless `sampled` does better there."""

    def error(member: Member) -> float:
        return ensemble.size_of(member.errors * ensemble.imitating)

    dense = [member for member in ensemble.members if isinstance(member.tensor, DenseTensor)]
    best = min(dense, key=error, default=None)
    return best if best is not None and error(best) < _NEAR_CHAIN * error(sampled) else None


def anchored(ensemble: Ensemble, obs: Observations) -> Observations:
    """The training entries or all entries, with the anchor's values in some cells of the holes."""
    if ensemble.anchor is None:
        return obs
    inside = np.zeros(obs.shape, bool)
    for hole in ensemble.holes:
        inside |= hole
    inside[tuple(ensemble.held.indices[ensemble.imitating].T)] = True
    inside[tuple(obs.indices.T)] = False
    cells = np.flatnonzero(inside)
    count = round(min(_SHARE * len(cells), _MOST_PER_ENTRY * len(obs)))
    cells = np.random.default_rng(ensemble.control.seed).choice(cells, count, replace=False)
    indices = np.column_stack(np.unravel_index(cells, obs.shape))
    weights = np.ones(len(obs)) if obs.weights is None else obs.weights
    joined = Observations(
        np.vstack([obs.indices, indices]),
        np.append(obs.values, ensemble.anchor.tensor._values_at(indices)),
        obs.shape,
        weights=np.append(weights, np.full(count, weights.mean())),
    )
    return canonical(joined)
