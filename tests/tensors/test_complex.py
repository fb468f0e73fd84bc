"""Complex input is refused wherever it would be wrong, and is never cast."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import manifold_tc as mtc
from manifold_tc import manifolds
from manifold_tc.io.interop import from_pyttb, from_tensorly
from manifold_tc.links.ranking import scored_fibres, top_k
from manifold_tc.tensors.components import core_cp
from manifold_tc.tensors.factored import FactoredTensor
from manifold_tc.tensors.unfoldings import Unfolding, UnfoldingSum
from manifold_tc.terms.constraints import affine_set
from manifold_tc.terms.graphs import as_graph, neighbor_graph

pytestmark = pytest.mark.filterwarnings("error")  # a cast only warns

REAL = np.ones((3, 2))
COMPLEX = REAL + 1j
CORES = [np.ones((1, 3, 2)), np.ones((2, 3, 1)) + 1j]


class Waves(FactoredTensor):
    shape, rank = (3, 3), None

    def _values_at(self, indices):
        return np.exp(1j * indices.sum(axis=1))


def _scores():
    return list(scored_fibres(COMPLEX, np.zeros((1, 2), int), 0, np.zeros((0, 2), int)))


def _huge(kind):
    return affine_set((kind(1j * sparse.eye(1500)), np.ones(1500)), (30, 50))


REFUSED = {
    "core_cp of a train": lambda: core_cp(mtc.TTTensor(CORES), 1),
    "top_k": lambda: top_k(mtc.TTTensor(CORES), [[0]], 1),
    "start": lambda: mtc.complete(np.eye(3), "tt", rank=1, init=mtc.TTTensor(CORES)),
    "dense start": lambda: mtc.complete(np.eye(3), "cp", rank=1, init=1j * np.eye(3)),
    "unfolding left": lambda: Unfolding(0, COMPLEX, REAL),
    "unfolding right": lambda: Unfolding(0, REAL, COMPLEX),
    "unfolding offsets": lambda: UnfoldingSum((3, 3), (), tuple(COMPLEX.T)),
    "shifted": lambda: mtc.CPTensor([REAL, REAL]).shifted(COMPLEX.T),
    "core_cp": lambda: core_cp(Waves(), 1),
    "scores": _scores,
    "graph": lambda: as_graph(1j * np.ones((2, 2))),
    "sparse graph": lambda: as_graph(sparse.csr_array(1j * np.ones((2, 2)))),
    "coordinates": lambda: neighbor_graph(COMPLEX),
    "constraint": lambda: affine_set((COMPLEX, np.ones(3)), (2, 1)),
    "targets": lambda: affine_set((REAL, COMPLEX[:, 0]), (2, 1)),
    "operator": lambda: affine_set((aslinearoperator(COMPLEX), np.ones(3)), (2, 1)),
    "large sparse": lambda: _huge(sparse.csr_array),
    "large operator": lambda: _huge(aslinearoperator),
}


@pytest.mark.parametrize("case", REFUSED)
def test_complex_input_is_refused(case):
    with pytest.raises((ValueError, TypeError), match="real"):
        REFUSED[case]()


@pytest.mark.filterwarnings("ignore")
def test_complex_tensors_go_to_and_from_tensorly():
    tl = pytest.importorskip("tensorly")
    for given, write_out in [
        ((np.array([1j, 1.0]), [REAL, COMPLEX]), tl.cp_to_tensor),
        ((1j * np.eye(2), [COMPLEX, REAL]), tl.tucker_to_tensor),
        (CORES, tl.tt_to_tensor),
    ]:
        tensor = from_tensorly(given)
        np.testing.assert_allclose(tensor.to_dense(), write_out(given))
        np.testing.assert_allclose(write_out(mtc.to_tensorly(tensor)), write_out(given))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_complex_tensors_come_from_pyttb_but_do_not_go_there():
    ttb = pytest.importorskip("pyttb")
    tensor = from_pyttb(ttb.ttensor(ttb.tensor(1j * np.eye(2)), [REAL, REAL]))
    np.testing.assert_allclose(tensor.to_dense(), 1j * REAL @ REAL.T)
    with pytest.raises(ValueError, match="complex"):
        mtc.to_pyttb(tensor)


def _with_last_complex(arrays):
    if isinstance(arrays, np.ndarray):
        return arrays + 1j
    return [*arrays[:-1], arrays[-1] + 1j]


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.FixedRankTucker((4, 5, 3), 2),
        manifolds.FixedRankTT((4, 5, 3), 2),
        manifolds.Spectrahedron(4, 2),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_manifolds_refuse_a_complex_point_or_vector_in_any_place(manifold):
    x = manifold.random_point(seed=0)
    v = manifold.random_tangent_vector(x, seed=1)
    calls = {
        "inner_product": (x, v, v),
        "norm": (x, v),
        "dist": (x, x),
        "projection": (x, v),
        "to_tangent_space": (x, v),
        "euclidean_to_riemannian_gradient": (x, v),
        "euclidean_to_riemannian_hessian": (x, v, v, v),
        "retraction": (x, v),
        "transport": (x, x, v),
        "log": (x, x),
        "pair_mean": (x, x),
        "random_tangent_vector": (x,),
    }
    for name, arguments in calls.items():
        for place in range(len(arguments)):
            changed = list(arguments)
            changed[place] = _with_last_complex(arguments[place])
            with pytest.raises(ValueError, match="complex"):
                getattr(manifold, name)(*changed)
    with pytest.raises(ValueError, match="complex"):
        manifold.projection(x, vector=1j * np.ones(getattr(manifold, "shape", (4, 2))))


def test_helpers_that_only_multiply_are_right_for_complex_arrays():
    rng = np.random.default_rng(0)

    def draw(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    at = np.array([[0, 1, 2], [3, 3, 0]])
    core, factors = draw(2, 2, 2), list(draw(3, 4, 2))
    full = np.einsum("abc,ia,jb,kc->ijk", core, *factors)
    np.testing.assert_allclose(manifolds.tucker_dense(core, factors), full)
    np.testing.assert_allclose(manifolds.tucker_entries(core, factors, at), full[tuple(at.T)])
    cores = [draw(1, 4, 2), draw(2, 4, 2), draw(2, 4, 1)]
    full = np.einsum("aib,bjc,ckd->ijk", *cores)
    np.testing.assert_allclose(manifolds.tt_dense(cores), full)
    np.testing.assert_allclose(manifolds.tt_entries(cores, at), full[tuple(at.T)])
