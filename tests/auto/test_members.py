"""The dense members of the automatic method, each against a plain computation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.stats import rankdata

from manifold_tc import Observations
from manifold_tc.auto.cycles import Cycle, Season, nominate_cycles
from manifold_tc.auto.depth import widening
from manifold_tc.auto.dynamics import Autoregression, Settings
from manifold_tc.auto.fields import Field, even_links, fill_scenes, precision
from manifold_tc.auto.local_weights import LocalWeights, weigh_locally
from manifold_tc.auto.members.interpolation import spline, straight_lines
from manifold_tc.auto.members.matches import match_rows
from manifold_tc.auto.members.matrix_factors import bayesian_factors
from manifold_tc.auto.members.neighbors import regress_on_neighbors
from manifold_tc.auto.members.partners import from_partners
from manifold_tc.auto.members.regression import GaussianRows
from manifold_tc.auto.members.seasonal import drift, seasonal_part
from manifold_tc.auto.nearness import from_neighbors, quantiles
from manifold_tc.auto.stacking import stack
from manifold_tc.auto.trees import forest
from manifold_tc.data.axes import Axes


@given(st.integers(0, 99))
def test_straight_lines_match_numpy_and_leave_each_entry_out(seed):
    rng = np.random.default_rng(seed)
    places, values = np.cumsum(rng.uniform(0.1, 3, 20)), rng.normal(size=20)
    known = rng.permutation(20) < 8
    lines = straight_lines(np.where(known, values, np.nan)[:, None], 0, places)[:, 0]
    for number in range(20):
        others = known & (np.arange(20) != number)
        expected = np.interp(places[number], places[others], values[others])
        assert lines[number] == pytest.approx(expected)


def test_a_limp_spline_is_the_natural_cubic_one():
    places = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 201))
    known = np.arange(201) % 20 == 0
    values = np.where(known, np.sin(places / 15), np.nan)
    expected = CubicSpline(places[known], values[known], bc_type="natural")(places)
    np.testing.assert_allclose(spline(values[None], 1, places, 1.0, 0.0)[0], expected, atol=0.01)


@given(st.integers(0, 99))
def test_column_regression_is_the_conditional_mean_without_the_cell(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(40, 4)) @ rng.normal(size=(4, 4))
    table[rng.random(table.shape) < 0.3] = table[0] = np.nan
    model = GaussianRows(table, 1.0)
    predicted = (model.predictions() - model.centre) / model.scale
    for column, without in enumerate(map(model.without_a_column(), range(4))):
        for row, values in enumerate(model.standard[:8]):
            given = ~np.isnan(values) & (np.arange(4) != column)
            pull = np.linalg.solve(model.covariance[given][:, given], (values - model.mean)[given])
            expected = model.mean + model.covariance[:, given] @ pull
            np.testing.assert_allclose(without[row], expected, atol=1e-8)
            assert predicted[row, column] == pytest.approx(expected[column], abs=1e-8)


def test_column_regression_learns_the_covariance_through_the_gaps():
    rng = np.random.default_rng(0)
    table = rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 4000)
    table[rng.random(table.shape) < 0.3] = np.nan
    assert GaussianRows(table, 1.0).covariance[0, 1] == pytest.approx(0.9, abs=0.04)


def test_trees_fit_a_product_and_never_see_their_own_row():
    rng = np.random.default_rng(0)
    features, bags = rng.uniform(-1, 1, (2, 2000)), rng.random((40, 2000)) < 0.7
    product, noise = features[0] * features[1], rng.normal(size=2000)
    assert np.nanstd(forest(features, product, bags, 3, rng) - product) < 0.25 * product.std()
    assert abs(np.nanmean(forest(features, noise, bags, 3, rng) * noise)) < 0.1


def test_an_autoregression_follows_a_wave_from_one_station_to_the_next():
    rng = np.random.default_rng(0)
    wave = rng.normal(size=1202)
    truth = np.column_stack([wave[2:], wave[1:-1], wave[:-2]]) + rng.normal(0, 0.05, (1200, 3))
    gaps = (np.arange(1200) % 100 >= 80)[:, None] & [False, True, False]
    series = np.asfortranarray(np.where(gaps, np.nan, truth)[None])
    filled = Autoregression(series, np.zeros(series.shape), Settings(), 0).predictions()[0]
    assert np.std((filled - truth)[gaps]) < 0.25


def test_a_markov_field_solves_its_equations():
    rng = np.random.default_rng(0)
    scene, gaps = rng.normal(size=(7, 9)), rng.random((7, 9)) < 0.4
    steps = [np.diff(np.eye(size), axis=0) for size in scene.shape]
    laplacian = np.kron(steps[0].T @ steps[0], np.eye(9)) + np.kron(
        np.eye(7), steps[1].T @ steps[1]
    )
    domain, free = np.ones((7, 9), bool), gaps.ravel()
    found = precision(domain, np.array([1.0, 1.0, 0.0, 0.0]), 2.0).toarray()
    np.testing.assert_allclose(found, laplacian + 2 * laplacian @ laplacian, atol=1e-5)
    holed = np.where(gaps, np.nan, scene)[None]
    own = precision(domain, even_links(holed), 2.0).toarray()
    expected = np.linalg.solve(own[free][:, free], -own[free][:, ~free] @ scene[~gaps])
    np.testing.assert_allclose(fill_scenes(holed, domain, Field(2.0))[0][gaps], expected, atol=1e-4)


def test_a_steered_field_carries_stripes_of_each_direction_through_a_hole():
    rows, columns = np.indices((40, 80))
    scene = np.where(columns < 40, np.sin(rows), np.sin(columns))
    gaps = (np.abs(rows - 20) < 4) & (np.abs(columns % 40 - 20) < 4)
    holed, domain = np.where(gaps, np.nan, scene)[None], np.ones(scene.shape, bool)
    even, steered = (fill_scenes(holed, domain, Field(3.0, flag))[0] for flag in (False, True))
    assert np.std((steered - scene)[gaps]) < 0.3 * np.std((even - scene)[gaps])


@given(st.integers(0, 99))
def test_a_drift_is_a_weighted_regression_on_the_other_times(seed):
    rng = np.random.default_rng(seed)
    profile, residuals = rng.normal(size=(2, 30, 1))
    residuals[rng.random(30) < 0.3] = np.nan
    design = np.hstack([np.ones((30, 1)), profile / profile.std()])
    for time, found in enumerate(drift(residuals, profile, 4.0)[:, 0]):
        apart = np.abs(np.arange(30) - time)
        weighted = design.T * np.exp(-apart / 4) * (apart > 0) * ~np.isnan(residuals[:, 0])
        system = weighted @ design + 0.03 * 4 * np.eye(2)
        slopes = np.linalg.solve(system, weighted @ np.nan_to_num(residuals[:, 0]))
        assert found == pytest.approx(design[time] @ slopes, abs=1e-9)


def test_neighbours_are_the_nearest_other_rows():
    table = np.random.default_rng(0).normal(size=(600, 3)).round(1).astype(np.float32)
    np.testing.assert_allclose(quantiles(table), (rankdata(table, axis=0) - 0.5) / 600, atol=1e-6)
    places = table + 12**0.5 * quantiles(table)
    distances = np.sum((places[:, None] - places) ** 2, axis=2) + np.diag(np.full(600, np.inf))
    nearest = from_neighbors(lambda _, rows: rows, table, np.ones(table.shape, bool), 5)
    found = np.take_along_axis(distances, nearest, 1)
    np.testing.assert_allclose(found, np.sort(distances)[:, :5], atol=1e-3, rtol=2e-3)


@pytest.mark.parametrize("width", [6, 80])  # solved among the columns, and among the neighbours
def test_a_regression_on_neighbours_recovers_a_plane(width):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(500, 2)) @ rng.normal(size=(2, width))
    gaps = (rng.random((500, 1)) < 0.1) & (np.arange(width) == 0)
    obs = Observations.from_dense(np.where(gaps, np.nan, truth))
    filled = regress_on_neighbors(obs, truth + 0.01, 0, [0.01], False)[0]
    assert np.std((filled - truth)[gaps]) < 0.05 * truth.std()


def test_a_repeated_record_fills_its_twin():
    table = np.tile(np.random.default_rng(0).normal(size=(100, 6)), (2, 1))
    gaps = np.eye(200, 6, dtype=bool)
    filled = match_rows(np.where(gaps, np.nan, table), np.zeros(table.shape))
    np.testing.assert_allclose(filled[gaps], table[gaps], atol=0.01)


def test_a_column_follows_its_partner_round_a_bend():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(1000, 40))
    truth[:, 7] = np.sign(truth[:, 30])
    gaps = (np.arange(1000) < 100)[:, None] & (np.arange(40) == 7)
    filled = from_partners(np.where(gaps, np.nan, truth), np.zeros(truth.shape), False, 0)
    assert np.std((filled - truth)[gaps]) < 0.4  # the best straight line errs by 0.6


def test_a_sensor_keeps_its_own_bias_through_a_short_gap():
    rng, times = np.random.default_rng(0), np.arange(1000)
    truth = rng.normal(size=(1000, 1)) + rng.normal(0, 0.02, (1000, 40))
    truth[:, 7] += np.sin(times / 8)
    gaps = (times % 50 == 25)[:, None] & (np.arange(40) == 7)
    filled = from_partners(np.where(gaps, np.nan, truth), np.zeros(truth.shape), True, 0)
    assert np.std((filled - truth)[gaps]) < 0.3  # its partners alone err by 0.7


def test_errors_beyond_the_tested_depth_grow_as_those_of_straight_lines():
    depth, rng = np.array([1.0, 4.0, 16.0]), np.random.default_rng(0)
    steps = rng.normal(size=(2000, 20))
    for series, growth in ((steps, 1), (steps.cumsum(0), 2), (np.arange(99.0)[:, None] ** 2, 16)):
        found = np.exp(widening(series, (0,), depth, 4.0))
        np.testing.assert_allclose(found, [1, 1, growth], rtol=0.15)


def test_matrix_factors_find_the_rank():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 30))
    noisy = np.where(rng.random(truth.shape) < 0.6, rng.normal(truth, 0.1), np.nan)
    left, right = bayesian_factors(noisy, 10, 60)
    assert np.sum(np.linalg.svd(left @ right.T, compute_uv=False) > 1) == 3
    assert np.std(left @ right.T - truth) < 0.1


def test_a_holiday_hardly_moves_the_seasonal_mean():
    profile = np.sin(np.arange(24) * np.pi / 12)
    days = np.random.default_rng(0).normal(profile, 0.02, (10, 24))
    days[3] = -4 * profile
    season = Season(Cycle("day", *np.divmod(np.arange(240), 24)), 0.0)
    found = seasonal_part(days.reshape(-1, 1), [season])[:24, 0]
    assert np.abs(found - profile).max() < 0.2  # a plain mean is off by 0.5


@pytest.mark.parametrize("period", [7, 24, 97])
def test_a_period_is_read_from_the_values(period):
    rng = np.random.default_rng(period)
    profile = np.convolve(rng.normal(size=period), [1, 1], "same")
    series = rng.normal(np.tile(profile, 12)[:, None], 0.3, (12 * period, 3))
    assert nominate_cycles(Axes(series.shape), 0, series)[0].phases == period


@pytest.mark.parametrize(
    ("step", "count", "phases"),
    [("h", 400, [24, 168]), ("D", 1500, [7, 366]), ("M", 60, [12])],
)
def test_periods_are_read_from_the_dates(step, count, phases):
    dates = np.datetime64("2019-01", step) + np.arange(count)
    axes = Axes.checked((count, 1), labels=[dates.astype("datetime64[s]"), None])
    cycles = nominate_cycles(axes, 0, np.zeros((count, 1)))
    assert [cycle.phases for cycle in cycles] == phases
    assert all(cycle.folds for cycle in cycles)


def test_each_variable_gets_the_member_that_suits_it():
    rng = np.random.default_rng(0)
    variable = np.arange(2000) % 2
    errors = rng.normal(size=(2000, 2)) * np.array([[0.1, 1], [1, 0.1]])[variable]
    common = LocalWeights(np.full((1, 1, 1, 2, 2), 0.5), errors.mean(axis=1))
    groups, allowed = np.arange(2000) // 2, np.ones((1, 1, 1, 2, 2), bool)
    found = weigh_locally(errors, np.ones(2000), groups, variable, common, allowed)
    np.testing.assert_allclose(found.table[0, 0, 0], np.eye(2), atol=0.1)
    assert found.errors.std() < 0.15


def test_a_wild_member_cannot_leave_the_weight_to_simple_means():
    errors = np.random.default_rng(0).normal(size=(3000, 3)) * [1, 0.3, 1e14]
    shares, left = stack(errors, np.ones(3000), np.zeros(3000, int), paired=True)
    assert shares[1] > 0.8
    assert left.std() < 0.35
