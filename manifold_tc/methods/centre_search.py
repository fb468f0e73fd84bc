"""Choosing `center` on held-out entries, at the cost of two searches at most.

From the plainest up, the choices are no centring, the mean, and an offset for each slice. The most
that helps by itself is searched first, since searches do best on centred data. The plainer choices
are then fitted once at the options found. One of them gets a search of its own if it comes close,
or if the data have a clear rank, which centring raises. A plainer choice wins a tie.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from ..data.entries import slice_counts
from ..solvers.driver import Control
from .base import Data, Method
from .centring import Center, Centred, can_centre, centre, offsets_of, without_offsets
from .option_search import search
from .scores import sure_gain
from .search_space import Finish
from .validation import Validator, constant_error

#: The share of the error that more centring must remove.
_GAIN = 0.005
#: The same where the rank is given, and offsets would add components to it.
_GAIN_AT_A_RANK = 0.05
#: A plainer choice within this factor may win once its own options are tuned.
_CLOSE = 1.03
#: The same where the data have a clear rank. Offsets raise it, and one fit at the raised rank says
#: little about a plainer choice.
_CLOSE_AT_A_CLEAR_RANK = 1.25
#: Below these shares of the centre's own error, the data have a clear rank, may have an exact
#: one, and are fitted exactly.
_CLEAR_RANK = 0.3
_NEARLY_EXACT = 0.02
_EXACT = 1e-4


@dataclass
class Attempt(Generic[Data]):
    """One way to centre, with its splits and trials."""

    center: Center
    build_validator: Callable[[], Validator[Data]]
    #: The held-out error of the centre alone, with no model.
    centre_error: float
    finish: Finish | None = None

    @cached_property
    def validator(self) -> Validator[Data]:
        """Made on first use, since it holds a copy of the training values."""
        return self.build_validator()


class CentreSearch(Generic[Data]):
    """Runs the search over options under each centring that may help.

    Attributes
    ----------
    method : Method
        The user's, with ``center=False``: each attempt centres its own entries.
    splits : list of (train, held)
        Not centred.
    leader : Attempt
        The best so far.
    """

    def __init__(self, method: Method, obs: Data, control: Control) -> None:
        self.obs = obs
        self.control = control
        self.splits = method._holdout_splits(obs, control.seed)
        self.method = method._with_options(center=False) if isinstance(method, Centred) else method
        self._gain = _GAIN_AT_A_RANK if method._option_values.get("rank") else _GAIN
        self._empty_share = _share_in_empty_slices(method, obs)
        self._attempts = self._worth_trying(method)
        self.leader = self._attempts[-1]

    def run(self) -> None:
        """Search, and set `leader`. May raise `SearchStopped`, after which the leader stands."""
        if isinstance(self.method, Centred) and self.method._holds_offsets:
            self._run_from_the_plainest()
        else:
            self._run_from_the_most_centred()

    def _search(self, attempt: Attempt[Data]) -> None:
        """Run the whole search under one centring. A single fit before it is only its pilot."""
        attempt.validator.pilot = attempt.validator.best
        attempt.validator.best = None
        attempt.validator.path = []
        attempt.finish = search(self.method, attempt.validator)
        attempt.validator.pilot = None

    def _run_from_the_plainest(self) -> None:
        """Search with no centring, and with the most unless that was nearly exact."""
        plain, most = self._attempts[0], self._attempts[-1]
        self.leader = plain
        self._search(plain)
        if most is not plain and self._error(plain) > _NEARLY_EXACT * most.centre_error:
            self._search(most)
            if self._error(most) < (1 - self._gain) * self._error(plain):
                self.leader = most

    def _run_from_the_most_centred(self) -> None:
        """Search with the most centring, and with the likeliest plainer choice if it may win."""
        *plainer, most = self._attempts
        self._search(most)
        if not plainer:
            return
        assert most.validator.best is not None
        most.validator.release()  # each attempt has layouts of its own: hold one set at a time
        for attempt in plainer:
            attempt.validator.trial(most.validator.best.method)
            attempt.validator.release()

        error = self._error(most)
        nearly_exact = error < _NEARLY_EXACT * most.centre_error
        clear_rank = "rank" in self.method._unresolved() and error < _CLEAR_RANK * most.centre_error
        other = plainer[0] if nearly_exact else self._likeliest(plainer, clear_rank)
        is_close = (1 - self._gain) * self._error(other) < _CLOSE * error
        if not (nearly_exact or clear_rank or is_close):
            return
        self._search(other)
        gain = self._gain
        if clear_rank and not self._empty_share:
            # Centring then costs a component, which a lucky split should not pay for.
            gain = max(gain, sure_gain([held for _, held in self.splits]))
        if (1 - gain) * self._error(other) <= max(error, _EXACT * most.centre_error):
            self.leader = other

    def _likeliest(self, plainer: list[Attempt[Data]], clear_rank: bool) -> Attempt[Data]:
        """Return the attempt whose single fit did best, or the plainest if that came close."""
        best = min(plainer, key=self._error)
        close = _CLOSE_AT_A_CLEAR_RANK if clear_rank else _CLOSE
        return plainer[0] if self._error(plainer[0]) < close * self._error(best) else best

    def _worth_trying(self, method: Method) -> list[Attempt[Data]]:
        """Return, from the plainest up, each choice that by itself beats the one before."""
        center = method.center if isinstance(method, Centred) else False
        if center is not None or not can_centre(method, self.obs):
            return [self._attempt(center or False)]
        attempts = [self._attempt(False)]
        for kind in (True, "offsets"):
            attempt = self._attempt(kind)
            if attempt.centre_error < (1 - _GAIN) * attempts[-1].centre_error:
                attempts.append(attempt)
        # Without centring, an empty slice would be left at zero.
        return attempts[1:] if self._empty_share and len(attempts) > 1 else attempts

    def _attempt(self, center: Center) -> Attempt[Data]:
        """Set up one centring. Each split's offsets come from its training entries alone."""
        obs, splits, control = self.obs, self.splits, self.control
        loss = self.method.loss_function

        def centred(part: Data, train: Data) -> Data:
            return without_offsets(part, offsets_of(train, center, loss)) if center else part

        def all_centred() -> Data:
            return centre(obs, center, loss)[1] if center else obs

        def build_validator() -> Validator[Data]:
            trains = [centred(train, train) for train, _ in splits]
            return Validator(all_centred, control, list(zip(trains, helds, strict=True)))

        helds = [centred(held, train) for train, held in splits]
        centre_error = constant_error([(0.0, held) for held in helds], loss)
        return Attempt(center, build_validator, centre_error)

    def _error(self, attempt: Attempt[Data]) -> float:
        """Return the error expected over all gaps: in an empty slice, only the centre predicts."""
        assert attempt.validator.best is not None
        error, empty = attempt.validator.best.error, self._empty_share
        if not empty:  # a user's loss may have negative errors, which squares would misorder
            return error
        return math.sqrt((1 - empty) * error**2 + empty * attempt.centre_error**2)


def _share_in_empty_slices(method: Method, obs: Data) -> float:
    """Return the share of the gaps that lie in empty slices, of modes that have no graph."""
    graphs = method._option_values.get("graphs") or ()
    modes = [mode for mode in range(len(obs.shape)) if mode not in graphs]
    of_cells = 1 - math.prod(float(np.mean(slice_counts(obs, mode) > 0)) for mode in modes)
    if not of_cells:
        return 0.0
    gaps = 1 - len(obs) / math.prod(obs.shape)
    return min(of_cells / gaps, 1.0)
