"""Choosing `center` on held-out entries, at the cost of two searches at most.

The most that centring alone gains is searched first, since searches do best on centred data. The
plainer choices are then fitted once at the options found, and the better of them gets a search of
its own if it comes close, or if the data have a clear rank. A plainer choice wins a tie.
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

_GAIN = 0.005  # the share of the error that more centring must remove
_GAIN_AT_A_RANK = 0.05  # the same where the rank is given, and offsets would add components
_CLOSE = 1.03  # a plainer choice within this factor may win once its own options are tuned
# Below this share of the mean's error the data may have an exact rank, which centring would raise.
_NEARLY_EXACT, _EXACT = 0.02, 1e-4
# Below this share they have a clear rank. Offsets raise it, and one fit at the raised rank says
# little about a plainer choice.
_CLEAR_RANK, _CLOSE_AT_A_HIGH_RANK = 0.3, 1.25


@dataclass
class Attempt(Generic[Data]):
    """One way to centre, with its splits and trials. `alone` is the error with no model at all."""

    center: Center
    build: Callable[[], Validator[Data]]
    alone: float
    finish: Finish | None = None

    @cached_property
    def validator(self) -> Validator[Data]:
        """Made on first use, since it holds a copy of the training values."""
        return self.build()


class CentreSearch(Generic[Data]):
    """Runs `search` under each centring that may help. `leader` is the best so far."""

    def __init__(self, method: Method, obs: Data, control: Control) -> None:
        self.obs, self.control = obs, control
        self.splits = method.holdout_splits(obs, control.seed)
        self.method = method.with_options(center=False) if isinstance(method, Centred) else method
        self._gain = _GAIN_AT_A_RANK if method.option_values.get("rank") else _GAIN
        self._empty = _share_in_empty_slices(method, obs)
        self._attempts = self._worth_trying(method)
        self.leader = self._attempts[-1]

    def run(self) -> None:
        """May raise `SearchStopped`, after which the leader stands."""
        if isinstance(self.method, Centred) and self.method.holds_offsets:
            return self._run_from_the_plainest()
        *plainer, first = self._attempts
        first.finish = search(self.method, first.validator)
        if not plainer:
            return
        assert first.validator.best is not None
        first.validator.release()  # each attempt has layouts of its own: hold one set at a time
        for attempt in plainer:
            attempt.validator.trial(first.validator.best.method)
            attempt.validator.release()
        error, scale = self._error(first), first.alone
        near_exact = error < _NEARLY_EXACT * scale
        clear = "rank" in self.method.unresolved() and error < _CLEAR_RANK * scale
        rival = plainer[0] if near_exact else min(plainer, key=self._error)
        close = _CLOSE_AT_A_HIGH_RANK if clear else _CLOSE
        if self._error(plainer[0]) < close * self._error(rival):
            rival = plainer[0]
        if near_exact or clear or (1 - self._gain) * self._error(rival) < _CLOSE * error:
            rival.validator.best, rival.validator.path = None, []
            rival.finish = search(self.method, rival.validator)
            gain = self._gain
            if clear and not self._empty:
                gain = max(gain, sure_gain([held for _, held in self.splits]))
            if (1 - gain) * self._error(rival) <= max(error, _EXACT * scale):
                self.leader = rival

    def _run_from_the_plainest(self) -> None:
        plain, most = self._attempts[0], self._attempts[-1]
        self.leader = plain
        plain.finish = search(self.method, plain.validator)
        if most is not plain and self._error(plain) > _NEARLY_EXACT * most.alone:
            most.finish = search(self.method, most.validator)
            if self._error(most) < (1 - self._gain) * self._error(plain):
                self.leader = most

    def _worth_trying(self, method: Method) -> list[Attempt[Data]]:
        """From the plainest up, each choice that by itself predicts better than the one before."""
        center = method.center if isinstance(method, Centred) else False
        if center is not None or not can_centre(method, self.obs):
            return [self._attempt(center or False)]
        attempts = [self._attempt(False)]
        for kind in (True, "offsets"):
            attempt = self._attempt(kind)
            if attempt.alone < (1 - _GAIN) * attempts[-1].alone:
                attempts.append(attempt)
        # Without centring, an empty slice would be left at zero.
        return attempts[1:] if self._empty and len(attempts) > 1 else attempts

    def _attempt(self, center: Center) -> Attempt[Data]:
        obs, splits, control, loss = self.obs, self.splits, self.control, self.method.loss_function
        # Held-out entries have no say in their offsets.
        offsets = [offsets_of(train, center, loss) if center else None for train, _ in splits]

        def centred(side: int) -> list[Data]:
            pairs = zip(splits, offsets, strict=True)
            return [s[side] if own is None else without_offsets(s[side], own) for s, own in pairs]

        held = centred(1)
        alone = constant_error([(0.0, part) for part in held], loss)

        def build() -> Validator[Data]:
            whole = (lambda: centre(obs, center, loss)[1]) if center else obs
            return Validator(whole, control, list(zip(centred(0), held, strict=True)))

        return Attempt(center, build, alone)

    def _error(self, attempt: Attempt[Data]) -> float:
        """The error expected over all gaps: in an empty slice, only the centre predicts."""
        assert attempt.validator.best is not None
        error = attempt.validator.best.error
        return math.sqrt((1 - self._empty) * error**2 + self._empty * attempt.alone**2)


def _share_in_empty_slices(method: Method, obs: Data) -> float:
    """Of the gaps. A slice that a graph predicts does not count."""
    modes = (
        k for k in range(len(obs.shape)) if k not in (method.option_values.get("graphs") or ())
    )
    empty = 1 - math.prod(float(np.mean(slice_counts(obs, mode) > 0)) for mode in modes)
    return empty and min(empty / (1 - len(obs) / math.prod(obs.shape)), 1.0)
