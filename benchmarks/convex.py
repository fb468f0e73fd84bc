"""The convex backends and learners, beside the figures of their two papers.

    python -m benchmarks.convex [optimum] [recovery] [amino] [hard] [soft] [inductive] [speed]

Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*, and
Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors*. Tables 2, 5 and 6 are the
second paper's, and give the mean (standard deviation) of ten trials, as ours do.
"""

import itertools
import time
import warnings
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

import manifold_tc as mtc
from manifold_tc import AsMatrix, Latent, Overlapped, core_cp
from manifold_tc.tensors.dense import fold, unfold

from .cases import means_of, read_tensor
from .convex_reference import cases
from .harness import cpu_timed, figure, median_times, print_table, run_parts, threads

TRIALS = 10
# Table 5 at σ = 0.02: NRMSE × 100 of tensor completion, at ω = 0.3, 0.6 and 0.9.
TABLE_5 = {
    (3, 3, 3): ("4.41 (0.48)", "3.10 (0.43)", "3.07 (0.60)"),
    (3, 3, 9): ("3.47 (0.36)", "2.36 (0.26)", "2.11 (0.22)"),
    (9, 9, 3): ("3.32 (0.45)", "1.96 (0.31)", "1.77 (0.22)"),
}
# Table 2 at ω = 0.3, by rank and N: label error, and NRMSE × 100.
TABLE_2 = {
    ((3, 3, 3), 90): ("0.08 (0.02)", "0.87 (0.36)"),
    ((3, 3, 3), 30): ("0.20 (0.07)", "3.29 (2.39)"),
    ((3, 3, 9), 90): ("0.13 (0.02)", "3.97 (2.67)"),
    ((3, 3, 9), 30): ("0.29 (0.04)", "5.57 (2.53)"),
}
# Table 6, by D and T: test error under multilinear rank, and under matrix rank.
TABLE_6 = {
    (15, 4): ("0.19 (0.05)", "0.28 (0.03)"),
    (15, 2): ("0.22 (0.03)", "0.31 (0.02)"),
    (15, 8): ("0.17 (0.02)", "0.22 (0.01)"),
    (5, 2): ("0.08 (0.03)", "0.11 (0.03)"),
    (5, 4): ("0.07 (0.02)", "0.08 (0.01)"),
    (5, 8): ("0.06 (0.01)", "0.07 (0.01)"),
}


def tucker(shape, rank, draw, orthonormal=False):
    factors = [draw(size=size) for size in zip(shape, rank, strict=True)]
    factors = [np.linalg.qr(factor)[0] if orthonormal else factor for factor in factors]
    return mtc.TuckerTensor(draw(size=rank), factors).to_dense()


def hide(dense, fraction, rng):
    return np.where(rng.random(dense.shape) < fraction, dense, np.nan)


def gap_error(estimate, truth, data):
    """The relative error in the gaps of `data`."""
    gaps = np.isnan(data)
    return float(np.linalg.norm((estimate - truth)[gaps]) / np.linalg.norm(truth[gaps]))


def nrmse(estimate, truth, data):
    gaps = np.isnan(data)
    return 100 * np.sqrt(np.mean((estimate - truth)[gaps] ** 2)) / np.ptp(truth[gaps])


def spreads(trial, *args, digits=3):
    """Mean (standard deviation) of each figure that `trial` returns."""
    figures = np.array([trial(np.random.default_rng(seed), *args) for seed in range(TRIALS)])
    return [f"{row.mean():.{digits}f} ({row.std(ddof=1):.{digits}f})" for row in figures.T]


def draw_labels(odds, rng):
    return np.where(rng.random(odds.shape) < expit(odds), 1.0, -1.0)


def optimum():
    warnings.filterwarnings("ignore", "The model rests on")  # tiny tensors have empty fibres
    excess, gaps = np.array([(cost / best - 1, gap) for _, cost, gap, best in cases()]).T
    print(
        f"\nOn {len(gaps)} tiny problems the objective is within {np.abs(excess).max():.1e} of "
        f"CVXPY's, and `gap` is above the excess in {np.sum(gaps >= excess)}."
    )


def recovery():
    def row(rank, fraction, method):
        errors, ranks = [], set()
        for seed in range(5):
            rng = np.random.default_rng(seed)
            truth = tucker((50, 50, 20), rank, rng.normal, orthonormal=True)
            data = hide(truth, fraction, rng)
            fit = mtc.complete(data, method)
            errors.append(gap_error(fit.to_dense(), truth, data))
            ranks.add(fit.rank)
        label = method.name + (f", mode {method.mode}" if method.name == "matrix" else "")
        return rank, f"{fraction:.0%}", label, max(errors), " ".join(map(str, sorted(ranks)))

    cases = [((7, 8, 9), 0.35, Overlapped(0))]
    cases += [((50, 50, 5), 0.8, method) for method in (Latent(0), AsMatrix(2, 0), Overlapped(0))]
    header = ["Rank", "Observed", "Method", "Worst test error", "Ranks found"]
    print_table("50×50×20 at reg=0, five draws", header, itertools.starmap(row, cases))


def amino():
    from tensorly.decomposition import parafac

    full = read_tensor("amino")
    known = parafac(full, 3, n_iter_max=1000, tol=1e-12).factors

    def rows():
        for seed in range(3):
            data = hide(full, 0.5, np.random.default_rng(seed))
            fit = mtc.complete(data, Overlapped(reg=0))
            yield (
                seed,
                fit.rank,
                gap_error(fit.to_dense(), full, data),
                match(fit, 3),
                match(fit, 4),
            )

    def match(fit, rank):
        cosines = 1.0
        for a, b in zip(known, core_cp(fit, rank).factors, strict=True):
            lengths = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
            cosines *= a.T @ b / np.maximum(lengths, 1e-300)
        return f"{cosines[linear_sum_assignment(cosines, maximize=True)].min():.5f}"

    header = ["Draw", "Core", "Test error", "Least congruence, 3 components", "4 components"]
    print_table("Amino acids, half observed, against TensorLy's CP of all the data", header, rows())


def hard():
    def trial(rng, rank, fraction):
        truth = tucker((50,) * 3, rank, lambda size: rng.uniform(-0.5, 0.5, size))
        noisy = truth + 0.02 * rng.normal(size=truth.shape)
        data = hide(noisy, fraction, rng)
        filled = mtc.complete(data, Overlapped(0, solver="douglas_rachford"), tol=1e-3).fill()
        # The paper's equation (95) divides by the range. Its table is twice that throughout,
        # although the problem is convex, as if it had divided by half the range.
        error = nrmse(filled, truth, data)
        return error, 2 * error

    rows = (
        (rank, figure(fraction, 1), paper, *spreads(trial, rank, fraction, digits=2))
        for rank, figures in TABLE_5.items()
        for fraction, paper in zip((0.3, 0.6, 0.9), figures, strict=True)
    )
    header = ["Rank", "ω", "Paper", "Ours", "Ours, by half the range"]
    print_table("Hard completion (Table 5, σ = 0.02): NRMSE × 100", header, rows)


def soft():
    def trial(rng, rank, count):
        truth = tucker((count, 30, 30), rank[::-1], rng.normal)
        labels = draw_labels(
            unfold(truth, 0) @ rng.normal(size=(900, 10)) + rng.normal(size=10), rng
        )
        data = hide(truth + 0.1 * rng.normal(size=truth.shape), 0.3, rng)
        given = hide(labels, 0.3, rng)
        model = mtc.TransductiveClassifier().fit(data, given)
        wrong = model.transduction_ != labels
        return wrong[np.isnan(given)].mean(), nrmse(model.features_, truth, data)

    def row(case, paper):
        ours = spreads(trial, *case)
        return *case, paper[0], ours[0], paper[1], ours[1]

    header = ["Rank", "N", "Label error: paper", "Ours", "NRMSE × 100: paper", "Ours"]
    print_table(
        "Soft completion (Table 2, ω = 0.3)", header, itertools.starmap(row, TABLE_2.items())
    )


def inductive():
    def trial(rng, side, tasks):
        count, weights = 100 * tasks, tucker((tasks, side, side), (2, 2, 2), rng.normal)
        X = rng.normal(size=(count + 2000, side, side))
        odds = unfold(X, 0) @ unfold(weights, 0).T + rng.normal(size=tasks)
        labels = draw_labels(odds, rng)
        # Each training sample has a label for one task only.
        own = rng.integers(tasks, size=(count, 1)) == np.arange(tasks)
        given = np.where(own, labels[:count], np.nan)
        models = (mtc.TensorClassifier(weights=w).fit(X[:count], given) for w in (None, (1, 0, 0)))
        guesses = [*(model.predict(X[count:]) for model in models), np.sign(odds[count:])]
        return [np.mean(guess != labels[count:]) for guess in guesses]

    def row(case, paper):
        ours = spreads(trial, *case)
        return *case, 100 * case[1], paper[0], ours[0], paper[1], *ours[1:]

    header = ["D", "T", "N", "Multilinear rank: paper", "Ours", "Matrix rank: paper", "Ours"]
    header.append("True weights")
    print_table("Inductive learning (Table 6)", header, itertools.starmap(row, TABLE_6.items()))


def textbook_admm(data, step):
    """The iterates of the first paper's equations (25) to (27) at reg=0, by LAPACK's thin SVD."""
    known = ~np.isnan(data)
    level = data[known].std() / step
    copies = [np.zeros(data.shape) for _ in data.shape]
    multipliers = [np.zeros(data.shape) for _ in data.shape]
    while True:
        point = np.where(known, data, (sum(copies) - sum(multipliers)) / data.ndim)
        yield point
        for mode in range(data.ndim):
            # Tall is the orientation that LAPACK is faster on.
            tall = unfold(point + multipliers[mode], mode).T
            left, values, right = np.linalg.svd(tall, full_matrices=False)
            kept = values > level
            shrunk = (left[:, kept] * (values[kept] - level)) @ right[kept]
            copies[mode] = fold(shrunk.T, mode, data.shape)
            multipliers[mode] += point - copies[mode]


@threads(1)
def speed(target=1e-3):
    rng = np.random.default_rng(0)
    truth = tucker((100,) * 3, (10, 10, 10), rng.normal, orthonormal=True)
    data = hide(truth, 0.3, rng)
    obs = mtc.Observations.from_dense(data)

    ours = partial(mtc.complete, obs, Overlapped(reg=0))

    def error_of(fit):
        return gap_error(fit.to_dense(), truth, data)

    def measured(limit):
        call = partial(ours, max_iterations=limit)
        fit = call()
        return len(fit.history), error_of(fit), *median_times(call, repeats=3, timer=cpu_timed)

    def textbook(step):
        seconds, began = 0.0, time.process_time()
        for iteration, point in enumerate(textbook_admm(data, step)):
            seconds += time.process_time() - began  # scoring is off the clock
            if (error := gap_error(point, truth, data)) <= target or iteration == 150:
                return iteration, error, seconds
            began = time.process_time()

    limit = next(n for n in range(5, 200, 5) if error_of(ours(max_iterations=n)) <= target)
    results = {"overlapped, stopped at the target": measured(limit)}
    results["overlapped, default tolerance"] = measured(None)
    for step in (0.1, 0.03, 0.01, 0.003):
        results[f"textbook, step {step}/std(y)"] = textbook(step)
    base = next(iter(results.values()))[2]
    rows = [(name, *figures, f"{figures[2] / base:.1f}") for name, figures in results.items()]
    rows.append(("Simple means", "", gap_error(means_of(data), truth, data), "", ""))
    header = ["Solver", "Iterations", "Test error", "CPU seconds, one thread", "Ratio"]
    print_table(f"100³ of rank (10, 10, 10), 30% observed: time to error {target:g}", header, rows)


if __name__ == "__main__":
    parts = (optimum, recovery, amino, hard, soft, inductive, speed)
    run_parts(__doc__, {part.__name__: part for part in parts})
