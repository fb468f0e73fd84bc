"""The latent nuclear norm: a sum of tensors that each have low rank in one mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problems.split import Copy
from ...problems.structures import LatentStructure, Parts
from ...tensors.dense import unfold
from ...tensors.factored import FactoredTensor
from ...tensors.spectra import column_basis, singular_values
from ...tensors.unfoldings import Unfolding, UnfoldingSum
from .large import thin_span
from .problem import RANK_SHARE, TraceNormProblem


class LatentProblem(TraceNormProblem):
    """``½‖Σ_k W^(k)_Ω − y‖² + reg Σ_k weights[k] ‖W^(k)_k‖_*``, with positive weights.

    A point is one dense array, with ``W^(k)`` at index ``k`` of an extra first axis.
    """

    _structure = LatentStructure

    def prox(self, point: np.ndarray, step: float) -> np.ndarray:
        """The prox of `step` times the penalty."""
        parts = self.parts(point)
        return np.stack([norm.prox(parts, step)[norm.mode] for norm in self.norms])

    def tensor(self, point: np.ndarray) -> FactoredTensor:
        if not self.large:
            return super().tensor(point)
        terms = []
        for mode in (mode for mode, part in enumerate(point) if part.any()):
            span = thin_span(matrix := unfold(point[mode], mode))
            left = column_basis(matrix) if span is None else span @ column_basis(span.T @ matrix)
            terms.append(Unfolding(mode, left, matrix.T @ left))
        return UnfoldingSum(self.shape, tuple(terms))

    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        """The largest value is taken over all components, so an idle mode has rank 0."""
        assert isinstance(tensor, UnfoldingSum)
        spectra = {term.mode: singular_values(term.right) for term in tensor.terms}
        floor = RANK_SHARE * max((values[0] for values in spectra.values()), default=0.0)
        return tuple(int(np.sum(spectra.get(mode, 0.0) > floor)) for mode in self.levels)

    def leading_part(self, parts: Parts) -> int:
        return int(np.argmax([np.linalg.norm(part) for part in parts]))

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        low = [copy.low_parts[copy.norm.mode].copy() for copy in copies]
        norms = [copy.norm.weight * float(copy.thresholder.values.sum()) for copy in copies]
        misfit = self.fit_cost(low)
        plain = np.inf if self.exact else misfit + sum(norms)
        if not self.exact and misfit <= 2 * self.fit_cost(parts):
            return low, plain
        # At a zero or tiny reg the entries must match, at the price of one component's low rank.
        at = self.leading_part(low)
        matched = self._matched(low, self.data.targets if self.exact else self.measure(parts))
        norms[at] = self.norms[at].value(matched)
        cost = self.fit_cost(matched) + sum(norms)
        return (matched, cost) if cost < plain else (low, plain)
