"""Fitting candidate options to training entries, and scoring them on held-out ones.

A *split* is a pair ``(train, held)`` of entries. There is one, or one for each fold of a
cross-validation. Errors are in the loss's own metric, such as the RMSE for the squared loss, and
are pooled over the splits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.observations import Observations
from ..solvers.driver import Control
from ..solvers.status import Status
from ..tensors.cp import constant_tensor
from ..tensors.factored import FactoredTensor
from ..terms.losses import Loss
from .base import Data, Fit, Given, Method
from .fitting import fit_method
from .report import Candidate

F = TypeVar("F", bound=FactoredTensor)

#: ``fit(method, entries, control, start)``, like `fit_method`.
Fitter = Callable[[Any, Any, Control, Fit | None], Fit]


@dataclass(frozen=True, eq=False)
class Trial:
    """One candidate's options, its fit on each fold, and their held-out error."""

    method: Any
    fits: tuple[Fit, ...]
    error: float

    def tensor(self, kind: type[F]) -> F:
        """Return the model of the first fold, which is of this `kind`."""
        tensor = self.fits[0].tensor
        assert isinstance(tensor, kind)
        return tensor


def unscored_start(method: Method, tensor: FactoredTensor) -> Trial:
    """Wrap a model that no trial has produced, so that a trial on one split can start from it."""
    return Trial(method, (Fit(method, tensor, math.nan, Status.CONVERGED),), math.inf)


class SearchStopped(Exception):
    """Ends a search early, from wherever it is. The best trial so far stands."""

    def __init__(self, status: Status) -> None:
        self.status = status


def _error_sums(part: Observations, tensor: FactoredTensor, loss: Loss) -> np.ndarray:
    """Return the weighted sum of the entries' errors, and the sum of their weights."""
    errors = loss._held_out_error(tensor._values_at(part.indices), part.values)
    if part.weights is None:
        return np.array([errors.sum(), len(part)])
    return np.array([errors @ part.weights, part.weights.sum()])


def metric_name(loss: Loss) -> str:
    """Return the name of what held-out entries are scored by under `loss`, such as "RMSE"."""
    return loss._metric_name


def held_out_error(fits: Sequence[Fit], parts: Sequence[Entries]) -> float:
    """Return the pooled error of each fit on its part, or infinity if that is not finite."""
    sums = np.zeros(2)
    for fit, part in zip(fits, parts, strict=True):
        sums += total(part, _error_sums, fit.tensor, fit.method.loss_function)
    mean = float(sums[0] / sums[1])
    return fits[0].method.loss_function._metric(mean) if math.isfinite(mean) else math.inf


def constant_error(pairs: Sequence[tuple[float, Entries]], loss: Loss) -> float:
    """Return the pooled error of constant models, given as ``(level, held-out entries)``."""
    models = (constant_tensor(part.shape, level) for level, part in pairs)
    fits = [Fit(Given(loss), model, math.nan, Status.CONVERGED) for model in models]
    return held_out_error(fits, [part for _, part in pairs])


class Validator(Generic[Data]):
    """Fits candidates on training entries, scores them on the rest, and keeps the best.

    Parameters
    ----------
    obs : Entries, or a function that returns them
        All the entries. Few searches read them, so a centred copy can wait until one does.
    control : Control
        For every fit.
    splits : list of (train, held)

    Attributes
    ----------
    path : list of Candidate
        Every trial so far, for the report.
    best : Trial or None
        The trial with the lowest error, which stands if the search is stopped. A search that ends
        overwrites it with its choice, which may be simpler.
    pilot : Trial or None
        A fit at the options that were best under another centring. A search may start from it.
    """

    def __init__(
        self, obs: Data | Callable[[], Data], control: Control, splits: list[tuple[Data, Data]]
    ) -> None:
        self._obs = obs
        self.control = control
        self.splits = splits
        self.path: list[Candidate] = []
        self.best: Trial | None = None
        self.pilot: Trial | None = None

    @property
    def obs(self) -> Data:
        """All the entries."""
        return self._obs() if callable(self._obs) else self._obs

    @property
    def train(self) -> Data:
        """The training entries of the first fold."""
        return self.splits[0][0]

    def error_of_the_mean(self, loss: Loss) -> float:
        """Return the held-out error of the training entries' mean, for a loss with no link."""
        mean = moments(self.train).mean
        return constant_error([(mean, held) for _, held in self.splits], loss)

    def release(self) -> None:
        """Free the layouts that fits have built on the splits."""
        for train, held in self.splits:
            train._cache.clear()
            held._cache.clear()

    def trial(self, method: Method, start: Trial | None = None, fit: Fitter = fit_method) -> Trial:
        """Fit `method` to each fold's training entries, and score it on the held-out ones.

        Parameters
        ----------
        method : Method
            With every option given.
        start : Trial, optional
            Each fold's fit starts from its fit in this trial.
        fit : callable
            Stands in for `fit_method`.

        Returns
        -------
        Trial

        Raises
        ------
        SearchStopped
            After Ctrl-C, or once the time is up. `best` is set by then.
        """
        self.control.progress.describe(f"choosing options for {method.name}")
        fits: list[Fit] = []
        stopped = None
        for fold, (train, _) in enumerate(self.splits):
            fits.append(fit(method, train, self.control, start.fits[fold] if start else None))
            if fits[-1].status is Status.INTERRUPTED:
                stopped = Status.INTERRUPTED
            elif self.control.remaining <= 0:
                stopped = Status.MAX_TIME
            if stopped:
                break
        error = held_out_error(fits, [held for _, held in self.splits[: len(fits)]])
        trial = Trial(method, tuple(fits), error)
        # An error on some of the folds is not comparable, and serves only if there is no other.
        if self.best is None or len(fits) == len(self.splits):
            self._record(trial)
        if stopped:
            raise SearchStopped(stopped)
        return trial

    def _record(self, trial: Trial) -> None:
        """Add `trial` to the path, and make it the best if its error is the lowest."""
        options = trial.method._option_values
        rank = options.get("rank") or trial.fits[0].rank
        self.path.append(Candidate(rank, options.get("reg"), trial.error))
        if self.best is None or trial.error < self.best.error:
            self.best = trial
