"""Kriging and Markov fields as members, against dense algebra and on new slices."""

import numpy as np
import pytest
from scipy.fft import dct
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

import manifold_tc as mtc
from manifold_tc.auto.members.blocks import InBlocks
from manifold_tc.auto.members.fields.kriging import Kriging, LearntKriging, SmoothKriging
from manifold_tc.auto.members.fields.local_kriging import LocalField, LocalKernel, LocalKriging
from manifold_tc.auto.members.fields.markov import MarkovAnomalies, MarkovField, SteeredField
from manifold_tc.auto.members.fields.surfaces import even_links, fill_scenes, precision
from manifold_tc.backends.kriging.covariance import Covariance
from manifold_tc.backends.kriging.resizing import resized
from tests.auto.members.test_low_rank import hidden, predicted, rms
from tests.auto.support import tasks


def smooth_field(shape, widths, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths, mode="wrap")
    return field / field.std()


def error_of(task, result, truth, gaps):
    return rms((task.units.restore(result.fill, clip=False).to_dense() - truth)[gaps])


def test_a_markov_field_solves_its_equations():
    rng = np.random.default_rng(0)
    scene, gaps = rng.normal(size=(7, 9)), rng.random((7, 9)) < 0.4
    down, across = (np.diff(np.eye(size), axis=0) for size in scene.shape)
    laplacian = np.kron(down.T @ down, np.eye(9)) + np.kron(np.eye(7), across.T @ across)
    domain, free = np.ones((7, 9), bool), gaps.ravel()
    found = precision(domain, np.array([1.0, 1.0, 0.0, 0.0]), 2.0).toarray()
    np.testing.assert_allclose(found, laplacian + 2 * laplacian @ laplacian, atol=1e-5)
    holed = np.where(gaps, np.nan, scene)[None]
    links = even_links(holed)
    own = precision(domain, links, 2.0).toarray()
    expected = np.linalg.solve(own[free][:, free], -own[free][:, ~free] @ scene[~gaps])
    np.testing.assert_allclose(fill_scenes(holed, domain, 2.0, links)[0][gaps], expected, atol=1e-4)


def test_a_steered_field_carries_stripes_of_each_direction_through_a_hole():
    rows, columns = np.indices((40, 80))
    scene = np.where(columns < 40, np.sin(rows), np.sin(columns))
    gaps = (np.abs(rows - 20) < 4) & (np.abs(columns % 40 - 20) < 4)
    _, task = tasks(np.where(gaps, np.nan, scene), ordered=(0, 1))
    even = error_of(task, MarkovField().fit(task), scene, gaps)
    assert error_of(task, SteeredField().fit(task), scene, gaps) < 0.3 * even


def test_a_new_scene_gets_the_pattern_of_the_fitted_ones_under_its_cloud():
    truth = smooth_field((24, 24), 0.7) + smooth_field((8, 24, 24), (0, 8, 8), seed=1)
    gappy = truth.copy()
    for number, scene in enumerate(gappy):
        scene[2 * number : 2 * number + 6, 8:14] = np.nan
    _, task = tasks(gappy[:6], ordered=(1, 2))
    plain, anomalies = (member.fit(task).model for member in (MarkovField(), MarkovAnomalies()))
    gaps, new = np.isnan(gappy[6:]), predicted(task, anomalies, gappy[6:])
    without = predicted(task, plain, gappy[6:])
    assert rms((new - truth[6:])[gaps]) < 0.4 * rms((without - truth[6:])[gaps])
    np.testing.assert_allclose(predicted(task, anomalies, gappy[7:]), new[1:], atol=1e-9)


@pytest.mark.parametrize("size", [1, 13, 40, 90])
def test_a_resized_covariance_keeps_its_variance_and_its_correlation(size):
    lags = np.abs(np.arange(40)[:, None] - np.arange(40))
    covariance = Covariance.of_matrices([np.exp(-((lags / 4) ** 2)), np.diag([2.0, 1.0])])
    variances = resized(covariance, 0, size).variances()
    np.testing.assert_allclose(variances[:, 0], 2 * variances[:, 1])
    if size == 1:
        np.testing.assert_allclose(variances, [[2, 1]])
    else:
        basis = dct(np.eye(size), axis=0, norm="ortho")
        middle = (basis.T * variances[:, 1] @ basis)[size // 2, size // 2 :]
        np.testing.assert_allclose(middle[:5], np.exp(-((np.arange(5) / 4) ** 2)), atol=0.12)


@pytest.fixture(scope="module")
def kriged():
    """A field with a fixed pattern, its gappy form, and the kriging of its first 48 times."""
    truth = smooth_field((60, 12, 10), (3, 2, 2)) + smooth_field((12, 10), 0.1, seed=1)
    truth += 0.1 * smooth_field(truth.shape, 0.1, seed=2)
    gappy = hidden(truth, 0.7)
    _, task = tasks(gappy[:48], ordered=(0, 1, 2))
    return truth, gappy, task, Kriging(rounds=(4, 2)).fit(task)


def test_kriging_fills_its_own_times_again_and_later_ones_nearly_as_well(kriged):
    truth, gappy, task, result = kriged
    own = error_of(task, result, truth[:48], np.isnan(gappy[:48]))
    again = predicted(task, result.model, gappy[:48], start=0)
    later = predicted(task, result.model, gappy[48:], start=48)
    assert own < 0.25
    assert rms((again - truth[:48])[np.isnan(gappy[:48])]) < 1.3 * own
    assert rms((later - truth[48:])[np.isnan(gappy[48:])]) < 2 * own


def test_kriging_fills_a_sample_from_its_own_entries_and_an_empty_one_with_the_mean(kriged):
    truth, gappy, task, result = kriged
    together = predicted(task, result.model, gappy[48:])
    np.testing.assert_allclose(predicted(task, result.model, gappy[50:51])[0], together[2])
    assert rms(together - truth[48:]) < 0.5
    for start in (None, 48):
        empty = predicted(task, result.model, np.full((1, 12, 10), np.nan), start)
        np.testing.assert_allclose(empty[0], truth[:48].mean(axis=0), atol=0.15)


def test_the_free_stage_leaves_the_smooth_one_as_it_was():
    pilot, _ = tasks(hidden(smooth_field((20, 20), 2), 0.5), ordered=(0, 1))
    pilot = pilot.with_result(SmoothKriging().fit(pilot))
    first, second = (LearntKriging().fit(pilot) for _ in range(2))
    np.testing.assert_array_equal(first.errors, second.errors)


@pytest.mark.parametrize("member", [SmoothKriging(), MarkovField()])
def test_a_field_in_blocks_is_nearly_as_good_as_the_whole(member):
    truth = smooth_field((80, 80), 2) + 0.05 * smooth_field((80, 80), 0.1, seed=1)
    gappy = hidden(truth, 0.7)
    pilot, _ = tasks(gappy, ordered=(0, 1))
    assert InBlocks(member, 0.3).fit(pilot).error < 1.25 * member.fit(pilot).error


def test_local_kriging_of_a_few_entries_is_exact_kriging_within_each_scene():
    rng, shape = np.random.default_rng(0), (30, 30, 3)
    cells = np.column_stack(np.unravel_index(rng.choice(1800, 40, replace=False), (30, 30, 2)))
    values, kernel = rng.normal(size=40), LocalKernel(np.array([0.2, 0.1, 1e9]), 1, 0.1)

    def covariance(a, b):
        distance = np.hypot(*((a[:, None, :2] - b[:, :2]) * [0.2, 0.1]).transpose(2, 0, 1))
        return (1 + (1 + distance) * np.exp(-distance)) * (a[:, None, 2] == b[:, 2])

    coefficients = np.linalg.solve(covariance(cells, cells) + 0.1 * np.eye(40), values)
    expected = 5 + covariance(np.argwhere(np.ones(shape)), cells) @ coefficients
    found = LocalField(shape, cells, values, 5.0, kernel).to_dense()
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


def test_local_kriging_fills_a_grid_far_too_large_to_hold():
    rng, size = np.random.default_rng(0), 1_000_000
    cells = rng.integers(size, size=(1200, 2))
    values = np.sin(12 * cells[:, 0] / size) * np.cos(5 * cells[:, 1] / size)
    obs = mtc.Observations(cells[:1000], values[:1000], (size, size))
    _, task = tasks(obs, ordered=(0, 1))
    assert LocalKriging().suits(task) and not Kriging().suits(task)
    found = task.units.restore(LocalKriging().fit(task).fill).entries(cells[1000:])
    nearest = values[cKDTree(cells[:1000]).query(cells[1000:])[1]]
    assert rms(found - values[1000:]) < 0.1 * rms(nearest - values[1000:])
