"""The two ways to build a tensor norm from the nuclear norms ``‖·‖_*`` of unfoldings.

    overlapped   Σ_k levels[k] ‖W_k‖_*                               low rank in every mode at once
    latent       Σ_k levels[k] ‖W^(k)_k‖_*,  with W = Σ_k W^(k)      each part, in one mode

``W_k`` is the unfolding of ``W`` along mode k, and ``levels[k]`` is `reg` times that mode's weight.
The squared error on the observed entries is added by `TraceNormProblem`.

A splitting solver's iterate is a list of dense *parts*, which have full rank until the very limit.
It also keeps a thresholded *copy* for each norm, which has low rank already. `candidate` combines
the two into a point that is worth reporting.

Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*, call these
the "Constraint" and the "Mixture".
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problems.split import Copy
from ...problems.structures import LatentStructure, OverlappedStructure, Parts
from ...tensors.dense import mode_product, unfold
from ...tensors.factored import FactoredTensor
from ...tensors.spectra import column_basis, hosvd, mode_ranks, singular_values
from ...tensors.tucker import TuckerTensor
from ...tensors.unfoldings import Unfolding, UnfoldingSum
from ...terms.trace_norms import TraceNorm
from .large import thin_span
from .problem import CUT_MISFIT_FACTOR, RANK_SHARE, TraceNormProblem


class OverlappedProblem(TraceNormProblem):
    """``½‖W_Ω − y‖² + reg Σ_k weights[k] ‖W_k‖_*``. A point is the dense tensor ``W``."""

    _structure = OverlappedStructure

    def prox(self, point: np.ndarray, step: float, mode: int | None = None) -> np.ndarray:
        """The prox of `step` times the norm of `mode`, or of the only penalised mode.

        A sum of such norms has no closed prox. For several modes and no `mode`, this is their
        proximal average, which approaches it as the step shrinks; `step` finds the true one.
        """
        if mode is not None:
            norm = TraceNorm(self.levels.get(mode, 0.0), mode, {0: self.shape})
            return norm.prox([point], step)[0]
        shares = np.array([norm.weight for norm in self.norms]) / sum(self.levels.values())
        pairs = zip(shares, self.norms, strict=True)
        return np.asarray(sum(share * norm.prox([point], step / share)[0] for share, norm in pairs))

    def tensor(self, point: np.ndarray) -> TuckerTensor:
        """Return the higher-order SVD of `point`. Large modes of low rank are compressed first."""
        core = point
        spans = {}
        if self.large:
            for mode in self.levels:
                span = thin_span(unfold(core, mode))
                if span is not None:
                    core = mode_product(core, span.T, mode)
                    spans[mode] = span
        compressed = hosvd(core)
        factors = list(compressed.factors)
        for mode, span in spans.items():
            factors[mode] = span @ factors[mode]
        return TuckerTensor(compressed.core, tuple(factors))

    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        assert isinstance(tensor, TuckerTensor)
        return mode_ranks(tensor.core, RANK_SHARE)

    def leading_part(self, parts: Parts) -> int:
        return 0  # the only one

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        """Return the iterate projected on the copies' column spaces, and its objective."""
        if self.exact:  # the projection would break the constraint
            return [parts[0].copy()], self.objective(parts)
        bases = {copy.norm.mode: copy.basis() for copy in copies}
        core = parts[0]
        for mode, basis in bases.items():
            core = mode_product(core, basis.T, mode)
        penalty = self._penalty_of(core)  # orthonormal bases leave the norms as they are
        projected = core
        for mode in reversed(bases):
            projected = mode_product(projected, bases[mode], mode)
        cut = [np.ascontiguousarray(projected)]
        misfit = self.fit_cost(cut)
        cut_cost = misfit + penalty
        # Under a tiny reg, what the cut adds to the misfit can outweigh what it saves.
        if misfit > CUT_MISFIT_FACTOR * self.fit_cost(parts):
            uncut_cost = self.objective(parts)
            if uncut_cost < cut_cost:
                return [parts[0].copy()], uncut_cost
        return cut, cut_cost

    def _penalty_of(self, core: np.ndarray) -> float:
        """Return the weighted sum of nuclear norms of a Tucker core, which may be empty."""
        if not core.size:
            return 0.0
        return sum(
            level * float(singular_values(unfold(core, mode)).sum())
            for mode, level in self.levels.items()
        )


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
        """Factor each part along its own mode. A large one of low rank is compressed first."""
        if not self.large:
            return super().tensor(point)
        terms = []
        for mode, part in enumerate(point):
            if not part.any():
                continue
            matrix = unfold(part, mode)
            span = thin_span(matrix)
            left = column_basis(matrix) if span is None else span @ column_basis(span.T @ matrix)
            terms.append(Unfolding(mode, left, matrix.T @ left))
        return UnfoldingSum(self.shape, tuple(terms))

    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        """Count each part's singular values above `RANK_SHARE` of the largest of any part.

        A mode whose part is negligible so has rank 0.
        """
        assert isinstance(tensor, UnfoldingSum)
        spectra = {term.mode: singular_values(term.right) for term in tensor.terms}
        floor = RANK_SHARE * max((values[0] for values in spectra.values()), default=0.0)
        return tuple(int(np.sum(spectra.get(mode, 0.0) > floor)) for mode in self.levels)

    def leading_part(self, parts: Parts) -> int:
        return int(np.argmax([np.linalg.norm(part) for part in parts]))

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        """Return the low-rank copies as a point, and its objective.

        Thresholding has left their singular values, so the norms need no further SVD.
        """
        low = [copy.low_parts[copy.norm.mode].copy() for copy in copies]
        norms = [copy.norm.weight * float(copy.thresholder.values.sum()) for copy in copies]
        misfit = self.fit_cost(low)
        low_cost = np.inf if self.exact else misfit + sum(norms)
        if not self.exact and misfit <= CUT_MISFIT_FACTOR * self.fit_cost(parts):
            return low, low_cost
        # At a zero or tiny reg the entries must match, at the price of one part's low rank.
        leading = self.leading_part(low)
        matched = self._matched(low, self.data.targets if self.exact else self.measure(parts))
        norms[leading] = self.norms[leading].value(matched)
        matched_cost = self.fit_cost(matched) + sum(norms)
        if matched_cost < low_cost:
            return matched, matched_cost
        return low, low_cost
