"""Multilinear multitask regression."""

import numpy as np
import pytest

pytest.importorskip("sklearn")

from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import manifold_tc as mtc
from manifold_tc.backends.homp.atoms import Atoms
from manifold_tc.backends.homp.multitask import MultitaskProblem
from manifold_tc.backends.homp.solver import UPDATES, pursue
from manifold_tc.estimators.multitask import MultitaskRegressor
from manifold_tc.solvers.driver import Control
from manifold_tc.terms.data import DataTerm
from manifold_tc.terms.designs import TaskDesign
from tests.helpers import even_cp, relative_error

WEIGHTS = even_cp((4, 8, 5), 2)


def samples(count, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    tasks, features = rng.integers((8, 5), size=(count, 2)), rng.normal(size=(count, 4))
    y = np.einsum("md,dm->m", features, WEIGHTS[:, tasks[:, 0], tasks[:, 1]])
    return np.column_stack([tasks, features]), y + noise * rng.normal(size=count)


def design_of(X):
    return TaskDesign(X[:, 2:], X[:, :2].astype(int), (8, 5))


def test_the_design_measures_and_has_an_adjoint():
    X, y = samples(60, noise=0)
    design, vector = design_of(X), np.random.default_rng(1).normal(size=60)
    np.testing.assert_allclose(design.measure(WEIGHTS), y)
    assert np.vdot(design.adjoint(vector), WEIGHTS) == pytest.approx(vector @ y)
    assert design.squared_norm() == pytest.approx(np.linalg.norm(design.matrix.toarray(), 2) ** 2)


@pytest.mark.parametrize("update", UPDATES)
def test_with_enough_atoms_it_is_a_ridge_model_for_each_task(update):
    X, y = samples(400)
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    problem = MultitaskProblem(DataTerm(mtc.Squared(), design_of(X), y, weights), 150, 40.0)
    solution = pursue(problem, Atoms(), Control(tol=1e-5), update, refine=True)
    assert np.all(np.diff([record.cost for record in solution.history]) < 0)
    rows = (X[:, 0] == 3) & (X[:, 1] == 2)
    ridge = Ridge(40.0, fit_intercept=False).fit(X[rows, 2:], y[rows], weights[rows])
    found = problem.tensor(solution.point).to_dense()[:, 3, 2]
    np.testing.assert_allclose(found, ridge.coef_, atol=1e-3)


@pytest.mark.slow
def test_it_predicts_a_task_that_has_no_sample():
    X, y = samples(1500)
    hidden = (X[:, 0] == 2) & (X[:, 1] == 1)
    model = MultitaskRegressor([0, 1]).fit(X[~hidden], y[~hidden])
    assert model.score(X[hidden], y[hidden]) > 0.9
    assert relative_error(model.coef_, WEIGHTS) < 0.06
    assert model.report_.error == min(candidate.error for candidate in model.report_.path)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_coefficients_are_in_the_features_own_units(fit_intercept):
    X, y = samples(300)
    X[:, 2:] = X[:, 2:] * [1e3, 1e-3, 1, 0] + [5, 0, 100, 7]
    model = MultitaskRegressor([0, 1], rank=5, reg=1, fit_intercept=fit_intercept).fit(X, y)
    first, second = X[:, :2].astype(int).T
    linear = np.einsum("md,dm->m", X[:, 2:], model.coef_[:, first, second])
    np.testing.assert_allclose(
        model.predict(X), linear + model.intercept_[first, second], atol=1e-9
    )
    assert model.intercept_.any() == fit_intercept


def test_tasks_that_do_not_differ_cost_nothing():
    X, _ = samples(600)
    y = X[:, 2:] @ [1, 2, 3, 4] + np.random.default_rng(1).normal(size=600)
    shared = RidgeCV().fit(X[:300, 2:], y[:300]).score(X[300:, 2:], y[300:])
    assert MultitaskRegressor([0, 1]).fit(X[:300], y[:300]).score(X[300:], y[300:]) > shared - 2e-3


def test_a_robust_loss_resists_outliers():
    X, y = samples(1500)
    y[::10] += 30
    robust, squared = (
        relative_error(
            MultitaskRegressor([0, 1], rank=8, reg=0.1, loss=loss).fit(X, y).coef_, WEIGHTS
        )
        for loss in ("cauchy", "squared")
    )
    assert robust < squared / 5


def test_balanced_tasks_weigh_by_their_size():
    X, y = samples(300)
    owner = design_of(X).owner
    counts = np.bincount(owner)
    balanced = MultitaskRegressor([0, 1], rank=3, reg=0, balance_tasks=True, fit_intercept=False)
    X[:, 2:] = np.sign(X[:, 2:])  # so that weights do not change the standardisation
    by_hand = MultitaskRegressor([0, 1], rank=3, reg=0, fit_intercept=False)
    by_hand.fit(X, y, counts.mean() / counts[owner])
    np.testing.assert_allclose(balanced.fit(X, y).coef_, by_hand.coef_, atol=1e-8)


def test_labels_by_name_in_a_frame():
    pandas = pytest.importorskip("pandas")
    X, y = samples(300)
    frame = pandas.DataFrame(X, columns=["shop", "year", *"abcd"])
    frame["shop"] = [f"{shop:03.0f}" for shop in frame["shop"]]
    frame["year"] = 2**60 + frame["year"].astype(int)  # equal as floats
    model = MultitaskRegressor(["shop", "year"], rank=4, reg=1).fit(frame, y)
    expected = MultitaskRegressor([0, 1], rank=4, reg=1).fit(X, y).predict(X)
    np.testing.assert_allclose(model.predict(frame), expected, atol=1e-9)
    assert model.labels_[0][7] == "007"
    by_position = cross_val_score(MultitaskRegressor([0, 1], rank=4, reg=1), X, y, cv=2)
    np.testing.assert_allclose(cross_val_score(model, frame, y, cv=2), by_position)
    frame.loc[5, "shop"] = "new"
    with pytest.raises(ValueError, match="'new' in row 5.*unknown="):
        model.predict(frame)
    shared = X[5, 2:] @ model.shared_coef_ + model.shared_intercept_
    assert model.set_params(unknown="shared").predict(frame)[5] == pytest.approx(shared)
    frame.loc[5, "shop"] = None
    with pytest.raises(ValueError, match="label is missing"):
        model.fit(frame, y)


def test_categories_and_dates_are_labels():
    pandas = pytest.importorskip("pandas")
    X, y = samples(200)
    X[:, 2] = np.round(X[:, 2])
    frame = pandas.DataFrame(X, columns=["shop", "day", *"abcd"]).astype({"a": "Int64"})
    frame["shop"] = pandas.Categorical([f"s{shop:.0f}" for shop in frame["shop"]])
    frame["day"] = pandas.to_datetime(frame["day"], unit="D")
    found = MultitaskRegressor(["shop", "day"], rank=2, reg=1).fit(frame, y).predict(frame)
    np.testing.assert_allclose(
        found, MultitaskRegressor([0, 1], rank=2, reg=1).fit(X, y).predict(X)
    )


def test_labels_alone_give_a_mean_for_each_task():
    X, _ = samples(400)
    y = (1 + X[:, 0]) * (2 + X[:, 1])
    model = MultitaskRegressor([0, 1], rank=10, reg=0).fit(X[:, :2], y)
    np.testing.assert_allclose(model.predict(X[:, :2]), y, atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"task_columns": [9]}, "no column 9"),
        ({"task_columns": [0, -6]}, "twice"),
        ({"loss": "logistic"}, "not one of the residual"),
        ({"folds": 1}, "at least 2"),
        ({"reg": -1}, "non-negative"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MultitaskRegressor(**options).fit(*samples(20))


@pytest.mark.slow
def test_scikit_learn_accepts_it():
    reason = "the shared ridge leaves out one row at a time, so a repeat is not a weight"
    failing = {"check_sample_weight_equivalence_on_dense_data": reason}
    check_estimator(MultitaskRegressor(folds=2), expected_failed_checks=failing, on_skip=None)
