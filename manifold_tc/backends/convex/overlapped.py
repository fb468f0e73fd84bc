"""The overlapped nuclear norm: one tensor that has low rank in every mode at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...problems.split import Copy
from ...problems.structures import OverlappedStructure, Parts
from ...tensors.dense import mode_product, unfold
from ...tensors.factored import FactoredTensor
from ...tensors.spectra import hosvd, mode_ranks, singular_values
from ...tensors.tucker import TuckerTensor
from ...terms.trace_norms import TraceNorm
from .large import thin_span
from .problem import RANK_SHARE, TraceNormProblem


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
        core, spans = point, {}
        for mode in self.levels if self.large else ():
            if (span := thin_span(unfold(core, mode))) is not None:
                core, spans[mode] = mode_product(core, span.T, mode), span
        small = hosvd(core)
        factors = (spans[k] @ u if k in spans else u for k, u in enumerate(small.factors))
        return TuckerTensor(small.core, tuple(factors))

    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        assert isinstance(tensor, TuckerTensor)
        return mode_ranks(tensor.core, RANK_SHARE)

    def leading_part(self, parts: Parts) -> int:
        return 0

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        if self.exact:
            return [parts[0].copy()], self.objective(parts)
        bases = {copy.norm.mode: copy.basis() for copy in copies}
        core = parts[0]
        for mode, basis in bases.items():
            core = mode_product(core, basis.T, mode)
        penalty = sum(  # the norms of the core are those of the tensor
            level * float(singular_values(unfold(core, mode)).sum()) if core.size else 0.0
            for mode, level in self.levels.items()
        )
        for mode in reversed(bases):
            core = mode_product(core, bases[mode], mode)
        cut = [np.ascontiguousarray(core)]
        misfit = self.fit_cost(cut)
        # Under a tiny reg, what the cut adds to the misfit can outweigh what it saves.
        if (
            misfit > 2 * self.fit_cost(parts)
            and (whole := self.objective(parts)) < misfit + penalty
        ):
            return [parts[0].copy()], whole
        return cut, misfit + penalty
