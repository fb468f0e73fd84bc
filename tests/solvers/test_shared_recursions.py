"""The linear conjugate gradient and the two-loop recursion, against dense linear algebra."""

import numpy as np

from manifold_tc.solvers.linear_cg import LinearCG
from manifold_tc.solvers.two_loop import Pair, inverse_hessian_times


def definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + size * np.eye(size)


def test_conjugate_gradients_solve_a_system_in_as_many_steps_as_it_has_rows():
    rng = np.random.default_rng(0)
    matrix, right = definite(rng, 6), rng.normal(size=6)
    given, x = right.copy(), np.zeros(6)
    solver = LinearCG(lambda d: matrix @ d, right, lambda r: r / matrix.diagonal())
    for _ in range(6):
        assert solver.advance()
        x += solver.length * solver.direction
        np.testing.assert_allclose(solver.residual, right - matrix @ x, atol=1e-12)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), atol=1e-10)
    np.testing.assert_array_equal(right, given)


def test_conjugate_gradients_stop_at_a_direction_without_positive_curvature():
    solver = LinearCG(lambda d: np.array([1.0, -3.0]) * d, np.ones(2))
    assert not solver.advance() and solver.curvature == -2
    assert not LinearCG(lambda d: d, np.zeros(2)).advance()


def test_the_two_loops_multiply_by_the_dense_bfgs_matrix():
    rng = np.random.default_rng(1)
    hessian, estimate, pairs = definite(rng, 5), 0.3 * np.eye(5), []
    for step in rng.normal(size=(3, 5)):
        change = hessian @ step
        pairs.append(Pair(step, change, step @ change))
        left = np.eye(5) - np.outer(step, change) / (step @ change)
        estimate = left @ estimate @ left.T + np.outer(step, step) / (step @ change)
    vector = rng.normal(size=5)
    product = inverse_hessian_times(vector, pairs, lambda v: 0.3 * v)
    np.testing.assert_allclose(product, estimate @ vector, atol=1e-12)
