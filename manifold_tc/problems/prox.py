"""The prox of a sum of spectral penalties under linear constraints, which has no closed form.

It is found by accelerated ascent on the dual. With multipliers ``U_k`` for ``K`` norms,

    X = project(V − t Σ_k U_k),   Z_k = prox(X + K t U_k, K t λ_k),   U_k += (X − Z_k) / (K t)

whose first pass from zero is the proximal average. ``V`` is the target, ``t`` the step's size, and
``K`` counts the norms that share a part. `CompositeProblem.step` uses it, so that any solver
written against `Problem` runs under overlapping norms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..terms.entrywise import ProxTerm
from .split import copies_for, cut_to_subspaces
from .structures import Parts, Structure, joined

#: The duality gap to reach, as a share of the decrease from the present point.
_ACCURACY = 1e-8
#: Passes, from a warm and a cold start, after which it settles for half of the possible decrease,
#: and then for ever less.
_WARM_PASSES = 10
_COLD_PASSES = 100
_MOST_PASSES = 300
_PERIOD = 5  # passes between two evaluations of the gap
_REMEMBERED = 3  # a line search's start, its best trial and its last


class _Result(NamedTuple):
    point: np.ndarray  # its parts, end to end
    multipliers: Parts


class JointProx:
    """The prox for a structure's norms and any further `terms`.

    `project` gives the nearest parts within the linear constraints, and `feasible` parts nearby
    that are within the terms' domains too.
    Its latest results keep their multipliers, so that a step from one of them starts warm.
    """

    def __init__(
        self,
        structure: Structure,
        terms: Sequence[ProxTerm],
        project: Callable[[Parts], Parts],
        feasible: Callable[[Parts], Parts],
    ) -> None:
        self.structure = structure
        self.terms = terms
        self.project = project
        self.feasible = feasible
        self._results: list[_Result] = []

    def __call__(self, target: Parts, size: float, present: Parts) -> Parts:
        """The prox of `size` times the penalty at `target`. It is never worse than `present`."""
        origin = self._recall(present)
        ascent = _DualAscent(self, target, size)
        found, multipliers = ascent.run(present, origin.multipliers if origin else None)
        if origin is not None:  # a line search will step from it again, so keep it near the front
            self._results = [origin, *(each for each in self._results if each is not origin)]
        if origin is not None or found is not present:  # a cold run that found nothing is no help
            self._results = [_Result(joined(found), multipliers), *self._results][:_REMEMBERED]
        return found

    def _recall(self, parts: Parts) -> _Result | None:
        """Find the earlier result at exactly these parts, whose multipliers are a warm start."""
        point = joined(parts)
        return next((each for each in self._results if np.array_equal(each.point, point)), None)


class _DualAscent:
    """One prox: the least ``‖X − target‖² / (2 size) + Σ_k norm_k(X)`` within the constraints."""

    def __init__(self, prox: JointProx, target: Parts, size: float) -> None:
        self._copies = copies_for(prox.structure.norms, prox.terms)
        self._norms = [copy.norm for copy in self._copies]
        self._project = prox.project
        self._feasible = prox.feasible
        self._has_terms = bool(prox.terms)
        self._target = target
        self._flat_target = joined(target)
        self._size = size
        self._step = size * (max(prox.structure.counts) + len(prox.terms))  # K t

    def run(self, best: Parts, start: Parts | None) -> tuple[Parts, Parts]:
        """Improve on the parts `best`, from the multipliers `start` or from zero. Return both."""
        first = least = self._objective(best)
        ahead = multipliers = start or [norm.zeros() for norm in self._norms]
        patience = _WARM_PASSES if start else _COLD_PASSES
        age = 0  # passes since the momentum was last restarted
        for count in range(1, _MOST_PASSES + 1):
            before, multipliers = multipliers, self._ascended(ahead)
            if count == 1 or count % _PERIOD == 0:
                parts = self._primal(multipliers)
                cut = self._feasible(cut_to_subspaces(parts, self._copies))
                uncut = self._feasible(parts) if self._has_terms else parts
                for candidate in (cut, uncut):
                    value = self._objective(candidate)
                    if value < least:
                        best, least = candidate, value
                gap = abs(least - self._lagrangian(parts, multipliers))
                share = _ACCURACY if count < patience else 2 ** ((count - patience) / _PERIOD)
                if gap <= share * (first - least) + 1e-14 * least:
                    break
            # Nesterov's momentum, restarted whenever the ascent turns against it.
            moves = [new - old for new, old in zip(multipliers, before, strict=True)]
            triples = zip(multipliers, ahead, moves, strict=True)
            agreement = math.fsum(np.sum((new - old) * move) for new, old, move in triples)
            age = age + 1 if agreement >= 0 else 0
            momentum = max(age - 1, 0) / (age + 2)
            ahead = [new + momentum * move for new, move in zip(multipliers, moves, strict=True)]
        return best, multipliers

    def _primal(self, multipliers: Parts) -> Parts:
        """The ``X`` that goes with these multipliers."""
        parts = [part.copy() for part in self._target]
        for norm, multiplier in zip(self._norms, multipliers, strict=True):
            for at, view in norm.views(multiplier):
                parts[at] -= self._size * view
        return self._project(parts)

    def _ascended(self, multipliers: Parts) -> Parts:
        """The multipliers after one pass, which leaves each ``Z_k`` in its copy's `low`."""
        parts = self._primal(multipliers)
        for copy, multiplier in zip(self._copies, multipliers, strict=True):
            np.multiply(multiplier, self._step, out=copy.rest)
            for at, view in copy.rest_parts.items():
                view += parts[at]
            copy.threshold(self._step, 0.0)
        return [copy.rest / self._step for copy in self._copies]

    def _proximity(self, parts: Parts) -> float:
        return float(np.sum((joined(parts) - self._flat_target) ** 2)) / (2 * self._size)

    def _objective(self, parts: Parts) -> float:
        return self._proximity(parts) + sum(norm.value(parts) for norm in self._norms)

    def _lagrangian(self, parts: Parts, multipliers: Parts) -> float:
        """A lower bound on the objective, from the latest pass.

        For a nonconvex penalty it is no bound, but meets the objective at a stationary point.
        """
        return self._proximity(parts) + sum(
            copy.value() + np.sum(multiplier * (copy.norm.matrix(parts) - copy.low))
            for copy, multiplier in zip(self._copies, multipliers, strict=True)
        )
