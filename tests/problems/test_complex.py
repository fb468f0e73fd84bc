"""Complex starts, points and data are refused by a real problem, and never cast."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTT, FixedRankTucker

DATA = np.random.default_rng(0).random((4, 3, 3))
OBS = mtc.Observations.from_dense(DATA)


def on(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def to_complex(point):
    return [to_complex(part) for part in point] if isinstance(point, list) else point * (1 + 1j)


PROBLEMS = {
    "sphere": lambda: on(pymanopt.manifolds.Sphere(3), lambda x: x[0]),
    "tucker": lambda: on(FixedRankTucker(DATA.shape, 2), lambda *parts: anp.sum(parts[0] ** 2)),
    "tt": lambda: on(FixedRankTT(DATA.shape, 2), lambda *cores: anp.sum(cores[-1] ** 2)),
    "composite": lambda: mtc.composite(DATA.shape, lambda w: anp.sum((w - DATA) ** 2)),
    "centred": lambda: mtc.Latent(reg=0.1, center=True).problem(OBS),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_complex_start_or_point_is_refused(name):
    problem = PROBLEMS[name]()
    point = to_complex(mtc.minimize(problem, max_iterations=0).point)
    for init in (point, DATA + 1j):
        with pytest.raises(ValueError, match="complex"):
            mtc.minimize(problem, init=init)
    with pytest.raises(ValueError, match="complex"):
        mtc.check_gradient(problem, point)


def test_a_complex_step_is_refused():
    with pytest.raises(ValueError, match="complex"):
        PROBLEMS["composite"]().step(DATA, 1j * DATA, 0.5)


def test_complex_data_in_a_real_cost_are_refused():
    target = np.array([1, 2j, 3 + 1j])
    with pytest.raises(ValueError, match="must be a real number"):
        mtc.minimize(on(pymanopt.manifolds.Sphere(3), lambda x: anp.sum((x - target) ** 2)))


def test_a_complex_manifold_takes_a_complex_start():
    target = np.array([1, 2j, 3 + 1j])
    problem = on(pymanopt.manifolds.ComplexCircle(3), lambda z: anp.sum(anp.abs(z - target) ** 2))
    start = np.full(3, (3 + 4j) / 5)
    solution = mtc.minimize(problem, init=start)
    np.testing.assert_allclose(solution.point, target / abs(target), atol=1e-5)
