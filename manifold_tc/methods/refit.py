"""A check that the final fit has not drifted from the model that held-out entries chose.

The search scores rough fits, which stop early. The final fit goes on to convergence. With little
or no weight, a spare component can then grow without bound in the gaps, while it fits a few
observed entries ever more closely. The reported error would say nothing of such a result.

No held-out entry is needed to see this. The chosen model is within its error ``e`` of the truth.
So by the triangle inequality, a final model that is ``d`` away from it has an error of ``d − e``
at least.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.entries import Entries, slice_counts
from ..data.messages import FitWarning
from ..solvers.driver import Control
from ..solvers.status import Status
from .base import Fit
from .fitting import fit_method
from .validation import Trial

#: A final model this many errors away from the chosen one has at least twice its error.
_TOO_FAR = 3
#: The models are compared at random cells: so many for each of the tensor's, so that a small
#: tensor has almost none left out, and so many at most.
_DRAWS_PER_CELL = 5
_MOST_DRAWS = 20_000


class DriftCheck:
    """The step after a final fit, which stops that fit early if it has drifted.

    Parameters
    ----------
    chosen : Trial
        The search's choice. Its error must be in the data's units.
    train : Entries
        The training entries of its first fold.
    """

    def __init__(self, chosen: Trial, train: Entries) -> None:
        self.trained = chosen.fits[0]
        self.error = chosen.error
        self.counts = [slice_counts(train, mode) for mode in range(len(train.shape))]

    def __call__(self, obs: Entries, fit: Fit, control: Control) -> Fit:
        """Return `fit`, or a rough fit of `obs` with a warning if that stays far closer."""
        ran_its_course = fit.status in (Status.CONVERGED, Status.MAX_ITERATIONS)
        if control.rough or not ran_its_course:
            return fit
        cells = self._random_cells(control.seed)
        drift = self._distance(fit, cells)
        if not drift > _TOO_FAR * self.error:
            return fit
        rough = fit_method(fit.method, obs, control.preliminary(), self.trained)
        if rough.status is Status.INTERRUPTED:
            return replace(fit, status=Status.INTERRUPTED)
        if not self._distance(rough, cells) < drift / 2:
            return fit  # the entries that were held out have moved it, not the iterations
        fact = (
            f"Run to the end, this fit moves {drift:.3g} away from a model whose held-out error "
            f"is {self.error:.3g}, as spare components grow in the gaps."
        )
        remedy = "Give a lower rank, or leave rank out."
        if control.tol is None:  # a tolerance that the user gave is kept to
            fit = rough
            fact += " It was stopped early instead."
        return replace(fit, notes=(*fit.notes, FitWarning(fact, remedy, code="refit-drifted")))

    def _random_cells(self, seed: int) -> np.ndarray:
        """Draw indices with each slice as likely as in training, where the error was measured."""
        rng = np.random.default_rng(seed)
        size = min(_DRAWS_PER_CELL * math.prod(map(len, self.counts)), _MOST_DRAWS)
        columns = [rng.choice(len(each), size, p=each / each.sum()) for each in self.counts]
        return np.column_stack(columns).astype(np.int64)

    def _distance(self, fit: Fit, cells: np.ndarray) -> float:
        """Return the error of `fit` at `cells`, were the chosen model the truth."""
        loss = fit.method.loss_function
        errors = loss._held_out_error(
            fit.tensor._values_at(cells), self.trained.tensor._values_at(cells)
        )
        return loss._metric(float(errors.mean()))
