"""An earlier result as the start of the automatic method, kept unless the search beats it.

The start may have seen the held-out entries, so it cannot be weighed among the members.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.holdout import partition
from ..data.messages import FitWarning
from ..data.observations import Observations
from ..methods.base import Fit, Given
from ..methods.fitting import fit_method
from ..solvers.driver import Control
from ..solvers.status import Status
from .method import Auto
from .outcome import root_mean_square, squared_loss
from .report import AutoReport, Share


def better_of(fit: Fit, init: Fit, obs: Observations, held: np.ndarray, control: Control) -> Fit:
    """The search's `fit`, or the start where that predicts the `held` entries better."""
    report, (train, test) = fit.report, partition(obs, held)
    assert isinstance(report, AutoReport)
    error, unseen = _rmse(init, test), True
    if not error < report.error:
        return fit
    if init.report is not None and init.report.metric == report.metric:
        error = max(error, init.report.error)
    elif fit.status is not Status.CONVERGED:
        unseen = False  # a search that was cut short must not lose what it began with
    elif isinstance(init.method, Given | Auto) or not len(train):
        fact = (
            "init cannot be tested on entries that it has not seen, so the search's own model "
            "stands."
        )
        note = FitWarning(fact, "A named method would start from it.", code="init-unused")
        return replace(fit, notes=(*fit.notes, note))
    else:
        method = init.method._for_data(train)
        error = max(error, _rmse(fit_method(method, train, control.preliminary()), test))
    if not error < report.error:
        return fit
    others = (replace(share, weight=0.0, standard_error=math.nan) for share in report.path)
    rank = init.tensor.rank if init.rank is None else init.rank
    label = "the start" if unseen else "the start, which may have seen these entries"
    report = replace(
        report,
        error=error,
        standard_error=math.nan,
        variable_errors=(),
        path=(*others, Share(rank, None, error, label, 1.0)),
    )
    objective = squared_loss(init.predict(obs.indices), obs)
    return replace(fit, tensor=init.tensor, objective=objective, rank=rank, report=report)


def _rmse(fit: Fit, obs: Observations) -> float:
    return root_mean_square(fit.predict(obs.indices) - obs.values, obs.weights)
