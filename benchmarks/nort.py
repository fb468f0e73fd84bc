"""NORT beside its paper: Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex
overlapped nuclear norm regularization*."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.backends.nort.solver import nort_steps
from manifold_tc.kernels.runtime import serial_blas
from manifold_tc.metrics import rmse
from manifold_tc.tensors.dense import unfold
from manifold_tc.tensors.offsets import simple_means

from .cases import means_of, read_tensor
from .harness import (
    data_path,
    figure,
    in_fresh_process,
    median_timed,
    print_table,
    reset_peak,
    resident_bytes,
    run_parts,
    timed,
    warm_timed,
)
from .nort_dense import dense_iterates

OBSERVED = {200: 0.0477, 400: 0.027}


def synthetic_case(
    size: int, observed: float, seed: int = 0
) -> tuple[mtc.Observations, np.ndarray, np.ndarray]:
    """Noisy entries of a tensor of CP rank 5, and other entries free of noise."""
    rng = np.random.default_rng(seed)
    factors = [factor - factor.mean(axis=0) for factor in rng.random((3, size, 5))]
    weights = rng.normal(size=5)
    factors[0] *= weights - weights.mean()
    count, shape = int(observed * size**3), (size,) * 3
    flat = rng.choice(size**3, count + min(count, 100_000), replace=False)
    flat[:count].sort()
    indices = np.column_stack(np.unravel_index(flat, shape))
    values = mtc.CPTensor(tuple(factors)).entries(indices)
    noisy = values[:count] + 0.01 * rng.normal(size=count)
    return (
        mtc.Observations(indices[:count], noisy, shape),
        indices[count:].copy(),
        values[count:].copy(),
    )


def _means_rmse(obs: mtc.Observations, indices: np.ndarray, truth: np.ndarray) -> float:
    return rmse(simple_means(obs)._values_at(indices), truth)


def _best_nuclear(obs: mtc.Observations, indices: np.ndarray, truth: np.ndarray) -> float:
    """The least test error along a path.

    The convex solution has nearly full rank, where the same iteration is faster on dense arrays.
    """
    model, scores = np.zeros(obs.shape), []
    for reg in (0.16, 0.08, 0.04):
        regs = dict.fromkeys(range(3), reg)
        iterates = dense_iterates(obs, mtc.Nuclear(), regs, model, width=obs.shape[0])
        for model in itertools.islice(iterates, 30):  # noqa: B020
            scores.append(rmse(model[tuple(indices.T)], truth))
    return min(scores)


def synthetic() -> None:
    obs, indices, truth = synthetic_case(200, OBSERVED[200])
    paper = {"capped_l1": "0.0009", "lsp": "0.0010", "tnn": "0.0010"}

    def rows() -> Iterator[tuple[Any, ...]]:
        for penalty, theirs in paper.items():
            fit = mtc.complete(obs, "nort", penalty=penalty, objective="relaxed")
            yield penalty, rmse(fit.predict(indices), truth), theirs, fit.rank
        yield "nuclear", _best_nuclear(obs, indices, truth), "0.0110", ""
        yield "Simple means", _means_rmse(obs, indices, truth), "", ""

    print_table("200³, 4.77% observed", ["Penalty", "Test RMSE", "Paper", "Rank found"], rows())


def _large_fit() -> tuple[Any, ...]:
    mtc.complete(synthetic_case(20, 0.3)[0], "nort")  # loads the kernels
    interpreter = resident_bytes()
    obs, indices, truth = synthetic_case(400, OBSERVED[400])
    reset_peak()  # drawing the entries is not the method's work, but holding them is
    fit, seconds = warm_timed(mtc.complete, obs, "nort", penalty="capped_l1", objective="relaxed")
    megabytes = (resident_bytes(peak=True) - interpreter) / 1e6
    errors = rmse(fit.predict(indices), truth), _means_rmse(obs, indices, truth)
    return *errors, "0.0006", fit.rank, seconds, megabytes, 512


def memory() -> None:
    print_table(
        "400³, 2.7% observed, capped-ℓ1; reg chosen; peak above the interpreter, data included",
        [
            "Test RMSE",
            "Simple means",
            "Paper",
            "Rank found",
            "Seconds",
            "Peak MB",
            "Dense tensor MB",
        ],
        [in_fresh_process(_large_fit)[0]],
    )


def speed() -> None:
    obs, indices, truth = synthetic_case(400, OBSERVED[400])
    width = 8  # on both sides: the dense iteration cannot widen its block
    problem = mtc.NORT(mtc.TNN(5), reg=1.0, max_rank=width).problem(obs)
    start = problem.initial_point()
    count = 10
    ours = nort_steps(problem, start, continuation=False)
    next(itertools.islice(ours, 2, None))
    regs = dict.fromkeys(range(3), problem.reg / 3)
    theirs = dense_iterates(obs, problem.penalty, regs, problem.tensor(start).to_dense(), width)
    next(itertools.islice(theirs, 1, None))
    times = []
    for _ in range(count):  # in turn, so that a drift in the machine's speed affects both
        time.sleep(0.3)  # BLAS's threads spin for a while after their work
        with serial_blas():
            step, structured = timed(next, ours)
        model, dense = timed(next, theirs)
        times.append((structured, dense))
    structured, dense = np.median(times, axis=0)
    estimates = problem.tensor(step.point)._values_at(indices), model[tuple(indices.T)]
    errors = [rmse(estimate, truth) for estimate in estimates]
    print_table(
        f"400³, TNN: the median of {count} iterations, both by {width}-column power steps",
        ["Iteration", "Seconds", "Ratio", "Test RMSE by then"],
        [
            ("Sparse plus low-rank", structured, 1.0, errors[0]),
            ("Dense", dense, dense / structured, errors[1]),
            ("None: simple means", "", "", _means_rmse(obs, indices, truth)),
        ],
    )


def momentum() -> None:
    obs, indices, truth = synthetic_case(60, 0.15)
    chosen, rows = mtc.complete(obs, "nort", center=False, objective="relaxed").method, []
    for name, accelerated in (("NORT", True), ("sNORT (`momentum=False`)", False)):
        method = chosen._with_options(momentum=accelerated)
        fit, seconds = median_timed(mtc.complete, obs, method, max_iterations=20_000)
        error = rmse(fit.predict(indices), truth)
        rows.append([name, len(fit.history), fit.status.name.lower(), seconds, error])
    rows.append(["Simple means", "", "", "", _means_rmse(obs, indices, truth)])
    header = ["Model", "Iterations", "Status", "Seconds", "Test RMSE"]
    print_table("60³ at 15% observed, at the options that NORT chose", header, rows)


def iterate_difference(obs: mtc.Observations, method: mtc.NORT, count: int) -> float:
    """The largest relative difference between our iterates and the dense ones, with exact SVDs."""
    problem = method.problem(obs)
    start = problem.initial_point()
    ours = nort_steps(problem, start, continuation=False, exact=True)
    regs = {m: problem.reg * share for m, share in zip(problem.modes, problem.shares, strict=True)}
    theirs = dense_iterates(obs, problem.penalty, regs, problem.tensor(start).to_dense())
    return max(
        float(np.linalg.norm(problem.tensor(step.point).to_dense() - dense) / np.linalg.norm(dense))
        for step, dense in zip(itertools.islice(ours, 1, count + 1), theirs, strict=False)
    )


def convex_optimum(obs: mtc.Observations, mode: int, reg: float) -> float:
    """CVXPY's value for the nuclear norm of one unfolding."""
    import cvxpy

    known = unfold(obs.to_dense(), mode)
    matrix = cvxpy.Variable(known.shape)
    misfit = cvxpy.sum_squares(cvxpy.multiply(~np.isnan(known), matrix - np.nan_to_num(known)))
    return cvxpy.Problem(cvxpy.Minimize(misfit / 2 + reg * cvxpy.normNuc(matrix))).solve("CLARABEL")


def exact() -> None:
    obs = synthetic_case(20, 0.3)[0]
    penalties = ["capped_l1", "lsp", mtc.TNN(5), "scad", "mcp", "nuclear"]
    differences = [iterate_difference(obs, mtc.NORT(each, reg=0.05), 40) for each in penalties]
    header = [each if isinstance(each, str) else "tnn" for each in penalties]
    print_table("The largest relative difference from 40 dense iterates", header, [differences])
    obs = synthetic_case(6, 0.5)[0]
    ours = mtc.complete(obs, "nort", penalty="nuclear", modes=0, reg=0.02, tol=1e-6).objective
    theirs = convex_optimum(obs, 0, 0.02)
    print(f"\nThe objective differs from CVXPY's by {figure(abs(ours / theirs - 1))}, relatively.")


def climate(draws: int = 5) -> None:
    from scipy.io import loadmat

    records, places = read_tensor("ccds"), loadmat(data_path("climate/ccds.mat"))["locations"]
    graph = mtc.neighbor_graph(places, sphere=True)
    tenth = len(records) // 10

    def score(seed: int, options: dict[str, Any] | None) -> float:
        # The second tenth is the paper's validation set, and goes unused.
        stations = np.random.default_rng(seed).permutation(len(records))
        train, test = stations[:tenth], stations[2 * tenth + 1 :]
        known = np.full(records.shape, np.nan)
        known[train] = records[train]
        if options is None:
            return rmse(means_of(known)[test], records[test])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No observation in")
            fit = mtc.complete(known, "nort", objective="relaxed", **options)
        return rmse(fit.to_dense()[test], records[test])

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, options, paper in [
            ("6 neighbours; all modes penalised", {"graphs": {0: graph}}, 0.793),
            ("6 neighbours; stations penalised", {"graphs": {0: graph}, "modes": 0}, 0.793),
            ("None; stations penalised", {"modes": 0}, 0.997),
            ("None: simple means", None, ""),
        ]:
            errors = [score(seed, options) for seed in range(draws)]
            yield name, f"{np.mean(errors):.3f} ± {np.std(errors):.3f}", paper

    print_table("Climate stations with no record", ["Graph", "Test RMSE", "Paper"], rows())


if __name__ == "__main__":
    parts = (synthetic, memory, exact, speed, momentum, climate)
    run_parts(__doc__, {part.__name__: part for part in parts})
