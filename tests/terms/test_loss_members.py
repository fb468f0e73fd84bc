"""What a loss says of itself, above all by default for a user's own."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import special

import manifold_tc as mtc
from manifold_tc.terms.losses import as_loss

RESIDUAL = ["squared", "huber", "generalized_huber", "l1_l2", "fair", "cauchy", "l1", "capped_l1"]


class LogCosh(mtc.Loss):
    def value(self, predicted, observed):
        return np.logaddexp(predicted - observed, observed - predicted) - np.log(2)

    def derivative(self, predicted, observed):
        return np.tanh(predicted - observed)


class Weighted(mtc.Loss):
    """Squares, with a weight that is a function of the observed value."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, predicted, observed):
        return self.weight(observed) * (predicted - observed) ** 2 / 2

    def derivative(self, predicted, observed):
        return self.weight(observed) * (predicted - observed)


class Softplus(LogCosh):
    def mean(self, predicted):
        return np.logaddexp(0, predicted)


class Positive(LogCosh):
    def check(self, observed):
        if observed.min() < 0:
            raise ValueError("Values must be positive.")


class Tilted(mtc.Squared):
    def value(self, predicted, observed):
        return predicted**2 / 2 - predicted * observed


@pytest.mark.parametrize("loss", [*map(as_loss, RESIDUAL), mtc.Cauchy(1e-9), LogCosh()])
def test_a_loss_of_the_residual_is_recognised(loss):
    values = 1e6 + np.random.default_rng(0).normal(size=5000)
    assert loss._reads_residual_only()
    assert loss._reads_residual_only(values)


@pytest.mark.parametrize(
    "loss",
    [
        mtc.Logistic(),
        mtc.Poisson(),
        Softplus(),
        Positive(),
        Tilted(),
        Weighted(lambda y: 1 / np.maximum(np.abs(y), 1)),
        Weighted(lambda y: 1 / y**2),
        Weighted(lambda y: np.where(y == 0, 0.1, 1.0)),
        Weighted(lambda y: np.arange(50.0)),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_any_other_loss_is_not_taken_for_one(loss):
    assert not loss._reads_residual_only(np.linspace(1, 2, 50))


def test_a_limit_of_detection_is_found_in_the_data():
    censored = Weighted(lambda y: np.where(y == 0.05, 0.1, 1.0))
    values = np.random.default_rng(0).random(10_000) + 0.1
    assert censored._reads_residual_only(values)
    values[7] = 0.05
    assert not censored._reads_residual_only(values)


def test_only_the_squared_loss_itself_is_left_to_the_kernels():
    assert mtc.Squared()._is_plain_squared
    assert not any(loss._is_plain_squared for loss in (Tilted(), LogCosh(), mtc.Huber()))


def test_links_are_named_and_compared_by_their_means():
    losses = [mtc.Squared(), mtc.Logistic(), mtc.Poisson(), Softplus()]
    assert [loss.link.name for loss in losses] == ["identity", "logit", "log", "own"]
    assert len({loss.link for loss in [*losses, LogCosh(), mtc.Huber(), Softplus()]}) == 4
    assert pickle.loads(pickle.dumps(mtc.Poisson())).link == mtc.Poisson().link


@pytest.mark.parametrize("name", ["squared", "logistic", "poisson"])
def test_a_link_inverts_the_mean_and_stays_finite_at_the_ends(name):
    loss, predictions = as_loss(name), np.array([0.1, 0.5, 0.9])
    np.testing.assert_allclose(loss.mean(loss.link.start(predictions)), predictions)
    np.testing.assert_allclose(loss.mean(loss.link.baseline(predictions, 0.5)), predictions)
    assert np.isfinite(loss.link.start(np.array([0.0, 1.0]))).all()
    assert np.isfinite(loss.link.baseline(np.array([-0.2, 1.2]), 0.0)).all()


def test_a_links_level_predicts_the_mean():
    indices = np.argwhere(np.ones((40, 25)))
    positive = np.arange(1000) < 300
    labels = mtc.Observations(indices, np.where(positive, 1.0, -1.0), (40, 25))
    counts = mtc.Observations(indices, 10.0 * positive, (40, 25))
    assert special.expit(mtc.Logistic().link.level(labels)) == pytest.approx(0.3, abs=1e-3)
    assert np.exp(mtc.Poisson().link.level(counts)) == pytest.approx(3, abs=1e-3)
    with pytest.raises(ValueError, match="not known"):
        Softplus().link.level(counts)


def test_a_subclass_may_use_the_name_link_for_its_own_ends():
    class Assigned(LogCosh):
        def __init__(self):
            self.link = "mine"

    @dataclasses.dataclass(frozen=True)
    class Field(LogCosh):
        link: str
        width: float

    rng = np.random.default_rng(0)
    truth = np.outer(rng.normal(size=8), rng.normal(size=7))
    for loss in (Assigned(), Field("mine", 1.0)):
        assert loss.link == "mine"
        fit = mtc.complete(truth, "cp", rank=1, reg=1e-6, loss=loss)
        np.testing.assert_allclose(fit.tensor.to_dense(), truth, atol=1e-2)
