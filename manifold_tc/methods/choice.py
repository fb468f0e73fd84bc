"""What a search hands to the final fit, and what becomes of `init` if the search was cut short."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..data.entries import Entries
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
    notes: tuple[str, ...]
    #: The user's start, on the data's own scale. Without it, the final fit starts from `trained`.
    init: Fit | None
    #: The chosen candidate's fit to the centred training entries.
    trained: Fit | None = None
    finish: Finish | None = None


def choice_of(centres: CentreSearch, init: Fit | None) -> Choice:
    """The leader of a search. `init` may have seen the held-out entries, so it has had no say."""
    leader, loss = centres.leader, centres.method.loss_function
    best = leader.validator.best
    assert best is not None
    report = Report(metric_name(loss), best.error, tuple(leader.validator.path))
    notes = tuple(no_better_than_the_mean(report, centres.splits, loss))
    return Choice(best.method, leader.center, report, notes, init, best.fits[0], leader.finish)


def after_a_limit(choice: Choice, method: Method, obs: Entries, held: Sequence[Entries]) -> Choice:
    """The choice of an unfinished search, or `init` if it predicts the `held` entries better.

    The first candidates are the simplest, and would cut a good start down to their rank.
    """
    init, report = choice.init, choice.report
    if init is None or report is None:
        return choice
    scored = replace(init, method=Given(method.loss_function))
    error = held_out_error([scored] * len(held), list(held))
    tested = init.report is not None and init.report.metric == report.metric
    if init.report is not None and tested:  # its own search had entries that it had not seen
        error = max(error, init.report.error)
    if not error <= report.error:
        note = f"{_CUT}, and init was not used: the best candidate so far predicts better."
        return replace(choice, init=None, notes=(*choice.notes, note))
    if (resumed := _with_options_of(init.method, method, obs)) is None:
        note = (
            f"{_CUT}, so init was converted to the best options so far, and may predict better "
            f"than this result. Give {' and '.join(method.unresolved())}, or allow more time."
        )
        return replace(choice, notes=(*choice.notes, note))
    options = resumed.option_values
    candidate = Candidate(options.get("rank") or init.rank, options.get("reg"), error)
    report = Report(report.metric, error, (*report.path, candidate)) if tested else None
    notes = (f"{_CUT}, so the fit went on from init, with its options.",)
    if isinstance(resumed, Centred):
        resumed = resumed.with_options(center=False)
    return Choice(resumed, options.get("center") or False, report, notes, init)


def _with_options_of(earlier: Method, method: Method, obs: Entries) -> Method | None:
    """`method` with what it leaves to a search taken from `earlier`, if that can stand in."""
    if type(earlier) is not type(method):
        return None
    left_out = [name for name in method.searched if method.option_values.get(name, 0) is None]
    try:
        taken = method.with_options(**{name: earlier.option_values[name] for name in left_out})
        taken = taken.for_data(obs)
    except ValueError:  # such as weights for other modes or graphs
        return None
    return None if taken.unresolved() else taken
