import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from manifold_tc.terms.penalties import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty, as_penalty
from manifold_tc.terms.thresholds import threshold, weight_for_threshold

NAMES = ["capped_l1", "lsp", "tnn", "scad", "mcp", "nuclear"]
positive = st.floats(0.05, 8.0)


class SquareRoot(Penalty):
    def value(self, sigma):
        return np.sqrt(sigma)


@pytest.mark.parametrize(
    "make",
    [
        CappedL1,
        LSP,
        MCP,
        lambda theta: SCAD(2 + theta, 1.0),
        lambda theta: SCAD(knee=theta),
        lambda theta: TNN(int(theta)),
        lambda theta: Nuclear(),
        lambda theta: SquareRoot(),
    ],
)
@settings(max_examples=30)
@given(theta=positive, weight=positive)
def test_no_point_of_a_fine_grid_beats_the_prox(make, theta, weight):
    penalty = make(theta)
    sigma = np.linspace(12, 0, 25)
    grid = np.linspace(0, 13, 2001)[:, None] + 0 * sigma

    def cost(y):
        return 0.5 * (y - sigma) ** 2 + weight * penalty.value(y)

    shrunk = penalty.prox(sigma, weight)
    assert (shrunk >= 0).all() and (np.diff(shrunk) <= 0).all()
    assert (cost(shrunk) <= cost(grid).min(axis=0) + 1e-12).all()


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (Nuclear(), [5, 2, 0.5]),
        (CappedL1(1.5), [1.5, 1.5, 0.5]),
        (LSP(0.5), np.log([11, 5, 2])),
        (TNN(2), [0, 0, 0.5]),
        (SCAD(3, 1), [2, 1.75, 0.5]),
        (MCP(4), [2, 1.5, 0.46875]),
    ],
)
def test_values_follow_the_formulas(penalty, expected):
    np.testing.assert_allclose(penalty.value(np.array([5, 2, 0.5])), expected)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_default_parameters_follow_the_units(name, unit):
    sigma = np.linspace(6, 0.1, 17)
    weight = 1.3 * unit ** (2 if name == "lsp" else 1)
    plain = as_penalty(name).resolved(1.3).prox(sigma, 1.3)
    scaled = as_penalty(name).resolved(weight).prox(unit * sigma, weight)
    np.testing.assert_allclose(scaled / unit, plain, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_zero_weight_changes_nothing(name):
    sigma = np.array([3.0, 1.0, 0.0])
    np.testing.assert_allclose(as_penalty(name).resolved(0.0).prox(sigma, 0.0), sigma)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_penalty("caped"), "'capped_l1', 'lsp'"),
        (lambda: as_penalty(LSP), "Penalty instance"),
        (lambda: LSP(0), "above 0"),
        (lambda: MCP(np.nan), "finite theta"),
        (lambda: SCAD(2), "above 2"),
        (lambda: TNN(1.5), "counts singular values"),
        (lambda: LSP().value(np.ones(2)), "no theta yet"),
    ],
)
def test_bad_penalties_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("name", NAMES)
def test_thresholds_and_weights_are_inverse(name):
    weight = weight_for_threshold(as_penalty(name), 3.0)
    assert weight == pytest.approx(9.0 if name == "lsp" else 3.0, rel=1e-3)
    assert threshold(as_penalty(name).resolved(weight), weight) == pytest.approx(3.0, rel=1e-3)
