"""What a search hands to the final fit, and what becomes of `init` if the search was cut short.

A user's `init` may have been fitted to the held-out entries, so a finished search gives it no say.
An unfinished one has tried only its simplest candidates, which would cut a good start down to their
rank. The two are then compared, and a warning says which was used.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..data.entries import Entries
from ..data.messages import FitWarning
from .base import Fit, Given, Method
from .baseline import no_better_than_the_mean
from .centre_search import CentreSearch
from .centring import Center, Centred
from .report import Candidate, Report
from .search_space import Finish
from .validation import held_out_error, metric_name

_CUT = "The search for options was cut short"


@dataclass(frozen=True, eq=False)
class Choice:
    """The options of the final fit, which `method` holds but for `center`, and its start."""

    method: Method
    center: Center
    report: Report | None
    notes: tuple[FitWarning, ...]
    #: The user's start, on the data's own scale. Without it, the final fit starts from `trained`.
    init: Fit | None
    #: The chosen candidate's fit to the centred training entries.
    trained: Fit | None = None
    #: A step that follows the final fit.
    finish: Finish | None = None


def choice_of(centres: CentreSearch, init: Fit | None) -> Choice:
    """Return the choice of the search's leader, with a warning if it does not beat the mean."""
    leader, loss = centres.leader, centres.method.loss_function
    best = leader.validator.best
    assert best is not None
    report = Report(metric_name(loss), best.error, tuple(leader.validator.path))
    notes = tuple(no_better_than_the_mean(report, centres.splits, loss))
    return Choice(best.method, leader.center, report, notes, init, best.fits[0], leader.finish)


def after_a_limit(choice: Choice, method: Method, obs: Entries, held: Sequence[Entries]) -> Choice:
    """Return the choice of an unfinished search, or `init` if it predicts `held` as well."""
    init, report = choice.init, choice.report
    if init is None or report is None:
        return choice
    scored = replace(init, method=Given(method.loss_function))
    error = held_out_error([scored] * len(held), held)
    # Its own search, if it had one, scored it on entries that it had not seen.
    own_report = init.report if init.report and init.report.metric == report.metric else None
    if own_report is not None:
        error = max(error, own_report.error)

    if not error <= report.error:
        note = FitWarning(
            f"{_CUT}, and init was not used: the best candidate so far predicts better.",
            code="init-unused",
        )
        return replace(choice, init=None, notes=(*choice.notes, note))

    resumed = _with_options_of(init.method, method, obs)
    if resumed is None:
        note = FitWarning(
            f"{_CUT}, so init was converted to the best options so far, and may predict better "
            "than this result.",
            f"Give {' and '.join(method._unresolved())}, or allow more time.",
            code="init-converted",
        )
        return replace(choice, notes=(*choice.notes, note))

    options = resumed._option_values
    candidate = Candidate(options.get("rank") or init.rank, options.get("reg"), error)
    report = Report(report.metric, error, (*report.path, candidate)) if own_report else None
    note = FitWarning(
        f"{_CUT}, so the fit went on from init, with its options.", code="init-continued"
    )
    if isinstance(resumed, Centred):
        resumed = resumed._with_options(center=False)
    return Choice(resumed, options.get("center") or False, report, (note,), init)


def _with_options_of(earlier: Method, method: Method, obs: Entries) -> Method | None:
    """Fill in what `method` leaves to a search from `earlier`, or return None if it cannot."""
    if type(earlier) is not type(method):
        return None
    left_out = [name for name in method._searched if method._option_values.get(name, 0) is None]
    try:
        taken = method._with_options(**{name: earlier._option_values[name] for name in left_out})
        taken = taken._for_data(obs)
    except ValueError:  # such as weights for other modes or graphs
        return None
    return None if taken._unresolved() else taken
