"""Logistic classification of matrices and tensors, with weights of low multilinear rank.

This is the inductive model of Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with
tensors: a framework based on convex optimization and spectral regularization*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends.convex.learning import InductiveProblem
from ..backends.convex.problem import RANK_SHARE
from ..tensors.spectra import mode_ranks
from ._spectral import PATH_LENGTH, PATH_RATIO, SpectralClassifier


class TensorClassifier(SpectralClassifier):
    """A linear classifier for several tasks, whose stacked weights have low multilinear rank.

    Minimises, by Douglas–Rachford splitting, over the known labels ``y = ±1``::

        Σ_nt log(1 + exp(−y_nt (⟨X_n, W_t⟩ + b_t))) + reg Σ_k weights[k] ‖W_k‖_*

    where ``W_k`` unfolds the tasks × sample-shape tensor `coef_` along mode ``k``. Two classes make
    one task, more classes one task each, and a label matrix one task for each column.

    Parameters
    ----------
    reg : float, optional
        Left out, it is chosen by cross-validation along a warm-started path.
    weights : sequence of float or "scaled", optional
        One for the tasks, then one for each mode of a sample; 1 by default. ``(1, 0, 0)`` treats
        matrix samples as vectors. "scaled" is ``1/√n_k``.
    sample_shape : tuple of int, optional
        The shape of one sample, where `X` comes flattened, as from a pipeline.
    cv : int
        The number of folds.
    tol : float
        The relative duality gap at which the fit stops.
    max_iter : int
        A limit on the iterations of the final fit.
    random_state : int, RandomState or None
        Seeds the folds.

    Attributes
    ----------
    coef_ : (tasks, *sample_shape) array
    intercept_ : (tasks,) array
    rank_ : tuple of int
        For each mode of `coef_`, its singular values above 1% of the largest.
    reg_, objective_, gap_, n_iter_
        The weight used, the objective, a bound on its relative excess, and the iterations.
    path_ : list of dict
        Each `reg` that was tried, with its cross-validated `brier` score.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 4, 5))
    >>> y = X[:, 0, :].sum(axis=1) > 0
    >>> model = TensorClassifier(reg=15.0).fit(X, y)
    >>> model.rank_, model.score(X, y) > 0.9
    ((1, 1, 1), True)
    """

    def __init__(
        self,
        reg: float | None = None,
        *,
        weights: Any = None,
        sample_shape: tuple[int, ...] | None = None,
        cv: int = 3,
        tol: float = 1e-5,
        max_iter: int = 2000,
        random_state: Any = 0,
    ) -> None:
        self.reg = reg
        self.weights = weights
        self.sample_shape = sample_shape
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> TensorClassifier:
        """Fit samples along the first axis of `X` to classes, or to a matrix of 0/1 or ±1.

        NaN in `y` is an unknown label, so each task may have samples of its own.
        """
        features, signs = self._prepare(X, y, reg=self.reg)
        weights = self._mode_weights((signs.shape[1], *features.shape[1:]))
        labelled = signs.any(axis=1)
        features, signs = features[labelled], signs[labelled]
        # A change of variables that leaves the optimum alone, since the intercept is free.
        centre = features.mean(axis=0)
        features -= centre
        size = float(np.linalg.norm(features)) / np.sqrt(features.size) or 1.0
        features /= size

        def build(known: np.ndarray, reg: float) -> InductiveProblem:
            return InductiveProblem(features, known, (reg / size * weights).tolist())

        search = self._search(build, signs)
        if self.reg is None:
            top = build(signs, 1.0).zero_scale()  # the reg from which all coefficients are 0
            search.follow((top * PATH_RATIO**power,) for power in range(1, PATH_LENGTH + 1))
            # The path's steps are fourfold, so try halfway to each neighbour.
            (coarse,) = search.best.setting
            search.follow([(coarse * 2,), (coarse / 2,)])
        self.reg_ = float(search.best.setting[0] if self.reg is None else self.reg)
        problem = build(signs, self.reg_)
        fit = self._finish(problem, search)
        self.coef_ = fit.parts[0] / size
        shift = self.coef_.reshape(len(self.coef_), -1) @ centre.ravel()
        self.intercept_ = problem.labels.intercepts(fit.parts[1]) - shift
        self.rank_ = mode_ranks(fit.parts[0], RANK_SHARE)
        self.objective_ = fit.objective
        self.path_ = [{"reg": reg, "brier": error} for (reg,), error in search.path]
        return self

    def _scores(self, features: np.ndarray) -> np.ndarray:
        """Compute ``⟨X_n, W_t⟩ + b_t`` for each sample and task."""
        flat = self.coef_.reshape(len(self.coef_), -1)
        return features.reshape(len(features), -1) @ flat.T + self.intercept_
