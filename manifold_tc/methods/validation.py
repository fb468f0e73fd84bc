"""Scoring candidate options on held-out entries."""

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
from ..terms.losses import Loss, Squared
from ..terms.robust import RobustLoss
from .base import Data, Fit, Given, Method
from .fitting import fit_method
from .report import Candidate

F = TypeVar("F", bound=FactoredTensor)


@dataclass(frozen=True, eq=False)
class Trial:
    """One candidate, with its fit on each fold."""

    method: Any
    fits: tuple[Fit, ...]
    error: float

    def tensor(self, kind: type[F]) -> F:
        """The model of the first fold, which is of this `kind`."""
        tensor = self.fits[0].tensor
        assert isinstance(tensor, kind)
        return tensor


class SearchStopped(Exception):
    """Ends a search early, from wherever it is. The best trial so far stands."""

    def __init__(self, status: Status) -> None:
        self.status = status


def _error_sums(part: Observations, tensor: FactoredTensor, loss: Loss) -> np.ndarray:
    errors = loss.held_out_error(tensor.values_at(part.indices), part.values)
    if part.weights is None:
        return np.array([errors.sum(), len(part)])
    return np.array([errors @ part.weights, part.weights.sum()])


def metric_name(loss: Loss) -> str:
    """What held-out entries are scored by."""
    if isinstance(loss, Squared):
        return "RMSE"
    return "mean absolute error" if isinstance(loss, RobustLoss) else "mean loss"


def metric_of(mean: float, loss: Loss) -> float:
    """That metric, from the mean of the loss's `held_out_error`."""
    return math.sqrt(2 * mean) if isinstance(loss, Squared) else mean


def held_out_error(fits: list[Fit], parts: list[Entries]) -> float:
    """The error of each fit on its part, pooled."""
    sums = sum(
        total(part, _error_sums, fit.tensor, fit.method.loss_function)
        for fit, part in zip(fits, parts, strict=True)
    )
    mean = float(np.divide(*np.asarray(sums)))
    return metric_of(mean, fits[0].method.loss_function) if math.isfinite(mean) else math.inf


def constant_error(pairs: Sequence[tuple[float, Entries]], loss: Loss) -> float:
    """The pooled error of models that are one number each, on their parts."""
    models = (constant_tensor(part.shape, level) for level, part in pairs)
    fits = [Fit(Given(loss), model, math.nan, Status.CONVERGED) for model in models]
    return held_out_error(fits, [part for _, part in pairs])


class Validator(Generic[Data]):
    """Fits candidates on training entries, scores them on the rest, and keeps the best.

    A search may overwrite `best`, to prefer a simpler candidate that is about as good.
    """

    def __init__(
        self, obs: Data | Callable[[], Data], control: Control, splits: list[tuple[Data, Data]]
    ) -> None:
        self._obs, self.control, self.splits = obs, control, splits
        self.path: list[Candidate] = []
        self.best: Trial | None = None

    @property
    def obs(self) -> Data:
        """All the entries. Few searches read them, so a centred copy can wait until one does."""
        return self._obs() if callable(self._obs) else self._obs

    @property
    def train(self) -> Data:
        """The training entries of the first fold."""
        return self.splits[0][0]

    def error_of_the_mean(self, loss: Loss) -> float:
        """The held-out error of the training entries' mean, for a loss with no link."""
        mean = moments(self.train).mean
        return constant_error([(mean, held) for _, held in self.splits], loss)

    def release(self) -> None:
        """Free the layouts that fits have built on the training entries."""
        for train, _ in self.splits:
            train.cache.clear()

    def trial(
        self,
        method: Method,
        start: Trial | None = None,
        fit: Callable[[Method, Data, Control, Fit | None], Fit] = fit_method,
    ) -> Trial:
        """Fit and score `method`, warm-started from `start`. May raise `SearchStopped`."""
        options = {name: method.option_values.get(name) for name in ("rank", "reg")}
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
        if self.best is None or len(fits) == len(self.splits):
            self.path.append(Candidate(options["rank"] or fits[0].rank, options["reg"], error))
            if self.best is None or error < self.best.error:
                self.best = trial
        if stopped:
            raise SearchStopped(stopped)
        return trial
