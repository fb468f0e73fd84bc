"""The numbers of atoms of ``"homp"``, described for the search in `methods.option_search`.

A pursuit only adds atoms, so one pursuit on each fold is scored as it grows. A robust loss's scale
follows the residuals on the way, since finding it in the usual way would repeat the whole pursuit
for each guess.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.fitting import fit_method
from ...methods.search import resolve
from ...methods.search_space import Ladder, Proposal, SearchSpace, space_for
from ...methods.validation import Trial
from ...solvers.driver import Control
from ...solvers.status import Status
from ...terms.data import scaled_loss
from .method import HoMP

MOST_ATOMS = 500
#: The gain that more atoms need.
_GAIN = 1e-3
#: A pursuit ends once it is this many atoms past its best number, and this factor past it.
_ATOMS_PAST_BEST = 10
_FACTOR_PAST_BEST = 1.5


def atom_counts() -> Iterator[int]:
    """Yield 1, 2, 3, …, growing by a quarter, so that scoring all costs little more than one."""
    count = 1
    while count < MOST_ATOMS:
        yield count
        count += max(1, count // 4)
    yield MOST_ATOMS


def exhausted(count: int, best: int) -> bool:
    """Tell whether `count` atoms are so far past the `best` number that more will not help."""
    return count >= max(best + _ATOMS_PAST_BEST, _FACTOR_PAST_BEST * best)


def _extend(method: Method, obs: Observations, control: Control, start: Fit | None) -> Fit:
    """Add atoms to `start`, with a robust loss's scale set from its residuals."""
    loss = scaled_loss(method.loss_function, obs, start.tensor if start else None)
    return fit_method(method._with_options(loss=loss), obs, control, start)


class HoMPSpace(SearchSpace[HoMP]):
    """The number of atoms."""

    def starts(self) -> Iterator[Proposal]:
        yield Proposal(self.method._with_options(rank=1), None, _extend)

    def rank_ladder(self, trial: Trial) -> Ladder:
        return _AtomLadder(self.method, trial)

    def evaluate(self, proposal: Proposal) -> Trial:
        """Fit a proposal, and keep the scale that its loss was given for the final fit."""
        trial = super().evaluate(proposal)
        scaled = replace(trial, method=trial.fits[0].method)
        if self.validator.best is trial:
            self.validator.best = scaled
        return scaled


class _AtomLadder(Ladder):
    """The `atom_counts`, until they are `exhausted` or the pursuit finds no further atom."""

    def __init__(self, method: HoMP, first: Trial) -> None:
        super().__init__(first, _GAIN, simplest=True)
        self.method = method

    @property
    def ended(self) -> bool:
        added_nothing = all(not fit.history for fit in self.latest.fits)
        return added_nothing or exhausted(self.latest.method.rank, self.best.method.rank)

    def next_step(self) -> Proposal | None:
        count = next((count for count in atom_counts() if count > self.latest.method.rank), None)
        if count is None:
            return None
        return Proposal(self.method._with_options(rank=count), self.latest, _extend)


space_for.register(HoMP, HoMPSpace)


@resolve.register
def _resolve_scale(
    method: HoMP, obs: Observations, control: Control, init: Fit | None = None
) -> Fit:
    """Resolve as usual, but where only a robust scale is missing, find it in one rough pursuit."""
    if method.rank is not None and method.loss_function._needs_scale:
        pilot = _pilot_pursuit(method, method.rank, obs, control)
        if pilot.status is Status.INTERRUPTED:
            scaled = pilot.method._with_options(rank=method.rank)
            if init is None:
                return replace(pilot, method=scaled)
            kept = fit_method(scaled, obs, replace(control, max_iterations=0), init)
            return replace(kept, status=Status.INTERRUPTED)
        method = method._with_options(loss=scaled_loss(method.loss_function, obs, pilot.tensor))
    return resolve.dispatch(Method)(method, obs, control, init)


def _pilot_pursuit(method: HoMP, rank: int, obs: Observations, control: Control) -> Fit:
    """Pursue `rank` atoms roughly, in half the time left, renewing the scale at each count."""
    rough = control.preliminary(share=0.5)
    last = min(rank, control.max_iterations or rank)
    counts = [count for count in atom_counts() if count < last]
    fit = None
    for count in [*counts, last]:
        fit = _extend(method._with_options(rank=count), obs, rough, fit)
        if fit.status is not Status.CONVERGED or not fit.history:
            break
    assert fit is not None
    return fit
