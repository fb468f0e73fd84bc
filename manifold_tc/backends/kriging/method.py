"""The method ``"kriging"``: its options, and the fit that they lead to.

The class states the objective. Unless a covariance is given, `learning` finds one in *rounds*:
first as weighted sums of smooth kernels, and then *free* of that form. `solver` then minimises.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...data.memory import require_dense
from ...data.modes import mode_numbers
from ...data.observations import Observations
from ...data.ordering import check_ordered, find_ordered
from ...methods.base import Fit
from ...methods.centring import Centred
from ...methods.options import check_reg
from ...solvers.driver import Control
from .covariance import Covariance
from .learning import COPIES, CovarianceLearner
from .problem import KrigingProblem
from .solver import solve_kriging

#: The rounds of each stage of learning, where no held-out entries decide on them.
_KERNEL_ROUNDS = 5
_FREE_ROUNDS = 3
#: The share of a time limit that learning may take.
_LEARNING_SHARE = 0.7
#: The weights in `reg_path`.
_PATH_LENGTH = 15


@dataclass(frozen=True)
class Kriging(Centred[Observations]):
    """The mean of a Gaussian tensor given its observed entries: for smooth or correlated data.

    Minimises ``½ Σ_Ω (W − y)² + (reg/2) ⟨W − mean, K⁻¹ (W − mean)⟩``. Time and memory follow the
    size of the whole tensor.

    Parameters
    ----------
    reg : float, optional
        The variance of the noise, relative to ``K``. It must be positive.
    ordered : tuple of int or str, optional
        The modes along which neighbours are alike. Detected if left out.
    covariance : list of matrices, optional
        One for each mode: then ``K = K_1 ⊗ K_2 ⊗ …`` and the mean is 0. If left out, the mean is
        that of the data, and ``K`` is learnt from them and has a mean diagonal of 1.
    center : bool or "offsets", optional
        Fit what is left after the mean, or after an offset for each slice, is taken off. A learnt
        covariance covers both, so this is chosen on held-out entries only beside a given one.

    Examples
    --------
    >>> import numpy as np
    >>> import manifold_tc as mtc
    >>> wave = np.sin(np.add.outer(np.arange(20), np.arange(30)) / 5)
    >>> gappy = np.where(np.random.default_rng(0).random(wave.shape) < 0.5, wave, np.nan)
    >>> fit = mtc.complete(gappy, "kriging")
    >>> fit.method.ordered, bool(np.abs(fit.fill() - wave).mean() < 0.01)
    ((0, 1), True)
    """

    reg: float | None = None
    ordered: Any = None
    covariance: Any = None

    name = "kriging"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store_options(reg=check_reg(self.reg), ordered=check_ordered(self.ordered))
        if self.center is None and self.covariance is None:
            self._store_options(center=False)
        if self.reg == 0:
            raise ValueError("Kriging needs a positive reg. Use 1e-6 for data free of noise.")
        if not isinstance(self.covariance, Covariance | None):
            if not isinstance(self.covariance, list | tuple):
                raise ValueError("covariance must be a list with one matrix for each mode.")
            self._store_options(covariance=Covariance.of_matrices(self.covariance))

    def _for_data(self, obs: Observations) -> Kriging:
        """Check the memory and the covariance's shape, and settle which modes are ordered."""
        require_dense(obs.shape, COPIES, "Kriging", 'Use "auto", "cp", "tucker" or "trmm".')
        if self.covariance is not None and self.covariance.shape != obs.shape:
            raise ValueError(
                f"covariance is for shape {self.covariance.shape}, and the data have {obs.shape}. "
                "Give one n × n matrix for each mode."
            )
        if self.ordered is not None:
            return self._with_options(ordered=mode_numbers(self.ordered, obs._axes))
        if self.covariance is None:  # only learning needs an order
            return self._with_options(ordered=find_ordered(obs))
        return self

    def _learnt(self, obs: Observations, control: Control) -> Kriging:
        """Return this method with a covariance, which is learnt at its own reg if it has none."""
        if self.covariance is not None:
            return self
        learner = CovarianceLearner(obs, self.ordered or (), control.seed, self.reg)
        for learnt in learner.rounds(_KERNEL_ROUNDS, free=False, deadline=control.deadline):
            covariance = learnt.covariance
        if control.remaining > 0:
            for learnt in learner.rounds(_FREE_ROUNDS, free=True, deadline=control.deadline):
                covariance = learnt.covariance
        return self._with_options(covariance=covariance)

    def build_problem(self, obs: Observations) -> KrigingProblem:
        assert self.reg is not None
        return KrigingProblem(obs, self._learnt(obs, Control()).covariance, self.reg)

    def fit_entries(self, obs: Observations, control: Control, start: Fit | None) -> Fit:
        method = self
        if self.covariance is None and start and isinstance(start.method, Kriging):
            method = self._with_options(covariance=start.method.covariance)
        method = method._learnt(obs, control.preliminary(share=_LEARNING_SHARE))
        problem = method.build_problem(obs)
        point = problem.point_near(start.tensor._expand()) if start else None
        found = solve_kriging(problem, point, control)
        tensor = problem.tensor(found.point)
        return Fit(method, tensor, found.cost, found.status, found.history, found.gap)

    def reg_path(self, obs: Observations) -> list[float]:
        """Return weights that fall by half a decade, from ten times the mean variance of ``K``."""
        mean_variance = float(self.covariance.variances().mean()) or 1.0
        return [mean_variance * 10.0 ** (1 - step / 2) for step in range(_PATH_LENGTH)]
