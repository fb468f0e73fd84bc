import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import manifold_tc as mtc
from manifold_tc.terms.data import DataTerm, scaled_loss
from manifold_tc.terms.losses import as_loss

ROBUST = [mtc.Huber, mtc.GeneralizedHuber, mtc.L1L2, mtc.Fair, mtc.Cauchy]
LOSSES = [mtc.Squared(), mtc.Logistic(), mtc.Poisson(), *(kind(0.7) for kind in ROBUST)]


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: loss.name)
@given(seed=st.integers(0, 999))
def test_derivatives_match_differences(loss, seed):
    rng = np.random.default_rng(seed)
    predicted, observed, step = 2 * rng.normal(size=9), rng.integers(2, size=9) * 1.0, 1e-6
    for function, slope in ((loss.value, loss.derivative), (loss.derivative, loss.curvature)):
        change = function(predicted + step, observed) - function(predicted - step, observed)
        np.testing.assert_allclose(slope(predicted, observed), change / (2 * step), atol=1e-5)
    assert loss.curvature(predicted, observed).max() <= (loss.lipschitz or np.inf)
    assert loss._working_weight(predicted, observed).min() > 0


def test_values_match_their_definitions():
    t, zero, counts = np.linspace(-5, 5, 21), np.zeros(21), np.arange(21.0)
    close = np.testing.assert_allclose
    close(mtc.Huber(2).value(t, zero), special.huber(2, t))
    close(mtc.GeneralizedHuber(2, power=1).value(t, zero), special.huber(2, t))
    close(mtc.L1L2(1).value(t, zero), 2 * (np.sqrt(1 + t**2 / 2) - 1))
    close(mtc.Fair(2).value(t, zero), 4 * (abs(t) / 2 - np.log(1 + abs(t) / 2)))
    close(mtc.Cauchy(2).value(t, zero), 2 * np.log(1 + t**2 / 4))
    for negative in (0, -1):
        close(mtc.Logistic().value(200 * t, zero + negative), -special.log_expit(-200 * t))
    likelihood = stats.poisson.logpmf(counts, np.exp(t)) + special.gammaln(counts + 1)
    close(mtc.Poisson().value(t, counts), -likelihood)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_the_scale_ignores_outliers_and_units(unit):
    noise = np.random.default_rng(0).normal(size=(100, 100))
    noise[0] = 1e3
    obs = mtc.Observations.from_dense(unit * noise)
    zero = mtc.CPTensor([np.zeros((100, 1))] * 2)
    assert scaled_loss(mtc.Huber(), obs, zero).scale == pytest.approx(1.345 * unit, rel=0.05)
    assert scaled_loss(mtc.Huber(3.0), obs, zero).scale == 3.0


def test_weights_multiply_the_loss():
    obs = mtc.Observations([[0, 0], [1, 1]], [1.0, 2.0], (2, 2), weights=[3.0, 0.5])
    term = DataTerm.sampled(obs, mtc.Squared())
    assert term.cost(np.zeros(2)) == 2.5
    assert term.derivative(np.zeros(2)).tolist() == [-3.0, -1.0]


@pytest.mark.parametrize(
    ("loss", "values"), [("logistic", [0, 1, 2]), ("logistic", [-1, 0, 1]), ("poisson", [1, -1])]
)
def test_impossible_values_are_refused(loss, values):
    with pytest.raises(ValueError, match="another loss"):
        as_loss(loss).check(np.array(values, float))
