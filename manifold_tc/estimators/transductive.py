"""Soft completion: incomplete tensor features and incomplete labels, completed together.

This is the transductive model of Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with
tensors: a framework based on convex optimization and spectral regularization*.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.convex.learning import LabelTerm, TransductiveProblem
from ..backends.convex.problem import RANK_SHARE
from ..data.memory import require_dense
from ..tensors.spectra import exact_spectrum, mode_ranks, spectral_norm
from ._spectral import PATH_LENGTH, PATH_RATIO, Learning, Search, SpectralClassifier

# Labels should follow the features' subspace without bending it, so they enter the norm small.
_LABEL_SHARE = 0.02
# A strength is label_weight / reg, as a multiple of the ratio at which the labels begin to pull
# the scores out of the features' span. The search starts at the first, and goes up or else down.
_FIRST_STRENGTH = 2.0
_HIGHER_STRENGTHS = (8.0, 32.0, 128.0)
_LOWER_STRENGTHS = (0.5, 0.125)
_NEGLIGIBLE = 1e-9  # a singular value below this share of the largest is rounding


class TransductiveClassifier(SpectralClassifier):
    """Completes the gaps in the features and the unknown labels of the same samples.

    Minimises, by Douglas–Rachford splitting, over latent features ``F``, scores ``S`` and ``b``::

        ½‖F_Ω − X_Ω‖² + label_weight Σ_nt log(1 + exp(−y_nt (S_nt + b_t)))
            + reg (weights[0] ‖[F_0, label_scale · S]‖_* + Σ_{k>0} weights[k] ‖F_k‖_*)

    where ``F_k`` unfolds the samples × sample-shape tensor along mode ``k``. Two classes make one
    task, more classes one task each, and a label matrix one task for each column.

    Parameters
    ----------
    reg, label_weight : float, optional
        Each one left out is chosen by cross-validation on the labels, along a warm-started path.
    label_scale : float, optional
        The size of a unit score in the features' units. It is 1 if `reg` is given, and otherwise
        2% of their root mean square, which makes the choice independent of the units.
    weights : sequence of float or "scaled", optional
        A positive one for the samples, then one for each mode of a sample; 1 by default.
        ``(1, 0, 0)`` treats matrix samples as vectors. "scaled" is ``1/√n_k``.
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
    transduction_ : array
        The labels of the fitted samples: the known ones as given, and the rest predicted.
    label_distributions_ : array
        The model's probabilities for them, laid out as by `predict_proba`.
    features_ : (samples, *sample_shape) array
        The latent features ``F``: gaps filled, and noise removed.
    scores_, intercept_ : arrays
        ``S`` and ``b``.
    rank_ : tuple of int
        For each mode of `features_`, its singular values above 1% of the largest.
    reg_, label_weight_, label_scale_, objective_, gap_, n_iter_
        The weights used, the objective, a bound on its relative excess, and the iterations.
    path_ : list of dict
        Each `reg` and `label_weight` that was tried, with its cross-validated `brier` score.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = np.multiply.outer([2.0, -1, 1, -2, 3, -3] * 3, np.ones((4, 4)))
    >>> X[rng.random(X.shape) < 0.3] = np.nan
    >>> y = [1, 0] * 7 + [-1] * 4
    >>> TransductiveClassifier().fit_predict(X, y)[-4:].tolist()
    [1, 0, 1, 0]
    """

    _transductive = True

    def __init__(
        self,
        reg: float | None = None,
        *,
        label_weight: float | None = None,
        label_scale: float | None = None,
        weights: Any = None,
        sample_shape: tuple[int, ...] | None = None,
        cv: int = 3,
        tol: float = 1e-5,
        max_iter: int = 2000,
        random_state: Any = 0,
    ) -> None:
        self.reg = reg
        self.label_weight = label_weight
        self.label_scale = label_scale
        self.weights = weights
        self.sample_shape = sample_shape
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> TransductiveClassifier:
        """Fit samples along the first axis of `X` to classes, or to a matrix of 0/1 or ±1.

        NaN is unknown in both. In a vector of classes so is −1, unless it is one of only two.
        """
        features, signs = self._prepare(
            X, y, reg=self.reg, label_weight=self.label_weight, label_scale=self.label_scale
        )
        weights = self._mode_weights(features.shape)
        if weights[0] == 0:
            raise ValueError("weights[0] must be positive: it is what ties labels to features.")
        if np.isnan(features).all():
            raise ValueError("X has no observed entry. At least one value must be known.")
        # Dense copies of X at the peak: the solver's own, and each fold's warm starts.
        copies = 4 * features.ndim + 12 + 3 * self.cv * (1 + features.ndim / 2)
        remedy = "Fill X by complete() with 'tucker' or 'cp', and fit TensorClassifier."
        require_dense(features.shape, copies, type(self).__name__, remedy)

        default_scale = 1.0
        if self.reg is None:
            default_scale = _LABEL_SHARE * float(np.sqrt(np.nanmean(features**2))) or 1.0
        scale = self.label_scale_ = float(self.label_scale or default_scale)
        features = features / scale

        def build(known: np.ndarray, reg: float, label_weight: float) -> TransductiveProblem:
            levels = (reg / scale * weights).tolist()
            return TransductiveProblem(features, known, levels, label_weight / scale**2)

        # At this label_weight / reg, the labels begin to pull the scores out of the features' span.
        pull = scale * weights[0] / (spectral_norm(LabelTerm(signs).first_slope) or 1.0)
        search = self._search(build, signs)
        self.reg_, self.label_weight_ = self._choose_weights(search, build, signs, pull)

        problem = build(signs, self.reg_, self.label_weight_)
        fit = self._finish(problem, search)
        self.features_, self.scores_ = scale * fit.parts[0], fit.parts[1]
        self.intercept_ = problem.labels.intercepts(fit.parts[2])
        self.objective_ = scale**2 * fit.objective
        self.rank_ = mode_ranks(fit.parts[0], RANK_SHARE)
        self.path_ = [{"reg": r, "label_weight": w, "brier": e} for (r, w), e in search.path]
        scores = self.scores_ + self.intercept_
        self.label_distributions_ = self._code.probabilities(scores)
        self.transduction_ = self._code.classes(np.where(signs == 0, scores, signs))
        self._keep_subspace(self.reg_ * weights.sum())
        return self

    def fit_predict(self, X: Any, y: Any) -> np.ndarray:
        """Fit, and return `transduction_`."""
        return self.fit(X, y).transduction_

    def _choose_weights(
        self, search: Search, build: Callable[..., Learning], signs: np.ndarray, pull: float
    ) -> tuple[float, ...]:
        """Cross-validate `reg` and then `label_weight`, each if it was left out, and give both.

        `pull` is the ratio of `label_weight` to `reg` that has the strength 1.
        """

        def setting(reg: float, strength: float) -> tuple[float, float]:
            return float(reg), float(self.label_weight or strength * pull * reg)

        if self.reg is None:
            top = build(signs, 1.0, 1.0).zero_scale()  # the reg from which the model is 0
            regs = [top * PATH_RATIO**power for power in range(1, PATH_LENGTH + 1)]
            search.follow(setting(reg, _FIRST_STRENGTH) for reg in regs)
        reg = self.reg or search.best.setting[0]
        if self.label_weight is None:
            strengths = list(_HIGHER_STRENGTHS)
            if self.reg is not None:  # no path over reg has tried the first strength
                strengths.insert(0, _FIRST_STRENGTH)
            search.follow((setting(reg, strength) for strength in strengths), patience=1)
            if search.best.setting == setting(reg, _FIRST_STRENGTH):
                search.follow((setting(reg, strength) for strength in _LOWER_STRENGTHS), patience=1)
        return search.best.setting or setting(reg, 0.0)  # both were given, and nothing was tried

    def _keep_subspace(self, ridge: float) -> None:
        """Keep what `_scores` needs to place new samples among the fitted ones.

        The nuclear norm of ``[F_0, S] = U Vᵀ`` is the least ``(‖U‖² + ‖V‖²)/2``. So with ``V``
        fixed, a new sample's row of ``U`` is a ridge regression, of weight `ridge`.
        """
        flat = self.features_.reshape(len(self.features_), -1)
        vectors, values = exact_spectrum(np.hstack([flat, self.label_scale_ * self.scores_]).T)
        kept = values > _NEGLIGIBLE * values[0]
        loadings = vectors[:, kept] * np.sqrt(values[kept])
        self._feature_loadings = loadings[: flat.shape[1]]
        self._score_loadings = loadings[flat.shape[1] :] / self.label_scale_
        self._ridge = ridge

    def _scores(self, features: np.ndarray) -> np.ndarray:
        """Place new samples in the fitted subspace by ridge regression, and give their scores."""
        flat = features.reshape(len(features), -1)
        ridge = self._ridge * np.eye(self._feature_loadings.shape[1])
        scores = np.empty((len(flat), len(self.intercept_)))
        # Samples with the same gaps share one linear system.
        patterns: dict[bytes, list[int]] = {}
        for row, gaps in enumerate(np.isnan(flat)):
            patterns.setdefault(gaps.tobytes(), []).append(row)
        for rows in patterns.values():
            known = ~np.isnan(flat[rows[0]])
            basis = self._feature_loadings[known]
            places = np.linalg.solve(basis.T @ basis + ridge, (flat[rows][:, known] @ basis).T)
            scores[rows] = (self._score_loadings @ places).T
        return scores + self.intercept_
