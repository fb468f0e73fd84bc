"""Bounds: the truncated normal, censored cells, and what a fit does with them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats

import manifold_tc as mtc
from manifold_tc.knowledge import truncated
from manifold_tc.knowledge.censoring import estimate_censored

QUICK = {"method": "cp", "rank": 1, "reg": 1e-3}
ENDS = [(-np.inf, -0.7), (0.3, np.inf), (-1.0, 2.0), (30.0, 31.0), (-np.inf, -25.0)]


@pytest.mark.parametrize(("low", "high"), ENDS)
def test_truncated_normal_agrees_with_scipy(low, high):
    reference, ends = stats.truncnorm(low, high), (np.array([low]), np.array([high]))
    mean, variance = truncated.standard_moments(*ends)
    assert mean[0] == pytest.approx(reference.mean(), abs=1e-6)
    assert variance[0] == pytest.approx(reference.var(), abs=1e-6)
    assert truncated.quantile(np.zeros(1), 1.0, *ends, 0.2)[0] == pytest.approx(reference.ppf(0.2))
    found = truncated.expected_value(np.zeros(1), 1.0, *ends, truncated.PLAIN)
    assert found[0] == pytest.approx(reference.mean(), abs=5e-3)


def test_expected_value_is_in_the_datas_unit():
    density = stats.lognorm(0.8, scale=np.exp(0.5))
    exact = integrate.quad(lambda y: y * density.pdf(y), 0, 1.2)[0] / density.cdf(1.2)
    ends = np.array([-np.inf]), np.log([1.2])
    assert truncated.expected_value(np.array([0.5]), 0.8, *ends, 0.0) == pytest.approx(exact, 1e-3)


def correlated_scores(rows=1500):
    rng = np.random.default_rng(0)
    return 0.9 * rng.normal(size=(rows, 1)) + np.sqrt(0.19) * rng.normal(size=(rows, 3))


@pytest.mark.parametrize("side", ["below", "above"])
@pytest.mark.parametrize(
    "marginal", [stats.lognorm(1), stats.gamma(2), stats.norm(0.5)], ids=lambda m: m.dist.name
)
def test_censored_cells_have_the_right_mean(marginal, side):
    truth = marginal.ppf(stats.norm.cdf(correlated_scores()))
    limit = np.quantile(truth[:, 0], 0.25 if side == "below" else 0.75)
    censored = np.zeros(truth.shape, bool)
    censored[:, 0] = truth[:, 0] < limit if side == "below" else truth[:, 0] > limit
    lower, upper = np.full(truth.shape, marginal.support()[0]), np.full(truth.shape, np.inf)
    (upper if side == "below" else lower)[:, 0] = limit
    found, _ = estimate_censored(np.where(censored, np.nan, truth), lower, upper, censored, 0)
    assert np.all((lower[censored] < found.values) & (found.values < upper[censored]))
    assert found.values.mean() == pytest.approx(truth[censored].mean(), rel=0.15)
    assert np.corrcoef(found.values, truth[censored])[0, 1] > 0.4


@pytest.fixture(scope="module")
def metals():
    """A log-normal table, whose zinc is reported only above each row's own limit."""
    truth = pd.DataFrame(np.exp(correlated_scores(600)), columns=["zinc", "lead", "tin"])
    limits = np.where(np.arange(len(truth)) % 2, 0.4, 0.7)
    return truth, truth.assign(zinc=truth.zinc.where(truth.zinc > limits)), limits


def test_fills_and_intervals_stay_under_each_rows_limit(metals, tmp_path):
    truth, given, limits = metals
    fit = mtc.complete(given, **QUICK, bounds={"zinc": (0, limits)})
    hidden = given.zinc.isna().to_numpy()
    fills, real = fit.fill().zinc[hidden], truth.zinc[hidden]
    assert np.all((fills > 0) & (fills < limits[hidden]))
    assert fills.mean() == pytest.approx(real.mean(), rel=0.15)
    lower, upper = fit.interval(np.argwhere(given.isna().to_numpy()))
    assert np.all((lower >= 0) & (lower <= fills) & (fills <= upper) & (upper <= limits[hidden]))
    assert 0.78 < np.mean((lower <= real) & (real <= upper)) < 0.98
    assert fit.to_dense()[~hidden, 0].max() > 3  # a reading is not bound by its limit
    fit.save(tmp_path / "fit.npz")
    assert mtc.load(tmp_path / "fit.npz").fill().equals(fit.fill())


def test_a_bound_may_be_a_series_or_another_column(metals):
    _, given, limits = metals
    expected = mtc.complete(given, **QUICK, bounds={"zinc": (0, limits)}).fill()
    shuffled = pd.Series(limits).iloc[::-1]
    assert mtc.complete(given, **QUICK, bounds={"zinc": (0, shuffled)}).fill().equals(expected)
    named = mtc.complete(given.assign(lod=limits), **QUICK, bounds={"zinc": (0, "lod")}).fill()
    assert named.zinc.to_numpy() == pytest.approx(expected.zinc.to_numpy(), abs=0.05)


def test_censored_cells_inform_the_other_columns():
    truth = correlated_scores(600)
    low = truth[:, 0] < -0.5
    given = truth.copy()
    given[low, 0] = given[::2, 1] = given[::2, 2] = np.nan
    asked = low & (np.arange(len(truth)) % 2 == 0)  # rows that have nothing but the limit
    fill = mtc.complete(given, **QUICK, bounds={0: (None, -0.5)}).fill()
    assert fill[asked, 1].mean() == pytest.approx(truth[asked, 1].mean(), abs=0.35)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_range_moves_fills_inside_it_without_clipping(loss):
    rng = np.random.default_rng(0)
    truth = np.minimum(rng.poisson(np.outer(rng.uniform(1, 12, 60), np.linspace(4, 10, 12))), 70.0)
    given = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    gaps = np.isnan(given)
    free = mtc.complete(given, **QUICK, loss=loss).fill()[gaps]
    bounded = mtc.complete(given, **QUICK, loss=loss, bounds=(0, 70)).fill()[gaps]
    assert free.max() > 70 > bounded.max()
    assert len(np.unique(bounded[free > 70])) == np.count_nonzero(free > 70)
    assert bounded[(free > 25) & (free < 45)] == pytest.approx(free[(free > 25) & (free < 45)])
    assert np.std(bounded - truth[gaps]) < np.std(free - truth[gaps])


def test_a_data_array_of_bounds_is_matched_by_its_labels():
    values = np.outer(np.linspace(1, 2, 12), [1.0, 2, 3]) + np.random.default_rng(0).random((12, 3))
    values[-1] = [np.nan, 4.5, np.nan]
    array = xr.DataArray(values, {"site": list("abc")}, ("day", "site"), name="flow")
    caps = xr.DataArray([5.0, 1.5], {"site": list("ca")}, ("site",))
    fill = mtc.complete(array, **QUICK, bounds={"flow": (None, caps)}).fill()
    assert fill[-1, 0] < 1.5 < fill[-1, 2] < 5


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"iron": (0, 1)}, "no variable of numbers here. The variables are zinc, lead, tin"),
        ({"zinc": (2, 1)}, "leave no value"),
        ({"zinc": 0}, "a pair for each variable"),
        ({"zinc": (0, [1, 2])}, "one for each row"),
        ({"zinc": (0, {})}, "of numbers or None"),
    ],
)
def test_bad_bounds_are_refused(metals, bounds, message):
    with pytest.raises(ValueError, match=message):
        mtc.complete(metals[1], bounds=bounds)


def test_new_rows_keep_the_bounds_that_all_the_fitted_ones_had(metals):
    truth = metals[0]
    given = truth.assign(zinc=truth.zinc.where(truth.zinc > 0.5))
    fills = mtc.complete(given[:400], **QUICK, bounds={"zinc": (0, 0.5)}).fill(given[400:]).zinc
    fills = fills[given.zinc[400:].isna()]
    assert fills.min() > 0 and fills.max() < 0.5
    assert fills.mean() == pytest.approx(truth.zinc[fills.index].mean(), rel=0.3)


def test_series_that_lie_along_the_last_mode_share_one_scale():
    truth = np.exp(correlated_scores(1000).T)
    low = truth < 0.5
    fills = mtc.complete(np.where(low, np.nan, truth), **QUICK, bounds=(0, 0.5)).fill()[low]
    assert fills.max() < 0.5 and fills.mean() == pytest.approx(truth[low].mean(), rel=0.15)


@pytest.mark.parametrize("readings", [[2.9], [0.6, 0.61]])
def test_a_column_nearly_all_under_its_limit_is_not_filled_at_the_limit(readings):
    table = np.exp(correlated_scores(40))
    table[:, 0] = np.nan
    table[: len(readings), 0] = readings
    fit = mtc.complete(table, **QUICK, bounds={0: (0, 0.5)})
    assert fit.fill()[2:, 0] == pytest.approx(0.25)
    assert np.ravel(fit.interval([[5, 0]], 0.8)) == pytest.approx([0.05, 0.45], abs=0.01)


def test_amounts_with_a_zero_get_no_negative_fill_under_a_limit():
    truth = np.exp(correlated_scores(300))
    low = truth[:, 0] < 0.5
    table = truth.copy()
    table[low, 0] = np.nan
    table[np.argmin(truth[:, 0]), 0] = 0
    fills = mtc.complete(table, **QUICK, bounds={0: (None, 0.5)}).fill()[low, 0]
    assert fills.min() >= 0
    assert fills.mean() == pytest.approx(truth[low, 0].mean(), rel=0.3)


def laboratory():
    """Zinc under limits that differ by row, and rise after the first 60 rows."""
    frame = pd.DataFrame(np.exp(correlated_scores(90)), columns=["zinc", "lead", "iron"])
    frame["limit"] = np.tile([0.4, 0.6], 45) + 0.2 * (frame.index >= 60)
    return frame.assign(zinc=frame.zinc.mask(frame.zinc < frame.limit))


def test_a_column_of_limits_bounds_new_rows_too(tmp_path):
    frame = laboratory()
    mtc.complete(frame[:60], **QUICK, bounds={"zinc": (0, "limit")}).save(tmp_path / "model.mtc")
    filled = mtc.load(tmp_path / "model.mtc").fill(frame[60:])[frame.zinc[60:].isna()]
    assert len(filled) > 3 and ((filled.zinc > 0) & (filled.zinc < filled.limit)).all()


def test_an_array_of_limits_is_not_dropped_in_silence():
    frame = laboratory()
    limits = frame.pop("limit")
    fit = mtc.complete(frame[:60], **QUICK, bounds={"zinc": (0, limits[:60])})
    with pytest.warns(mtc.DataWarning, match="do not apply to new data"):
        fit.fill(frame[60:])
