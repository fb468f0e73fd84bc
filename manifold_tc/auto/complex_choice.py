"""The automatic method on complex values: the best of CP, Tucker and the tensor train.

The members of the usual blend are real. Here each of the three methods chooses its own options,
all on the same held-out entries. A later one must gain more than the luck of that split explains,
so the model with the fewest parameters wins a tie.
"""

from __future__ import annotations

from dataclasses import replace

from ..data.entries import moments
from ..data.holdout import holdout
from ..data.observations import Observations
from ..methods.base import COMPLEX_METHODS, Fit, as_method
from ..methods.fitting import fit_method
from ..methods.scores import sure_gain
from ..methods.search import resolve
from ..solvers.driver import Control
from ..solvers.status import Status

_SEARCH_TIME = 0.9  # of a time limit. The rest is for the final fit
#: A held-out error below this share of the values' deviation leaves nothing to gain.
_EXACT = 1e-5
#: Nor does one below this share of their size, which is rounding.
_ROUNDING = 1e-11


def resolve_complex(obs: Observations, control: Control, init: Fit | None) -> Fit:
    """Choose a method and its options on held-out entries, and fit it to all of them.

    Parameters
    ----------
    obs : Observations
        Canonical, with complex values.
    control : Control
    init : Fit or None
        A second start for the final fit, which is kept if it ends at a lower objective.

    Returns
    -------
    Fit
        With the chosen method, and the report of its search.
    """
    chosen, stopped = _best_method(obs, control.preliminary(_SEARCH_TIME))
    if stopped is Status.INTERRUPTED:
        control = replace(control, max_iterations=0)
    start = chosen
    if init is not None:
        from_init = fit_method(chosen.method, obs, control.preliminary(), init)
        start = min(chosen, from_init, key=lambda fit: fit.objective)
    fit = fit_method(chosen.method, obs, control, start)
    notes = [note for note in chosen.notes if note not in fit.notes]
    status = stopped or fit.status
    return replace(fit, status=status, report=chosen.report, notes=(*fit.notes, *notes))


def _best_method(obs: Observations, control: Control) -> tuple[Fit, Status | None]:
    """Return a rough fit by the best method, and the limit that cut the choice short, if any."""
    gain = sure_gain([held for _, held in holdout(obs, control.seed)])
    exact = _EXACT * moments(obs).deviation + _ROUNDING * moments(obs).rms
    best: Fit | None = None
    least = 0.0
    stopped = None
    for done, name in enumerate(COMPLEX_METHODS):
        try:
            method = as_method(name, {})._for_data(obs)
            fit = resolve(method, obs, control.preliminary(1 / (len(COMPLEX_METHODS) - done)))
        except (MemoryError, ValueError):  # such as a Tucker core of too high an order
            if best is None:
                raise
            continue
        except KeyboardInterrupt:
            if best is None:
                raise
            return best, Status.INTERRUPTED
        assert fit.report is not None
        if best is None or fit.report.error < (1 - gain) * least:
            best, least = fit, fit.report.error
        if fit.status in (Status.INTERRUPTED, Status.MAX_TIME):
            stopped = fit.status
        if stopped is Status.INTERRUPTED or least <= exact:
            break
    assert best is not None
    return best, stopped
