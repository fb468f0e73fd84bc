"""The members for tables, and the statistics under them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

import manifold_tc as mtc
from manifold_tc.auto.budget import with_fit
from manifold_tc.auto.members.first_blend import FirstBlend
from manifold_tc.auto.members.tables.donors import Donors, weigh_donors
from manifold_tc.auto.members.tables.forest import Forests
from manifold_tc.auto.members.tables.gaussian import Gaussian, learn_gaussian
from manifold_tc.auto.members.tables.layout import nearest_columns
from manifold_tc.auto.members.tables.matches import Matches, match_rows
from manifold_tc.auto.members.tables.mirror import Mirror
from manifold_tc.auto.members.tables.nearness import Rows
from manifold_tc.auto.members.tables.neighbors import Neighbors, regress
from manifold_tc.auto.members.tables.partners import PartnerForests, faded_residuals
from manifold_tc.auto.members.tables.regression import ColumnRegression
from manifold_tc.auto.members.tables.trees import LEAF, Forest, Growth, decode, encode, grow_column
from manifold_tc.data.knowledge import Indicators, Knowledge
from manifold_tc.data.observations import from_array
from manifold_tc.io.archive import read_archive, write_archive

from ..support import shown_new, tasks


def hide(truth, share, rng):
    return np.where(rng.random(truth.shape) < share, np.nan, truth)


def fitted(data, *members, **options):
    """The pilot task with the results of some members."""
    task = tasks(data, **options)[0]
    for member in members:
        assert member.suits(task), member.name
        task = with_fit(task, member)
    return task


def predict_new(task, array, start=None):
    """What each member's model gives for new slices, on the user's scale."""
    shown = shown_new(task, array, start)
    for name, result in task.results.items():
        shown = shown.with_fills({**shown.fills, name: result.model.predict(shown)})
    return {name: task.units.restore(fill, False)._expand() for name, fill in shown.fills.items()}


def gap_error(fill, truth, data):
    return np.sqrt(np.mean((fill - truth)[np.isnan(data)] ** 2))


def own_error(task, member, truth, data):
    return gap_error(task.units.restore(task.results[member.name].fill)._expand(), truth, data)


def rows_of(table, known=None):
    known = np.ones(table.shape, bool) if known is None else known
    return Rows(table.astype(np.float32), known, np.arange(len(table)))


@given(st.integers(0, 99), st.sampled_from([(), ((1, 3, 4),)]))
def test_a_gaussian_conditions_on_the_row_without_the_cell_and_its_group(seed, linked):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(6, 9))
    model = Gaussian(rng.normal(size=6), root @ root.T)
    table = rng.normal(size=(7, 6))
    table[rng.permuted(np.tri(7, 6, -1, dtype=bool), axis=1)] = np.nan  # from no gap to all
    predicted, without = model.predictions(table, linked), model.fills_without(table, linked)
    for column in range(6):
        group = next((group for group in linked if column in group), (column,))
        for row, values in enumerate(table):
            seen = ~np.isnan(values) & ~np.isin(np.arange(6), group)
            solved = np.linalg.solve(model.covariance[seen][:, seen], (values - model.mean)[seen])
            expected = model.mean + model.covariance[:, seen] @ solved
            np.testing.assert_allclose(without[column, row], expected, atol=1e-4)
            if np.isnan(values[list(group)]).all() or not np.isnan(values[column]):
                assert predicted[row, column] == pytest.approx(expected[column], abs=1e-8)


@pytest.mark.parametrize("share", [0.2, 0.55])
def test_a_covariance_is_learnt_through_the_gaps(share):
    rng = np.random.default_rng(0)
    covariance = 4 * (0.8 + 0.2 * np.eye(5))
    table = hide(rng.multivariate_normal(np.arange(5), covariance, 4000), share, rng)
    model = learn_gaussian(table, 1.0)
    np.testing.assert_allclose(model.covariance, covariance, atol=0.5)
    np.testing.assert_allclose(model.mean, np.arange(5), atol=0.2)


@pytest.mark.parametrize("rows", [2400, 72_000])  # all the rows are learnt from, and a sample
def test_a_column_read_once_a_day_gets_its_least_squares_fit(rows):
    rng = np.random.default_rng(0)
    hours = np.arange(rows)[:, None]
    sensors = 3 * np.sin(hours * np.pi / 12 + [1.3, 0.9]) + rng.normal(size=(rows, 2))
    truth = np.c_[sensors, sensors @ [0.8, 0.5] + rng.normal(0, 0.2, rows)]
    data = np.where((hours % 24 != 1) & [False, False, True], np.nan, truth)
    assert gap_error(learn_gaussian(data, 1.0).predictions(data), truth, data) < 0.35


def test_codes_keep_the_order_and_nearly_the_value():
    values = np.sort(np.random.default_rng(0).normal(0, 3, 1000))
    assert np.all(np.diff(encode(values).astype(int)) >= 0)
    np.testing.assert_allclose(decode(encode(values)), values, atol=0.01)
    assert np.isfinite(decode(encode(np.array([-1e30, 1e30])))).all()


@pytest.mark.parametrize("compiled", [False, True])
def test_trees_fit_a_product_and_never_see_their_own_row(compiled):
    rng = np.random.default_rng(0)
    features, zeros = rng.uniform(-1, 1, (1000, 2)), np.zeros(1000)
    product, noise = features.prod(axis=1), rng.normal(size=1000)
    growth = Growth(20, 3, 0.7, compiled)
    forest, predicted = grow_column(encode(features), product, zeros, growth, rng)
    assert np.std(predicted - product) < 0.25 * product.std()
    assert abs(np.mean(grow_column(encode(features), noise, zeros, growth, rng)[1] * noise)) < 0.15

    new = rng.uniform(-1, 1, (200, 2))
    stored = forest.predict_columns(encode(new)[None], np.zeros((200, 1)), 0, 1)[:, 0]
    assert np.std(stored - new.prod(axis=1)) < 0.25 * product.std()
    nothing = grow_column(encode(features), zeros * np.nan, zeros + 2, growth, rng)[1]
    np.testing.assert_allclose(nothing, 1.0)  # half the trees keep the linear prediction


def test_stored_trees_are_read_level_by_level():
    def tree(features, values):
        codes = encode(np.array(values, float))
        return Forest(np.array(features, np.uint8), codes, np.array([len(codes)]))

    # The second is: x0 <= 0 gives 1; otherwise x1 <= 0.5 gives 2; otherwise 3.
    forest = Forest.join([tree([LEAF], [7]), tree([0, LEAF, 1, LEAF, LEAF], [0, 1, 0.5, 2, 3])])
    table = encode(np.array([[0, 9], [1, 0.5], [1, 0.6]]))
    found = forest.values(np.array([0, 1, 1, 1]), np.array([0, 0, 1, 2]), table)
    np.testing.assert_allclose(found, [7, 1, 2, 3], atol=0.01)


def test_neighbours_are_the_nearest_other_rows():
    rows = rows_of(np.random.default_rng(0).normal(size=(600, 3)).round(1))
    pool = rows.pool()
    quantiles = (rankdata(rows.values, axis=0) - 0.5) / 600
    np.testing.assert_allclose(pool.own_quantiles, quantiles, atol=1e-6)
    places = rows.values + 12**0.5 * quantiles
    distances = np.sum((places[:, None] - places) ** 2, axis=2) + np.diag(np.full(600, np.inf))
    found = np.take_along_axis(distances, pool.apply(lambda _, nearest: nearest, rows, 5), 1)
    np.testing.assert_allclose(found, np.sort(distances)[:, :5], atol=1e-3, rtol=2e-3)


def test_times_that_are_shown_again_replace_their_stored_rows():
    stored = rows_of(np.zeros((10, 2))).pool()
    pool = replace(rows_of(np.ones((4, 2))), positions=np.arange(8, 12)).pool(stored)
    np.testing.assert_array_equal(pool.positions, np.arange(12))
    np.testing.assert_array_equal(pool.values[:, 0], np.arange(12) >= 8)


@pytest.mark.parametrize("width", [6, 80])  # solved among the columns, and among the neighbours
def test_a_regression_on_neighbours_recovers_a_plane(width):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(300, 2)) @ rng.normal(size=(2, width))
    gaps = (rng.random((300, 1)) < 0.1) & (np.arange(width) == 0)
    rows = rows_of(truth + 0.01 * gaps, ~gaps)
    filled = regress(rows, rows.pool(), [0.01], lagged=False)[:, 0]
    assert np.std((filled - truth)[gaps]) < 0.05 * truth.std()


def test_a_repeated_record_fills_its_twin():
    table = np.tile(np.random.default_rng(0).normal(size=(100, 8)), (2, 1))
    gaps = np.eye(200, 8, dtype=bool)
    rows = rows_of(np.where(gaps, 0.0, table), ~gaps)
    np.testing.assert_allclose(match_rows(rows, rows.pool())[gaps], table[gaps], atol=0.01)


@pytest.fixture(scope="module")
def curve():
    """A table that bends, with the task of its first 400 rows."""
    rng = np.random.default_rng(0)
    t = rng.uniform(-2, 2, 460)
    truth = np.c_[t, t**2, np.sin(2 * t), np.cos(3 * t), np.tanh(t)] + rng.normal(0, 0.03, (460, 5))
    data = np.where(rng.integers(6, size=(460, 1)) == np.arange(5), np.nan, truth)
    members = ColumnRegression(), Forests(), FirstBlend(), Neighbors(lagged=False), Matches()
    return truth[400:], data[400:], fitted(data[:400], *members, ordered=())


@pytest.mark.parametrize("member", [Forests, Neighbors, Matches])
def test_new_rows_follow_a_curve_alone_as_in_a_batch(curve, member):
    truth, data, task = curve
    fills = predict_new(task, data)
    linear = gap_error(fills[ColumnRegression.name], truth, data)
    assert gap_error(fills[member.name], truth, data) < 0.5 * linear
    alone = np.vstack([predict_new(task, row[None])[member.name] for row in data[:5]])
    np.testing.assert_allclose(alone, fills[member.name][:5], atol=1e-6)
    with_empty_row = np.vstack([data[:1], np.full(5, np.nan)])
    assert np.isfinite(predict_new(task, with_empty_row)[member.name]).all()


def test_models_predict_the_same_after_saving(curve, tmp_path):
    _, data, task = curve
    models = {name: result.model for name, result in task.results.items()}
    write_archive(tmp_path / "models.npz", "model", models)
    loaded = read_archive(tmp_path / "models.npz", "model")
    results = {name: replace(old, model=loaded[name]) for name, old in task.results.items()}
    np.testing.assert_equal(
        predict_new(replace(task, results=results), data), predict_new(task, data)
    )


def test_a_matrix_turned_on_its_side_still_takes_new_rows():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(16, 2)) @ rng.normal(size=(2, 300)) + rng.normal(0, 0.05, (16, 300))
    data = hide(truth, 0.2, rng)
    task = fitted(data[:12], ColumnRegression(), ordered=())
    fill = predict_new(task, data[12:])[ColumnRegression.name]
    assert gap_error(fill, truth[12:], data[12:]) < 0.25 * truth.std()


def test_the_indicators_of_a_category_do_not_give_each_other_away():
    rng = np.random.default_rng(0)
    table = np.c_[np.eye(3)[rng.integers(3, size=200)], hide(rng.normal(size=(200, 2)), 0.2, rng)]
    whole = tasks(table, ordered=())[1]
    axes = replace(whole.entries._axes, knowledge=Knowledge(indicators=(Indicators((0, 1, 2)),)))
    entries = from_array(whole.shown.grid, axes)
    task = replace(whole, shown=replace(whole.shown, entries=entries))
    for member in (ColumnRegression(ridge=1.0), Forests()):
        errors = member.fit(task).fill._expand() - whole.shown.grid
        assert errors[:, :3].std() > 0.8 * whole.shown.grid[:, :3].std(axis=0).mean()


def test_no_column_is_near_to_its_own_group():
    places = np.arange(300.0) ** 1.5
    nearest = nearest_columns(lambda some: abs(places[some, None] - places), 300, ((0, 1, 2),), 3)
    np.testing.assert_array_equal(nearest[[1, 3, 299]], [[3, 4, 5], [2, 4, 1], [298, 297, 296]])


def test_a_column_follows_its_partner_round_a_bend():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(600, 26))
    truth[:, 7] = np.sign(truth[:, 20])
    data = np.where((np.arange(600) % 6 == 0)[:, None] & (np.arange(26) == 7), np.nan, truth)
    task = fitted(data[:400], FirstBlend(), PartnerForests(), ordered=())
    fill = predict_new(task, data[400:])[PartnerForests.name]
    # The best straight line errs by 0.6.
    assert own_error(task, PartnerForests, truth[:400], data[:400]) < 0.5
    assert gap_error(fill, truth[400:], data[400:]) < 0.5


@given(st.integers(0, 99))
def test_faded_residuals_are_the_means_of_an_autoregression(seed):
    rng = np.random.default_rng(seed)
    residuals = hide(rng.normal(size=(12, 1)), 0.5, rng)
    covariance = 0.8 ** np.abs(np.arange(12)[:, None] - np.arange(12))
    expected = Gaussian(np.zeros(12), covariance).predictions(residuals.T).T
    np.testing.assert_allclose(faded_residuals(residuals, np.array([0.8])), expected, atol=1e-9)


@given(st.integers(0, 99))
def test_donors_give_a_ridge_regression_of_one_time_on_the_others(seed):
    rng = np.random.default_rng(seed)
    donors, series = rng.normal(size=(7, 12)), rng.normal(size=7)
    known = np.arange(7) < 5
    weights, predicted = weigh_donors(series, donors, known * 1.0, np.ones(12), np.array([0.3]))
    assert weights.sum() == pytest.approx(1)
    means, covariance = donors.mean(axis=1), np.cov(donors, bias=True)
    ridge = 0.3 * np.diag(covariance)[known].mean()
    for time in range(7):
        seen = known & (np.arange(7) != time)
        system = covariance[seen][:, seen] + ridge * np.eye(seen.sum())
        expected = means[time] + covariance[time, seen] @ np.linalg.solve(
            system, (series - means)[seen]
        )
        assert predicted[0, time] == pytest.approx(expected, abs=1e-8)
    np.testing.assert_allclose(donors[5:] @ weights[0], predicted[0, 5:], atol=1e-8)


def test_series_that_stop_go_on_as_their_donors_do():
    rng = np.random.default_rng(0)
    years = np.arange(40)[:, None]
    truth = rng.uniform(5, 15, 30) * (2 + np.sin(years / 6)) + rng.normal(0, 0.1, (40, 30))
    data = np.where((years >= 8) & (np.arange(30) % 6 == 0), np.nan, truth)
    frame = pd.DataFrame(data[:30], pd.date_range("1970", periods=30, freq="YS"))
    task = fitted(frame, FirstBlend(), Donors())
    assert own_error(task, Donors, truth[:30], data[:30]) < 1  # the last value errs by about 10
    later = np.where(np.arange(30) == 0, np.nan, truth[30:])
    assert gap_error(predict_new(task, later, 30)[Donors.name], truth[30:], later) < 1.5


def test_a_symmetric_matrix_is_read_from_its_other_half():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(40, 40))
    truth = noise + noise.T
    data = hide(truth, 0.2, rng)
    task = fitted(data, FirstBlend(), Mirror(), ordered=())
    fill = task.units.restore(task.results[Mirror.name].fill)._expand()
    has_mirror = np.isnan(data) & task.shown.known.T
    np.testing.assert_allclose(fill[has_mirror], truth[has_mirror], atol=1e-6)

    both_gone = np.where(np.isnan(data.T), np.nan, data)
    assert not Mirror().suits(fitted(both_gone, FirstBlend(), ordered=()))


@pytest.mark.slow
def test_a_table_of_eight_rows_is_filled_in_each_column_s_unit():
    rng = np.random.default_rng(0)
    table = rng.normal([40, 1.72, 52_000], [12, 0.09, 15_000], (8, 3))
    table[1, 1] = table[3, 0] = table[4, 2] = np.nan
    distances = np.abs(mtc.complete(table).fill() - np.nanmean(table, axis=0))
    assert np.all(distances < 6 * np.nanstd(table, axis=0))
