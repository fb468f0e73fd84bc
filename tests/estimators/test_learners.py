import numpy as np
import pytest
from scipy.special import expit

from benchmarks.convex_reference import (
    inductive_optimum,
    nuclear,
    overlapped_norm,
    transductive_optimum,
    unfolded,
)
from tests.helpers import even_tucker, hide, random_tucker

pytest.importorskip("sklearn")

from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402

from manifold_tc.estimators.inductive import TensorClassifier  # noqa: E402
from manifold_tc.estimators.transductive import TransductiveClassifier  # noqa: E402

both = pytest.mark.parametrize("kind", [TensorClassifier, TransductiveClassifier])
early_stops = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def logistic(scores, labels):
    return np.nansum(np.logaddexp(0, -np.nan_to_num(labels) * scores)[~np.isnan(labels)])


def tiny(count):
    rng = np.random.default_rng(1)
    labels = hide(rng.choice([-1.0, 1.0], size=(count, 2)), 0.8)
    labels[:2] = [[1, -1], [-1, 1]]
    return 3 * rng.normal(size=(count, 3, 2)) + 1, labels


def clusters(count=60, noise=0.1):
    rng = np.random.default_rng(0)
    classes = np.arange(count) % 3
    centres = even_tucker((3, 6, 5), (3, 2, 2))
    return centres[classes] + noise * rng.normal(size=(count, 6, 5)), classes


@early_stops
@pytest.mark.parametrize(("reg", "weights"), [(0.5, (1, 1, 1)), (0.05, (1, 0, 0)), (2, (0, 2, 1))])
def test_inductive_optimum_and_gap_against_cvxpy(reg, weights):
    pytest.importorskip("cvxpy")
    X, y = tiny(14)
    best = inductive_optimum(X, y, reg, weights)
    for limit in (1, 4, 12, 2000):
        model = TensorClassifier(reg, weights=weights, max_iter=limit).fit(X, y)
        value = logistic(model.decision_function(X), y) + reg * overlapped_norm(
            model.coef_, weights
        )
        assert model.objective_ == pytest.approx(value, rel=1e-9)
        assert -1e-7 <= value / best - 1 <= model.gap_ + 1e-7
    assert model.gap_ <= 1e-5


@early_stops
@pytest.mark.parametrize(
    ("reg", "label_weight", "scale", "weights"),
    [(0.5, 2.0, None, (1, 1, 1)), (1.0, 0.7, 0.2, (1, 0, 0)), (0.2, 5.0, 3.0, (2, 0, 1))],
)
def test_transductive_optimum_and_gap_against_cvxpy(reg, label_weight, scale, weights):
    pytest.importorskip("cvxpy")
    X, y = tiny(6)
    X, others, factor = hide(X, 0.7), (0, *weights[1:]), scale or 1
    best = transductive_optimum(X, y, reg, weights, label_weight, factor)
    for limit in (1, 4, 12, 2000):
        model = TransductiveClassifier(
            reg, label_weight=label_weight, label_scale=scale, weights=weights, max_iter=limit
        ).fit(X, y)
        joint = nuclear(np.hstack([unfolded(model.features_, 0), factor * model.scores_]))
        value = (
            0.5 * np.nansum((model.features_ - X) ** 2)
            + label_weight * logistic(model.scores_ + model.intercept_, y)
            + reg * (weights[0] * joint + overlapped_norm(model.features_, others))
        )
        assert model.objective_ == pytest.approx(value, rel=1e-9)
        assert -1e-7 <= value / best - 1 <= model.gap_ + 1e-7
    assert model.gap_ <= 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [
        TensorClassifier(1.0, tol=1e-3),
        TransductiveClassifier(0.1, label_weight=0.1, label_scale=0.02, tol=1e-3),
    ],
)
def test_scikit_learn_conventions(model):
    results = check_estimator(model, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.slow
def test_multilinear_rank_beats_matrix_rank():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 10, 10))
    odds = unfolded(X, 0) @ unfolded(even_tucker((3, 10, 10), (2, 2, 2)), 0).T
    y = (rng.random(odds.shape) < expit(odds)).astype(int)
    errors = []
    for weights in (None, (1, 0, 0)):
        model = TensorClassifier(weights=weights).fit(X[:300], hide(y[:300], 0.5))
        assert model.reg_ == min(model.path_, key=lambda row: row["brier"])["reg"]
        errors.append(np.mean(model.predict(X[300:]) != y[300:]))
    assert errors[0] < min(0.2, errors[1] - 0.02)


@pytest.mark.slow
def test_soft_completion_finds_labels_and_features():
    rng = np.random.default_rng(0)
    X = random_tucker((60, 10, 10), (2, 2, 2))
    y = np.sign(unfolded(X, 0) @ rng.normal(size=(100, 4)))
    given = hide(y, 0.5, seed=1)
    model = TransductiveClassifier().fit(hide(X, 0.5, noise=0.02), given)
    hidden = np.isnan(given)
    assert np.array_equal(model.transduction_[~hidden], y[~hidden])
    assert np.mean(model.transduction_[hidden] != y[hidden]) < 0.1
    assert np.sqrt(np.mean((model.features_ - X) ** 2)) < 0.2
    assert np.mean(model.predict(hide(X, 0.5, seed=5)) != y) < 0.1


@pytest.mark.parametrize("unknown", [-1, np.nan, None])
def test_ways_to_mark_an_unlabelled_sample(unknown):
    X, classes = clusters()
    names = np.array(["cat", "dog", "eel"]) if unknown is None else np.arange(3)
    y = [*names[classes[:18]].tolist(), *[unknown] * 42]
    model = TransductiveClassifier(1.0, label_weight=1.0).fit(hide(X, 0.7), y)
    assert model.classes_.tolist() == names.tolist()
    assert model.transduction_.tolist() == names[classes].tolist()
    assert model.score(X, y) == 1.0
    np.testing.assert_allclose(model.label_distributions_.sum(axis=1), 1)


@pytest.mark.slow
@both
def test_the_choice_of_weights_ignores_units_and_survives_an_offset(kind):
    X, y = clusters(noise=1.0)
    plain = kind().fit(X[:30], y[:30]).predict_proba(X[30:])
    scaled = kind().fit(1e-8 * X[:30], y[:30]).predict_proba(1e-8 * X[30:])
    np.testing.assert_allclose(scaled, plain, atol=1e-2)
    assert kind().fit(X[:30] + 100, y[:30]).score(X[30:] + 100, y[30:]) > 0.85


@both
def test_a_task_with_one_class_or_no_label(kind):
    X, classes = clusters()
    y = np.column_stack([classes == 0, np.ones(60), np.zeros(60), np.full(60, np.nan)])
    model = kind(1.0).fit(X, y)
    assert model.gap_ <= 1e-5
    np.testing.assert_allclose(model.predict_proba(X)[:, 1:], [[1, 0, 0.5]] * 60, atol=1e-6)


def test_flat_samples_in_a_pipeline():
    X, y = clusters()
    pipeline = make_pipeline(StandardScaler(), TensorClassifier(1.0, sample_shape=(6, 5)))
    assert pipeline.fit(unfolded(X, 0), y).score(unfolded(X, 0), y) == 1.0
    assert pipeline[-1].coef_.shape == (3, 6, 5)


@both
def test_bad_input_names_its_cause(kind):
    X, y = clusters(12)
    for options, labels, message in [
        ({"reg": 0}, y, "reg must be a positive"),
        ({"cv": 1}, y, "cv must be an integer from 2"),
        ({"weights": (1, 1)}, y, "one weight for each mode"),
        ({"sample_shape": (5, 6)}, y, r"\(5, 6\) is expected"),
        ({}, np.ones(12), "one class"),
        ({}, np.full(12, np.nan), "no label"),
        ({}, np.column_stack([y - 1, y - 1]), "NaN for an unknown label"),
        ({}, y[:5], "inconsistent numbers of samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            kind(**options).fit(X, labels)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = kind(0.1, max_iter=1).fit(X, y)
    with pytest.raises(ValueError, match="is expected"):
        model.predict(X[:, :, :4])
