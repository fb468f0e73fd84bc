import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from manifold_tc.terms.graphs import (
    as_graph,
    chain_graph,
    laplacian_norm_bound,
    laplacians,
    neighbor_graph,
)


@settings(max_examples=25)
@given(size=st.integers(1, 9), seed=st.integers(0, 999), dense=st.booleans())
def test_laplacian_sums_weighted_squared_differences(size, seed, dense):
    rng = np.random.default_rng(seed)
    half = rng.random((size, size)) * (rng.random((size, size)) < 0.4)
    adjacency, x = half + half.T, rng.standard_normal(size)
    given_as = adjacency if dense else sparse.coo_matrix(adjacency)
    laplacian = laplacians({-1: given_as}, (2, size))[1]
    assert x @ laplacian @ x == pytest.approx((adjacency * (x[:, None] - x) ** 2).sum() / 2)
    largest = np.linalg.eigvalsh(laplacian.toarray())[-1]
    assert largest - 1e-12 <= laplacian_norm_bound(laplacian) <= 2 * largest + 1e-12


@pytest.mark.parametrize(
    ("size", "cyclic", "degrees"),
    [(1, True, [0]), (2, True, [1, 1]), (4, False, [1, 2, 2, 1]), (4, True, [2, 2, 2, 2])],
)
def test_chain(size, cyclic, degrees):
    assert chain_graph(size, cyclic=cyclic).sum(axis=1).tolist() == degrees


def test_neighbours_on_the_sphere_match_the_haversine_formula():
    degrees = np.random.default_rng(0).uniform([-90, -180], [90, 180], (30, 2))
    lat, lon = np.radians(degrees).T[:, :, None]
    haversine = np.sin((lat - lat.T) / 2) ** 2
    haversine += np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    distance = 2 * np.arcsin(np.sqrt(haversine))
    place = distance.argsort(axis=1).argsort(axis=1)
    near = (place >= 1) & (place <= 3)
    graph = neighbor_graph(degrees, 3, sphere=True, bandwidth=0.5)
    np.testing.assert_allclose(graph.toarray(), (near | near.T) * np.exp(-distance / 0.5))


def test_neighbours_ignore_units_and_survive_coincident_points():
    points = np.random.default_rng(0).random((12, 2))
    np.testing.assert_allclose(
        neighbor_graph(points).toarray(), neighbor_graph(1e6 * points).toarray()
    )
    graph = neighbor_graph(np.zeros(6), 2).toarray()
    assert not graph.diagonal().any() and (graph.sum(axis=1) >= 2).all()
    np.testing.assert_array_equal(neighbor_graph([0, 0, 0], 10).toarray(), 1 - np.eye(3))


def test_modes_may_be_named_and_graphs_compared():
    assert list(laplacians({"time": chain_graph(3)}, (2, 3), ("place", "time"))) == [1]
    assert as_graph(chain_graph(3)) == as_graph(chain_graph(3).toarray() > 0)
    assert as_graph(chain_graph(3)) != as_graph(2 * chain_graph(3))


@pytest.mark.parametrize(
    ("graphs", "message"),
    [
        (np.eye(3), "must map modes"),
        ({0: np.ones((3, 2))}, "square"),
        ({0: np.ones((4, 4))}, "4 nodes, but that mode has 3"),
        ({2: np.ones((3, 3))}, "no mode 2"),
        ({0: np.ones((3, 3)), -2: np.ones((3, 3))}, "two graphs"),
        ({0: np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({0: -np.ones((3, 3))}, "not its Laplacian"),
        ({0: np.full((3, 3), np.nan)}, "NaN"),
        ({0: np.ones((3, 3), complex)}, "real edge weights"),
    ],
)
def test_bad_graphs_are_refused(graphs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        laplacians(graphs, (3, 5))


def test_bad_coordinates_are_refused():
    with pytest.raises(ValueError, match="latitude"):
        neighbor_graph([[120, 30], [121, 31]], sphere=True)
    with pytest.raises(ValueError, match="Row 1"):
        neighbor_graph([0, np.nan, 2])
