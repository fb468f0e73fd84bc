"""The prox of a sum of spectral penalties under linear constraints, which has no closed form.

It is found by accelerated ascent on the dual. With multipliers ``U_k`` for ``K`` norms,

    X = project(V − t Σ_k U_k),   Z_k = prox(X + K t U_k, K t λ_k),   U_k += (X − Z_k) / (K t)

whose first pass from zero is the proximal average.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .split import Copy, cut_to_subspaces
from .structures import Parts, Structure, joined

#: The duality gap to reach, as a share of the decrease from the present point.
_ACCURACY = 1e-8
#: Passes, from a warm and a cold start, after which it settles for half of the possible decrease,
#: and then for ever less.
_WARM_PASSES, _COLD_PASSES = 10, 100
_MOST_PASSES = 300
_PERIOD = 5  # passes between two evaluations of the gap
_REMEMBERED = 3  # a line search's start, its best trial and its last


class JointProx:
    """The prox for a structure's norms. `project` gives the nearest parts within the constraints.

    Its latest results keep their multipliers, so that a step from one of them starts warm.
    """

    def __init__(self, structure: Structure, project: Callable[[Parts], Parts]) -> None:
        self._structure, self._project = structure, project
        self._known: list[tuple[np.ndarray, Parts]] = []

    def __call__(self, target: Parts, size: float, present: Parts) -> Parts:
        """The prox of `size` times the penalty at `target`. It is never worse than `present`."""
        key = joined(present)
        origin = [entry for entry in self._known if np.array_equal(entry[0], key)][:1]
        found, multipliers = self._ascend(target, size, present, origin[0][1] if origin else None)
        others = [entry for entry in self._known if not origin or entry is not origin[0]]
        if origin or found is not present:
            self._known = [(joined(found), multipliers), *origin, *others][:_REMEMBERED]
        return found

    def _ascend(
        self, target: Parts, size: float, best: Parts, start: Parts | None
    ) -> tuple[Parts, Parts]:
        norms, counts = self._structure.norms, self._structure.counts
        copies = [Copy(norm) for norm in norms]
        step, centre = size * max(counts), joined(target)

        def distance(parts: Parts) -> float:
            return float(np.sum((joined(parts) - centre) ** 2)) / (2 * size)

        def primal(multipliers: Parts) -> Parts:
            parts = [part.copy() for part in target]
            for norm, multiplier in zip(norms, multipliers, strict=True):
                for at, view in norm.views(multiplier):
                    parts[at] -= size * view
            return self._project(parts)

        def objective(parts: Parts) -> float:
            return distance(parts) + sum(norm.value(parts) for norm in norms)

        first = least = objective(best)
        ahead = multipliers = start or [norm.zeros() for norm in norms]
        patience, age = _WARM_PASSES if start else _COLD_PASSES, 0
        for count in range(1, _MOST_PASSES + 1):
            parts = primal(ahead)
            for copy, multiplier in zip(copies, ahead, strict=True):
                np.multiply(multiplier, step, out=copy.rest)
                for at, view in copy.rest_parts.items():
                    view += parts[at]
                copy.threshold(step, 0.0)
            before, multipliers = multipliers, [copy.rest / step for copy in copies]
            if count == 1 or count % _PERIOD == 0:
                parts = primal(multipliers)
                for trial in (self._project(cut_to_subspaces(parts, copies)), parts):
                    if (value := objective(trial)) < least:
                        best, least = trial, value
                # The Lagrangian. For a nonconvex penalty it is no bound, but meets the objective
                # at a stationary point all the same.
                lower = distance(parts) + sum(
                    copy.norm.of_spectrum(copy.thresholder.values)
                    + np.sum(multiplier * (copy.norm.matrix(parts) - copy.low))
                    for copy, multiplier in zip(copies, multipliers, strict=True)
                )
                share = _ACCURACY if count < patience else 2 ** ((count - patience) / _PERIOD)
                if abs(least - lower) <= share * (first - least) + 1e-14 * least:
                    break
            moves = [new - old for new, old in zip(multipliers, before, strict=True)]
            triples = zip(multipliers, ahead, moves, strict=True)
            age = age + 1 if math.fsum(np.sum((a - b) * m) for a, b, m in triples) >= 0 else 0
            momentum = max(age - 1, 0) / (age + 2)
            ahead = [new + momentum * move for new, move in zip(multipliers, moves, strict=True)]
        return best, multipliers
