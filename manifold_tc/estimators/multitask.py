"""Multilinear multitask regression, as a scikit-learn estimator.

The model is that of Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank
tensor learning*. This file prepares the table, and `backends/homp/` runs the pursuit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import RidgeCV
from sklearn.utils import check_random_state
from sklearn.utils.validation import (
    _check_sample_weight,
    check_array,
    check_is_fitted,
    validate_data,
)

from ..backends.homp.atoms import Atoms
from ..backends.homp.multitask import MultitaskProblem
from ..backends.homp.multitask_search import pursue_to_end, search_multitask, split_tasks
from ..backends.homp.solver import UPDATES
from ..kernels.runtime import serial_blas
from ..methods.options import check_choice, check_count, check_reg
from ..solvers.driver import Control
from ..tensors.cp import CPTensor
from ..terms.data import DataTerm
from ..terms.designs import TaskDesign
from ..terms.losses import Loss, as_loss
from ._tasks import as_table, find_columns, learn_labels, locate_labels, split_columns

__all__ = ["MultitaskRegressor"]

_MAD_TO_DEVIATION = 1.4826  # for normal errors
_ROUNDING = 1e-12  # a feature that varies by less than this share of its mean is constant
_RIDGE_WEIGHTS = np.logspace(-6, 4, 21)  # for the shared model, in units of samples
# Reweighting ends once no fitted value moves by this share of the residuals' deviation.
_SETTLED = 1e-2
_MOST_REWEIGHTINGS = 30


class MultitaskRegressor(RegressorMixin, BaseEstimator):
    """One linear model for each task, where a task is a combination of labels.

    Every task starts from one shared ridge model. The departures ``w_t`` from it form a tensor
    of features × labels × ⋯ × labels, which matching pursuit builds from rank-one atoms::

        minimise  Σ_i weight_i · loss(shared(x_i) + ⟨x_i, w_task(i)⟩, y_i) + (reg/2) Σ_t ‖w_t‖²

    There ``x`` is standardised. A combination of labels that has no sample is predicted too.

    Parameters
    ----------
    task_columns : sequence of int or str
        The columns of X that hold labels, by position or by name. The rest are features.
    rank : int, optional
        The number of atoms. Left out, it is cross-validated.
    reg : float, optional
        The weight on the departures, in units of samples. Left out, it is cross-validated.
    update : {"relaxed", "plain", "orthogonal", "lipschitz"}
        As in `HoMP`.
    loss : str or Loss
        The squared loss, a robust one, or your own loss of the residual.
    fit_intercept : bool
    balance_tasks : bool
        Whether each task weighs the same, however many samples it has.
    unknown : {"error", "shared"}
        What `predict` does with a label that `fit` never saw: refuse, or use the shared model.
    folds : int
    random_state : int, RandomState or None

    Attributes
    ----------
    labels_ : list of arrays
        The sorted labels of each task column.
    coef_ : array of shape (features, labels, …, labels)
        Each task's coefficients, in the features' own units. It is built on request.
    intercept_ : array of shape (labels, …, labels)
    shared_coef_, shared_intercept_
        The shared model.
    tensor_ : CPTensor
        The departures from it, in the features' own units. The last row is the intercept's.
    rank_, reg_
        The values used. A rank of 0 means that the shared model alone did best.
    report_ : Report or None
        The candidates tried, and their cross-validated errors.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> shop, season, price = rng.integers(5, size=400), rng.integers(4, size=400), rng.random(400)
    >>> X, y = np.column_stack([shop, season, price]), (1 + shop) * (2 + season) * price
    >>> model = MultitaskRegressor(task_columns=[0, 1]).fit(X, y)
    >>> model.predict([[4, 2, 0.5]]).round(1).tolist(), model.coef_.shape
    ([10.0], (1, 5, 4))
    """

    def __init__(
        self,
        task_columns: Any = (),
        *,
        rank: int | None = None,
        reg: float | None = None,
        update: str = "relaxed",
        loss: str | Loss = "squared",
        fit_intercept: bool = True,
        balance_tasks: bool = False,
        unknown: str = "error",
        folds: int = 4,
        random_state: Any = 0,
    ) -> None:
        self.task_columns = task_columns
        self.rank = rank
        self.reg = reg
        self.update = update
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.balance_tasks = balance_tasks
        self.unknown = unknown
        self.folds = folds
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> MultitaskRegressor:
        """Fit to a table of labels and features, and one target for each row."""
        rank, reg, loss = self._check_options()
        table, y = validate_data(
            self,
            as_table(X),
            y,
            dtype=None,
            y_numeric=True,
            ensure_all_finite=False,
            ensure_min_samples=2,
        )
        names = getattr(self, "feature_names_in_", None)
        self._columns = find_columns(self.task_columns, table.shape[1], names)
        labels, features = split_columns(X, table, self._columns)
        weights = _check_sample_weight(sample_weight, features, ensure_non_negative=True)
        used = weights > 0
        y = check_array(y, ensure_2d=False)
        features, y, weights = features[used], y[used], weights[used]
        self.labels_, tasks = learn_labels([column[used] for column in labels], len(y))
        shape = tuple(len(known) for known in self.labels_) or (1,)

        centre = np.zeros(features.shape[1])
        if self.fit_intercept:
            centre = np.average(features, 0, weights)
        scale = np.sqrt(np.average((features - centre) ** 2, 0, weights))
        scale[scale <= _ROUNDING * np.abs(centre)] = np.inf  # a constant feature says nothing
        ones = np.full(len(y), float(bool(self.fit_intercept)))
        design = TaskDesign(np.column_stack([(features - centre) / scale, ones]), tasks, shape)
        if self.balance_tasks:
            totals = np.bincount(design.owner, weights)
            weights = weights * totals.mean() / totals[design.owner]

        with serial_blas():
            shared, loss = _shared_model(design.features, y.astype(float), weights, loss)
            data = DataTerm(loss, design, y - design.features @ shared, weights)
            departures = self._pursue(data, tasks, rank, reg)

        def in_own_units(rows: np.ndarray) -> np.ndarray:
            """Undo the standardisation in rows of slopes, with the intercept's row last."""
            slopes = rows[:-1] / scale[:, None]
            return np.vstack([slopes, ones[0] * rows[-1] - centre @ slopes])

        shared = in_own_units(shared[:, None])[:, 0]
        self.shared_coef_, self.shared_intercept_ = shared[:-1], float(shared[-1])
        self.tensor_ = CPTensor((in_own_units(departures.factors[0]), *departures.factors[1:]))
        return self

    def _check_options(self) -> tuple[int | None, float | None, Loss]:
        """Refuse bad options, and give the rank, the weight and the loss."""
        check_choice(self.update, UPDATES, "update")
        check_choice(self.unknown, ("error", "shared"), "unknown")
        if (check_count(self.folds, "folds") or 0) < 2:
            raise ValueError(f"folds must be at least 2; got {self.folds!r}.")
        loss = as_loss(self.loss)
        if loss._has_link:
            raise ValueError(
                f"The {type(loss).__name__} loss is not one of the residual. Use the squared loss "
                "or a robust one."
            )
        if not loss._is_smooth:
            raise ValueError(f"The {loss.name!r} loss is not smooth. Use 'huber' or 'cauchy'.")
        return check_count(self.rank), check_reg(self.reg), loss

    def _pursue(
        self, data: DataTerm, tasks: np.ndarray, rank: int | None, reg: float | None
    ) -> CPTensor:
        """Fit the departures from the shared model, after choosing a rank or weight left out."""
        random = check_random_state(self.random_state)
        control = Control(seed=int(random.randint(2**31)))
        self.report_ = None
        if rank is None or reg is None:
            folds = split_tasks(data, tasks, self.folds, control.seed)
            best, self.report_ = search_multitask(folds, rank, reg, control, self.update)
            rank, reg = cast(int, best.rank), best.reg
        assert rank is not None and reg is not None
        problem = MultitaskProblem(data, rank, reg)
        atoms = pursue_to_end(problem, Atoms(), control, self.update)
        self.rank_, self.reg_ = len(atoms), reg
        return problem.tensor(atoms)

    def predict(self, X: Any) -> np.ndarray:
        """The prediction for each row."""
        check_is_fitted(self)
        table = validate_data(self, as_table(X), reset=False, dtype=None, ensure_all_finite=False)
        labels, features = split_columns(X, table, self._columns)
        tasks = locate_labels(labels, self.labels_, len(table), self._columns, self.unknown)
        slopes, *factors = self.tensor_.factors
        terms = features @ slopes[:-1] + slopes[-1]
        for factor, column in zip(factors, tasks.T, strict=True):
            # An unseen label is −1, and leaves the shared model alone.
            terms *= factor[column] * (column >= 0)[:, None]
        return features @ self.shared_coef_ + self.shared_intercept_ + terms.sum(axis=1)

    @property
    def coef_(self) -> np.ndarray:
        slopes, *factors = self.tensor_.factors
        shared = self.shared_coef_.reshape(-1, *[1] * len(factors))
        return shared + CPTensor((slopes, *factors)).to_dense()[:-1]

    @property
    def intercept_(self) -> np.ndarray:
        slopes, *factors = self.tensor_.factors
        return self.shared_intercept_ + CPTensor((slopes[-1:], *factors)).to_dense()[0]


def _shared_model(
    features: np.ndarray, y: np.ndarray, weights: np.ndarray, loss: Loss
) -> tuple[np.ndarray, Loss]:
    """Fit one ridge model to all tasks, by reweighted least squares.

    The last feature is 1 where there is an intercept, and else 0. Returns the coefficients, with
    the intercept last, and the loss with any scale that was left out set from the residuals.
    """
    ridge = RidgeCV(_RIDGE_WEIGHTS * weights.mean(), fit_intercept=bool(features[0, -1]))
    scaled, fitted, working = loss, np.zeros(len(y)), weights
    for _ in range(1 if loss._is_plain_squared else _MOST_REWEIGHTINGS):
        before = fitted
        fitted = ridge.fit(features, y, working).predict(features)
        deviation = _MAD_TO_DEVIATION * float(np.median(np.abs(y - fitted)))
        deviation = deviation or float(np.std(y)) or 1.0  # most residuals may be exactly 0
        if loss._needs_scale:
            scaled = replace(loss, scale=loss._efficient_scale * deviation)  # type: ignore[attr-defined, type-var]
        working = weights * scaled._working_weight(fitted, y)
        if np.abs(fitted - before).max() < _SETTLED * deviation:
            break
    return np.append(ridge.coef_[:-1], ridge.intercept_), scaled
