"""The kernels beside their bounds, on two threads and beside implicit; the sparse layouts."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import manifold_tc as mtc
from manifold_tc.backends.cp.blocks import CPBlocks
from manifold_tc.backends.cp.penalty import CPPenalty
from manifold_tc.data.observations import canonical
from manifold_tc.metrics import auc, rmse
from manifold_tc.tensors.offsets import simple_means

from . import cp_kernels, trmm_kernels, tucker_kernels
from .cases import sampled
from .harness import median_times, print_table, run_parts, shape_name, threads
from .layouts import compare_layouts
from .ratings import EXPONENTS, NOISE, SHAPE, ratings, true_model, zipf_indices

Cells = dict[str, str]  # by the kernel's name


def _columns(obs: mtc.Observations, trmm_rank: tuple[int, ...]) -> tuple[Cells, Cells]:
    tucker, tucker_gains = tucker_kernels.bounds_and_gains(obs)
    seconds = cp_kernels.bounds(obs) | tucker | trmm_kernels.bounds(obs, trmm_rank)
    gains, unit = cp_kernels.gains(obs) | tucker_gains, 1e9 / len(obs)
    return (
        {
            name: f"{unit * a:.1f} / {unit * b:.1f} = {a / b:.1f}"
            for name, (a, b) in seconds.items()
        },
        {name: f"{ours:.2f} ({plain:.2f})" for name, (ours, plain) in gains.items()},
    )


def bounds(shape: tuple[int, ...] = (242, 320, 167), count: int = 10_000_000) -> None:
    cube = sampled("", np.random.default_rng(1).normal(size=shape), 0.1).observations()
    columns = (
        _columns(cube, (10,) * 3),
        _columns(canonical(ratings(count).observations()), (20, 10, 1)),
    )
    header = ["Kernel", f"{shape_name(shape)} at 10%", "Ten million ratings"]
    titles = "Nanoseconds an entry: ours / bound", "Speed-up by a second thread (a plain loop's)"
    for title, left, right in zip(titles, *columns, strict=True):
        print_table(title, header, ((name, left[name], right[name]) for name in left))


def implicit(count: int = 2_000_000, ranks: tuple[int, ...] = (10, 32, 64)) -> None:
    """implicit fits which pairs occur, and not their values, so its score is an AUC."""
    from implicit.cpu import _als

    rng, shape = np.random.default_rng(0), SHAPE[:2]
    pairs = zipf_indices(shape, count + count // 50, EXPONENTS[:2], rng)
    values = true_model(SHAPE, rng).entries(np.pad(pairs, ((0, 0), (0, 1))))  # in the first week
    values += NOISE * rng.normal(size=len(pairs))
    train, test = np.split(pairs, [count])
    values_left = values - simple_means(mtc.Observations(train, values[:count], shape)).entries(
        pairs
    )
    obs = mtc.Observations(train, values_left[:count], shape)
    blocks = CPBlocks(obs, mtc.Squared(), CPPenalty(10.0))
    by_user = sparse.csr_matrix((values[:count].clip(1, 5).astype("f4"), tuple(train.T)), shape)
    by_item = by_user.T.tocsr()
    # The held-out pairs, and the same users with random items.
    asked = np.vstack([test, np.column_stack([test[:, 0], rng.integers(shape[1], size=len(test))])])
    occurs = np.arange(len(asked)) < len(test)

    def row(rank: int, workers: int) -> list[Any]:
        users, items = (0.01 * rng.random((size, rank), np.float32) for size in shape)

        def theirs() -> None:
            # The two calls of one iteration of AlternatingLeastSquares(use_cg=False).
            _als.least_squares(by_user, users, items, 0.1, num_threads=workers)
            _als.least_squares(by_item, items, users, 0.1, num_threads=workers)

        stacks = [cp_kernels.random_stack(shape, rank, dtype) for dtype in ("float32", "float64")]
        with threads(workers):
            times = median_times(theirs, *(partial(blocks.sweep, s) for s in stacks), repeats=3)
        ours = mtc.CPTensor(stacks[0].factors)
        errors = (
            rmse(fill, values_left[count:]) / NOISE
            for fill in (ours.entries(test), np.zeros(len(test)))
        )
        scores = mtc.CPTensor([users, items]).entries(asked), np.diff(by_item.indptr)[asked[:, 1]]
        return [rank, workers, *times, *errors, *(auc(each, occurs) for each in scores)]

    header = ["Rank", "Threads", "`implicit`", "Ours, float32", "Ours, float64"]
    header += ["Our RMSE / noise", "Simple means", "Its AUC", "Item counts' AUC"]
    print_table("Beside implicit", header, (row(rank, n) for rank in ranks for n in (1, 2)))


if __name__ == "__main__":
    run_parts(__doc__, {"implicit": implicit, "bounds": bounds, "layouts": compare_layouts})
