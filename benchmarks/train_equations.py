"""``grow_rank`` on an eigenvalue problem and a linear system, beside a plain alternating solver.

The alternating solver optimizes one core at a time, by Lanczos or conjugate gradients. It cannot
find a rank, so it is given the one that we found.
"""

from __future__ import annotations

import numpy as np
import pymanopt
from scipy.sparse.linalg import LinearOperator, cg, eigsh

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTT, tt_inner, tt_quadratic
from manifold_tc.tensors import tt_algebra

from .harness import cpu_timed, print_table, run_parts, threads

HEADER = ["Solver", "Largest rank", "Error", "Processor seconds"]
GROUND_ENERGY = -6.026724661862  # of 14 spins


def heisenberg(spins):
    """The Hamiltonian of the open chain, ``Σ S_k · S_{k+1}``."""
    z, up = np.diag([0.5, -0.5]), np.eye(2, k=1)
    pairs = [(z, z), (up / 2, up.T), (up.T / 2, up)]
    terms = [{k: a, k + 1: b} for k in range(spins - 1) for a, b in pairs]
    return mtc.TTOperator.from_terms([2] * spins, terms)


def poisson(size, order):
    """The Laplacian on the unit cube, a right side of ones, and the exact least energy."""
    matrix = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (size + 1) ** 2
    operator = mtc.TTOperator.from_terms([size] * order, [{k: matrix} for k in range(order)])
    # ⟨b, H⁻¹ b⟩ = ∫ ⟨b, exp(−t H) b⟩ dt, which factors by modes. The trapezoid rule in log t is
    # exact to rounding.
    values, vectors = np.linalg.eigh(matrix)
    step = 0.1
    times = np.exp(np.arange(-50, 5, step))
    by_mode = np.exp(-np.outer(times, values)) @ vectors.sum(axis=0) ** 2
    return operator, [np.ones((1, size, 1))] * order, -step / 2 * times @ by_mode**order


def grown(operator, cost):
    manifold = FixedRankTT(operator.shape, 1)
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    return mtc.minimize(problem, grow_rank=True)


def _applied(left, w, x):
    """Contract an environment with two cores. Axes: left bond, row, w's bond and x's bond."""
    return np.tensordot(np.tensordot(left, x, 1), w, ([1, 2], [0, 2])).transpose(0, 2, 3, 1)


def _extended(environments, x, w, b):
    """Carry the environments of the operator and of the right side past one core."""
    left, left_side = environments
    both = ([0, 1], [0, 1])
    of_operator = np.tensordot(x, _applied(left, w, x), both)
    return of_operator, np.tensordot(x, np.tensordot(left_side, b, 1), both)


def _local(before, after, w, b, x):
    """Optimize one core between two pairs of environments. Returns it, and the energy."""

    def product(vector):
        half = _applied(before[0], w, vector.reshape(x.shape))
        return np.tensordot(half, after[0], ([2, 3], [1, 2])).ravel()

    local = LinearOperator((x.size, x.size), product, dtype=float)
    if not b.any():
        values, vectors = eigsh(local, 1, which="SA", v0=x.ravel(), tol=1e-8)
        return vectors.reshape(x.shape), values[0]
    side = np.einsum("a,i,b->aib", before[1].ravel(), b.ravel(), after[1].ravel()).ravel()
    solved = cg(local, side, x.ravel())[0]
    return solved.reshape(x.shape), solved @ (product(solved) / 2 - side)


def alternating(operator, rank, right_side=None, tol=1e-9):
    """The least energy at a rank: for a right side of rank one, or else the least eigenvalue."""
    ws = list(operator.cores)
    bs = right_side or tt_algebra.zeros(operator.shape)
    xs = tt_algebra.right_orthogonal(FixedRankTT(operator.shape, rank).random_point(0))
    edge = np.ones((1, 1, 1)), np.ones((1, 1))
    afters = [edge]
    for x, w, b in list(zip(xs, ws, bs, strict=True))[:0:-1]:
        afters.append(_extended(afters[-1], x.T, w.transpose(3, 1, 2, 0), b))
    energy, previous = 0.0, np.inf
    while abs(energy - previous) > tol * abs(energy):
        previous = energy
        befores = [edge]
        for k in range(len(xs) - 1):
            core, energy = _local(befores[-1], afters.pop(), ws[k], bs[k], xs[k])
            xs[k], triangle = tt_algebra.split_left(core)
            xs[k + 1] = tt_algebra.from_left(triangle, xs[k + 1])
            befores.append(_extended(befores[-1], xs[k], ws[k], bs[k]))
        # The way back is the same sweep over the mirrored train.
        xs, bs, afters = tt_algebra.mirrored(xs), bs[::-1], befores
        ws = [w.transpose(3, 1, 2, 0) for w in reversed(ws)]
    return energy


def _rows(operator, cost, right_side, error):
    solution, seconds = cpu_timed(grown, operator, cost)
    rank = solution.tensor.rank
    yield f"`grow_rank`, {solution.status.name}", max(rank), error(solution.cost), seconds
    energy, seconds = cpu_timed(alternating, operator, rank, right_side)
    yield "Alternating, given that rank", max(rank), error(energy), seconds


@threads(1)
def spin_chain():
    operator = heisenberg(14)

    def energy(*cores):
        return tt_quadratic(cores, operator) / tt_inner(cores, cores)

    rows = _rows(operator, energy, None, lambda found: abs(found - GROUND_ENERGY))
    print_table("The Heisenberg chain of 14 spins; absolute error", HEADER, rows)


@threads(1)
def poisson_equation():
    operator, ones, exact = poisson(32, 6)

    def energy(*cores):
        return tt_quadratic(cores, operator) / 2 - tt_inner(cores, ones)

    rows = _rows(operator, energy, ones, lambda found: abs(found / exact - 1))
    print_table("Poisson's equation on 32⁶; relative error", HEADER, rows)


if __name__ == "__main__":
    run_parts(__doc__, {"spins": spin_chain, "poisson": poisson_equation})
