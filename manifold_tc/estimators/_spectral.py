"""What the two nuclear-norm classifiers share: checks, solving, and the choice of weights.

Both come from Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors: a framework
based on convex optimization and spectral regularization*. A *setting* is a tuple of the weights
that a classifier may choose: ``(reg,)`` or ``(reg, label_weight)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..backends.convex.learning import InductiveProblem, TransductiveProblem
from ..data.indices import is_integer
from ..data.messages import FitWarning, warn
from ..data.values import as_real
from ..methods.paths import Path, warm_started
from ..problems.structures import Parts
from ..solvers.composite import solve_composite
from ..solvers.douglas_rachford import douglas_rachford
from ..solvers.driver import Control
from ..solvers.splitting import Memory
from ..solvers.status import Status
from ..terms.mode_weights import check_weights, weights_for
from ._labels import LabelCode, encode, read_labels

Learning = InductiveProblem | TransductiveProblem
#: Each step of a path multiplies reg by this.
PATH_RATIO = 0.25
#: The most steps on a path.
PATH_LENGTH = 8

# Factors from 1 to 4, by which scores may be stretched before they are judged.
_STRETCHES = 2 ** np.linspace(0, 2, 5)
# A fold's fit only has to rank the settings, so it is rough.
_FOLD_TOLERANCE = 3e-3
_FOLD_ITERATIONS = 60
# A setting counts as better or worse than the best if its error differs by this share.
_CLEAR_CHANGE = 0.01
# Below this share of the first error, the path has left the flat stretch at its start.
_LEFT_PLATEAU = 0.95


class UnconvergedWarning(FitWarning, ConvergenceWarning):
    """A `FitWarning` that scikit-learn's filters for `ConvergenceWarning` also catch."""


@dataclass(frozen=True, eq=False)
class Solved:
    """The end of a run, and what a later one needs to start from it."""

    parts: Parts
    memory: Memory
    objective: float
    gap: float
    iterations: int
    status: Status


def solve(problem: Learning, start: Solved | None, tol: float, limit: int) -> Solved:
    """Run Douglas–Rachford to a relative duality gap of `tol`, or for `limit` iterations."""
    point, earlier = None, None
    if start is not None:
        point, earlier = problem.point(start.parts), start.memory
    control = Control(tol=tol, max_iterations=limit)
    with problem._threads():
        solution, run = solve_composite(douglas_rachford, problem, point, control, earlier=earlier)
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return Solved(run.best, run.memory(), run.cost, run.gap, len(solution.history), solution.status)


@dataclass(frozen=True, eq=False)
class _ScoredSetting:
    """A setting of the weights, its cross-validated error, and its fit on each fold."""

    setting: tuple[float, ...]
    error: float
    fits: list[Solved | None]


class Search:
    """Scores settings by cross-validation on the known labels, each fold from its last fit.

    `build(signs, *setting)` makes the problem, and `folds` are masks of the labels to hold out.
    `path` collects each setting that was tried with its error, and `best` is the best of them.
    """

    def __init__(
        self, build: Callable[..., Learning], signs: np.ndarray, folds: list[np.ndarray]
    ) -> None:
        self._build, self._signs, self._folds = build, signs, folds
        self.path: list[tuple[tuple[float, ...], float]] = []
        self.best = _ScoredSetting((), math.inf, [None] * len(folds))

    def follow(self, settings: Iterable[tuple[float, ...]], patience: int = 2) -> None:
        """Go on from the best so far, until `patience` settings in a row have gained nothing."""

        def miss(trial: _ScoredSetting, best: _ScoredSetting) -> bool:
            # Strong weights all give nearly the same empty model, and that is no reason to stop.
            first_error = self.path[0][1]
            clearly_worse = trial.error >= (1 + _CLEAR_CHANGE) * best.error
            return clearly_worse or best.error <= _LEFT_PLATEAU * first_error

        path = Path(miss, gain=_CLEAR_CHANGE, patience=patience, best=self.best)
        self.best = path.follow(warm_started(self._score, settings, self.best))

    def _score(self, setting: tuple[float, ...], last: _ScoredSetting | None) -> _ScoredSetting:
        """Cross-validate a setting by the Brier score, which is less noisy than the error rate.

        The penalty shrinks the scores, which harms probabilities and not decisions, so they may
        be stretched first.
        """
        fits: list[Solved | None] = []
        margins = []
        for held, start in zip(self._folds, (last or self.best).fits, strict=True):
            problem = self._build(np.where(held, 0, self._signs), *setting)
            fit = solve(problem, start, _FOLD_TOLERANCE, _FOLD_ITERATIONS)
            fits.append(fit)
            margins.append(problem.scores(fit.parts)[held] * self._signs[held])
        stretched = np.multiply.outer(_STRETCHES, np.concatenate(margins))
        error = float(np.mean(expit(-stretched) ** 2, axis=1).min())
        self.path.append((setting, error))
        return _ScoredSetting(setting, error, fits)


class SpectralClassifier(ClassifierMixin, BaseEstimator):
    """A classifier of tensors with one score for each task."""

    _transductive = False
    weights: Any
    sample_shape: Any
    cv: int
    tol: float
    max_iter: int
    random_state: Any
    sample_shape_: tuple[int, ...]
    _code: LabelCode

    def _scores(self, features: np.ndarray) -> np.ndarray:
        """Compute the log-odds of checked features, as samples × tasks."""
        raise NotImplementedError

    def _features(self, X: Any, reset: bool) -> np.ndarray:
        """Check `X`, and give it as floats of shape samples × the shape of a sample.

        `reset` is true in `fit`, which sets the shape that later calls must match.
        """
        if np.ma.isMaskedArray(X):
            X = as_real(X, "X")
        finite = "allow-nan" if self._transductive else True
        X = validate_data(
            self, X, reset=reset, allow_nd=True, dtype=np.float64, ensure_all_finite=finite
        )
        shape = self.sample_shape if reset else self.sample_shape_
        shape = X.shape[1:] if shape is None else tuple(np.atleast_1d(shape).tolist())
        if min(shape, default=0) < 1 or X.shape[1:] not in (shape, (math.prod(shape),)):
            raise ValueError(
                f"The samples in X have shape {X.shape[1:]}, and {shape} is expected. "
                "Pass samples of that shape, or flattened in C order."
            )
        return X.reshape(len(X), *shape)

    def _prepare(self, X: Any, y: Any, **positive: Any) -> tuple[np.ndarray, np.ndarray]:
        """Check the options and the data, and return the features and the labels' signs.

        `positive` holds the options, by name, that must be positive numbers or None.
        """
        for name, value in positive.items():
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive number, or None; got {value!r}.")
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a non-negative number; got {self.tol!r}.")
        for name, least in (("cv", 2), ("max_iter", 1)):
            value = getattr(self, name)
            if not is_integer(value) or value < least:
                raise ValueError(f"{name} must be an integer from {least}; got {value!r}.")
        features = self._features(X, reset=True)
        self._code, signs = encode(y, minus_one_unlabelled=self._transductive)
        check_consistent_length(features, signs)
        self.sample_shape_ = features.shape[1:]
        return features, signs

    def _mode_weights(self, shape: tuple[int, ...]) -> np.ndarray:
        """Resolve the option `weights` into one number for each mode of `shape`."""
        return np.array(weights_for(check_weights(self.weights, zero_allowed=True), shape))

    def _search(self, build: Callable[..., Learning], signs: np.ndarray) -> Search:
        """Set up cross-validation on `cv` folds of the known labels."""
        rng = check_random_state(self.random_state)
        return Search(build, signs, self._code.folds(signs, self.cv, rng))

    def _finish(self, problem: Learning, search: Search) -> Solved:
        """Fit all the labels, from the best fit of the search."""
        fit = solve(problem, search.best.fits[0], self.tol, self.max_iter)
        if fit.status is Status.MAX_ITERATIONS:
            fact = (
                f"The duality gap is {fit.gap:.1e} after {fit.iterations} iterations, above "
                f"tol={self.tol:g}."
            )
            remedy = "Raise max_iter or reg, or loosen tol."
            warn(UnconvergedWarning(fact, remedy, code="not-converged"))
        tasks = len(fit.parts[-1])
        self.classes_ = np.arange(tasks) if self._code.multilabel else self._code.values
        self.gap_, self.n_iter_ = fit.gap, fit.iterations
        return fit

    def _checked_scores(self, X: Any) -> np.ndarray:
        """Compute the log-odds of a user's `X`, after checking it and that there is a fit."""
        check_is_fitted(self, "classes_")
        return self._scores(self._features(X, reset=False))

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each task: a vector for two classes, else samples × tasks."""
        scores = self._checked_scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most likely labels, in the form that `fit` was given."""
        scores = self._checked_scores(X)
        return self._code.classes(scores)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, or of a yes in each column of a label matrix."""
        scores = self._checked_scores(X)
        return self._code.probabilities(scores)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of labelled samples whose known labels are all predicted right."""
        predicted, (labels, known) = self.predict(X), read_labels(y)
        if labels.shape != predicted.shape:
            raise ValueError(f"y has shape {labels.shape}, and {predicted.shape} is expected.")
        if self._transductive and labels.ndim == 1 and -1 not in self.classes_.tolist():
            known[known.copy()] = labels[known] != -1
        wrong = np.zeros_like(known)
        wrong[known] = labels[known] != predicted[known]
        counted = np.flatnonzero(known.reshape(len(known), -1).any(axis=1))
        if len(counted) == 0:
            raise ValueError("y holds no known label to score against.")
        weights = None if sample_weight is None else np.asarray(sample_weight)[counted]
        all_right = ~wrong[counted].reshape(len(counted), -1).any(axis=1)
        return float(np.average(all_right, weights=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self._transductive
        tags.classifier_tags.multi_label = True
        return tags
