"""Resolving a method: choose the options that were left out, then fit all the entries.

`centre_search` runs the search of `option_search` on held-out entries, under each way to centre
that may help. `choice` turns its outcome into the options and the start of the final fit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch

from ..data.entries import Entries
from ..solvers.driver import Control
from ..solvers.status import Status
from .base import Fit, Method
from .centre_search import CentreSearch
from .centring import fit_centred
from .choice import Choice, after_a_limit, choice_of
from .dense_choice import unpenalised
from .fitting import blas_for, fit_method
from .validation import SearchStopped

#: The search's share of a time limit. The rest is for the final fit.
_SEARCH_TIME = 0.7


@singledispatch
def resolve(method: Method, obs: Entries, control: Control, init: Fit | None = None) -> Fit:
    """Fit `method`, first choosing on held-out entries whatever it leaves out.

    A method that chooses in a way of its own, as ``"auto"`` does, registers a replacement.

    Parameters
    ----------
    method : Method
        After `_for_data`.
    obs : Entries
        Canonical: sorted, and of positive weight.
    control : Control
    init : Fit, optional
        The start of the final fit. It has no say in the choice, unless the search is cut short.

    Returns
    -------
    Fit
        With a `report` if there was a search, and the status of any limit that ended it.
    """
    if not method._unresolved():
        return fit_method(method, obs, control, init)
    if (plain := unpenalised(method, obs, control.seed)) is not None:
        return fit_method(plain, obs, control, init)
    choice, stopped = _choose(method, obs, control, init)
    if stopped is Status.INTERRUPTED:
        # No iteration, but the objective must still be that of all the entries.
        control = replace(control, max_iterations=0)
        if choice.trained is not None:
            choice = replace(choice, method=choice.trained.method)

    def final_fit(obs: Entries, control: Control, start: Fit | None) -> Fit:
        fit = fit_method(choice.method, obs, control, start or choice.trained)
        return fit if choice.finish is None else choice.finish(obs, fit, control)

    control.progress.describe(f"fitting {method.name}")
    fit = fit_centred(final_fit, choice.center, method.loss_function, obs, control, choice.init)
    notes = fit.notes + choice.notes
    return replace(fit, status=stopped or fit.status, report=choice.report, notes=notes)


def _choose(
    method: Method, obs: Entries, control: Control, init: Fit | None
) -> tuple[Choice, Status | None]:
    """Run the search, and return its choice with the limit that cut it short, if one did.

    The folds' copies of the entries are freed on return, before the final fit needs the memory.
    """
    centres = CentreSearch(method, obs, control.preliminary(_SEARCH_TIME))
    stopped = None
    try:
        with blas_for(method):
            centres.run()
    except SearchStopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        if centres.leader.validator.best is None:
            raise
        stopped = Status.INTERRUPTED
    choice = choice_of(centres, init)
    if stopped:
        choice = after_a_limit(choice, method, obs, [held for _, held in centres.splits])
    return choice, stopped
